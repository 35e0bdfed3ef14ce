"""An eager run: the compiled loop runs in short slices, and returns to Python between them."""

import contextlib
import functools
import time
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ..parallel import Decomposition, sharded
from ..parallel.processes import Processes
from ..results import Solution
from ..results.accuracy import Accuracy
from ..runtime.progress import open_bar, show_fraction
from ..stepping.integrator import Integrator
from ..stepping.loop_state import LoopState
from ..stepping.loops import Run, run_open
from ..stepping.outputs import Saved, Targets
from ..tracing.transforms import replace, size_in_bytes
from .endpoints import Origin, begin, finish, loop_times
from .progress import fraction_done
from .request import Request

# Python can act on Ctrl-C only between slices.
_SECONDS_PER_SLICE = 0.25
# The first slice is sized by the bytes that its steps touch, before anything has been timed.
_BYTES_IN_FIRST_SLICE = 2**22
# A run of this size or more donates its buffers to the result.
_BYTES_TO_DONATE = 2**24


class SlicedRun:
    """A run in progress. With a `window`, the loop knows only that many output times at once.

    Its program then does not depend on their number.
    """

    def __init__(self, request: Request, window: int | None = None) -> None:
        self.request, self.processes = request, Processes(request.decomposition.mesh)
        self._compiled = request if window is None else _without_times(request)
        self.integrator, self.origin, self.run = _begin(self._compiled, window)
        self.saves, self._window = len(request.ts), window
        #: The index of the first row in `run.saved`.
        self.first = 0

    @property
    def is_finished(self) -> bool:
        return int(self.run.upcoming) > self.saves

    def slices(self, progress: bool) -> Iterator[slice]:
        """Go on to the end. After each slice, yield the rows of `run.saved` that it has filled."""
        steps = min(steps_in_untimed_slice(self.run.state), 256)
        origin = jax.tree.map(np.asarray, self.integrator.origin)
        t0, times = loop_times(self.request, origin, np)
        with contextlib.ExitStack() as stack:
            shown = progress and self.processes.rank == 0
            bar = stack.enter_context(open_bar("solve")) if shown else None
            while not self.is_finished:
                began, before = time.perf_counter(), int(self.run.state.attempts)
                done = min(int(self.run.upcoming), self.saves)
                self.run = _run_slice(
                    self._with_times(times, done),
                    self.run,
                    np.asarray(before + steps),
                    self.request.decomposition,
                )
                taken = max(int(self.run.state.attempts) - before, 1)
                growth = _SECONDS_PER_SLICE / max(time.perf_counter() - began, 1e-6)
                (steps,) = self.processes.largest(max(int(taken * min(growth, 16)), 1))
                if bar is not None:
                    t = np.asarray(self.run.state.current.t)
                    show_fraction(bar, float(fraction_done((t0, times[-1]), t)))
                yield slice(done - self.first, min(int(self.run.upcoming), self.saves) - self.first)

    def result(self, saved: Saved | None = None) -> tuple[Solution, Accuracy]:
        """Make the solution. A large run donates its buffers, and cannot be used afterwards.

        A run with a window needs all that it has `saved`, as NumPy arrays.
        """
        if saved is None:
            return self._finished(self.run)
        energy, error = (np.abs(x[saved.valid]).max(initial=0, keepdims=True) for x in saved[1:3])
        summary = Saved._make((None, energy, error, np.ones(1, bool)))
        solution, accuracy = self._finished(self.run._replace(saved=summary))
        for rows in jax.tree.leaves(saved[:3]):
            rows[~saved.valid] = np.nan if jnp.issubdtype(rows.dtype, jnp.inexact) else 0
        ts = self.request.ts if self.request.has_times else solution.ts
        return replace(
            solution, ts=ts, ys=saved.y, energy=saved.energy, energy_error=saved.energy_error
        ), accuracy

    def _finished(self, run: Run) -> tuple[Solution, Accuracy]:
        if size_in_bytes(run) < _BYTES_TO_DONATE:
            return _finish(self._compiled, self.integrator, self.origin, run)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Some donated buffers were not usable")
            return _finish_in_place(self._compiled, self.integrator, self.origin, run)

    def _with_times(self, times: Any, done: int) -> Integrator:
        if (window := self._window) is None:
            return self.integrator
        # Windows begin at fixed places, so that no result depends on how long a slice has taken.
        self.first = done - done % window
        indices = np.minimum(self.first + np.arange(window + 1), self.saves)
        targets = Targets._make((times[indices], *np.array([self.first, self.saves]), times[-1]))
        return replace(self.integrator, targets=targets)


def solve_in_slices(
    request: Request, window: int | None, progress: bool
) -> tuple[Solution, Accuracy]:
    sliced = SlicedRun(request, window)
    if window is None:
        for _ in sliced.slices(progress):
            pass
        return sliced.result()
    saved = jax.tree.map(
        lambda x: np.zeros((sliced.saves, *x.shape[1:]), x.dtype), sliced.run.saved
    )
    for rows in sliced.slices(progress):
        _copy_rows(sliced.run.saved, rows, saved, sliced.first)
    solution, accuracy = sliced.result(saved)
    time = solution.status.time
    return jax.device_put(solution, time.sharding if time.committed else None), accuracy


def _copy_rows(window: Saved, rows: slice, saved: Saved, first: int) -> None:
    if rows.stop > rows.start:
        for new, whole in zip(*map(jax.tree.leaves, (window, saved)), strict=True):
            whole[first:][rows] = np.asarray(new)[rows]


def _without_times(request: Request) -> Request:
    """`request` with the two ends as its output times. The real ones have been checked already."""
    rounding = request.rounding
    ends = None if rounding is None else rounding[np.array([0, 0, -1, -1])]
    return replace(request, ts=request.span, rounding=ends)


def steps_in_untimed_slice(state: LoopState) -> int:
    """A number of steps that take well under a second, judged by the size of the step state."""
    return max(_BYTES_IN_FIRST_SLICE // size_in_bytes(state.current), 1)


def compiled_bytes(request: Request, window: int | None) -> int:
    """The bytes that XLA allocates on each device for the loop. `request` may be traced."""
    decomposition = request.decomposition

    def abstract(leaf: Any) -> jax.ShapeDtypeStruct:
        x, place = jax.typeof(leaf), None
        if decomposition.mesh is not None:
            place = decomposition.sharding(decomposition.sharded_dimension(x.shape))
        return jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place, weak_type=x.weak_type)

    request = request if window is None else _without_times(request)
    integrator, _, run = _begin.eval_shape(jax.tree.map(abstract, request), window)
    arguments = jax.tree.map(abstract, (integrator, run, run.upcoming))
    lowered = _run_slice.lower(*arguments, decomposition)
    if (sizes := lowered.compile().memory_analysis()) is None:
        return 0
    buffers = sizes.argument_size_in_bytes + sizes.output_size_in_bytes - sizes.alias_size_in_bytes
    return buffers + sizes.temp_size_in_bytes


@functools.partial(jax.jit, static_argnums=1)
def _begin(request: Request, window: int | None) -> tuple[Integrator, Origin, Run]:
    def first_run(request: Request) -> tuple[Integrator, Origin, Run]:
        integrator, start = begin(request)
        if window is not None:
            targets = integrator.targets._replace(times=jnp.zeros(window + 1, request.span.dtype))
            integrator = replace(integrator, targets=targets)
        return integrator, Origin.of(start), Run.starting(integrator, start)

    return sharded(first_run, request.decomposition)(request)


@functools.partial(jax.jit, static_argnums=3, donate_argnums=1)
def _run_slice(
    integrator: Integrator,
    run: Run,
    pause_at: Int[Array, ""],
    decomposition: Decomposition,
) -> Run:
    return sharded(run_open, decomposition)(integrator, run, pause_at)


def _sharded_finish(
    request: Request, integrator: Integrator, origin: Origin, run: Run
) -> tuple[Solution, Accuracy]:
    return sharded(finish, request.decomposition)(request, integrator, origin, run)


_finish, _finish_in_place = jax.jit(_sharded_finish), jax.jit(_sharded_finish, donate_argnums=3)

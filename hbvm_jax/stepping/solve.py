"""`solve`: check the arguments, run the compiled loop, and report the outcome."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int, PyTree

from ..methods import HBVM, Method
from ..support import memory
from ..support.status import Code, SolveError, Status
from ..support.transforms import batch_max, is_eager, one_or_nan
from ..systems import System
from . import hints, loops
from .course import Course, Cursor
from .endpoints import begin, finish
from .progress import fraction_done, open_bar, report, show_fraction
from .request import Request, make_request
from .solution import Solution

DEFAULT_METHOD = HBVM(12, 6)

# An eager run returns to Python this often, so that Ctrl-C is heard.
_SECONDS_PER_SLICE = 0.25
# The first slice is sized by the bytes that its steps touch, before anything has been timed.
_BYTES_IN_FIRST_SLICE = 2**22


def solve(
    system: System,
    y0: PyTree | Solution,
    t_span: Any,
    *,
    h: ArrayLike | None = None,
    tol: ArrayLike | None = None,
    method: Method = DEFAULT_METHOD,
    t_eval: Any = None,
    observe: Callable[[Array, PyTree], PyTree] | None = None,
    throw: bool = True,
    max_steps: int | None = None,
    progress: bool = False,
) -> Solution:
    """Integrate `system` from `y0` over `t_span`, as one compiled loop.

    Steps land on t₀ + n·h. A saved time between two nodes is reached by a shorter side step, so
    every saved state has full order and conserved energy, and `t_eval` never changes the
    trajectory. `jit`, `vmap` and both modes of differentiation pass through.

    Args:
        system: The equation.
        y0: The initial state. Each field is a number, an array on the grid, or a function of the
            coordinates. Or an earlier `Solution`, to continue it from the time that it reached.
        t_span: `(t0, t1)`. If t1 < t0 the run goes backwards.
        h: The positive length of a step.
        tol: In place of `h`, the error allowed in a step, relative to the size of the state.
        method: `HBVM`, `StormerVerlet` or `BlanesMoan`.
        t_eval: The times to save, in order within `t_span`. By default, the two ends.
        observe: A function of `(t, state)` whose result is saved in place of the state.
        throw: Whether a failure raises. If not, later rows are NaN and `status` gives the reason.
        max_steps: A limit on the steps. Reverse mode needs one if their number is not known while
            tracing: with `tol`, or with a traced `h` or `t_span`.
        progress: Whether to show a bar.

    Raises:
        SolveError: The run failed. Under `jit`, JAX wraps the message in its own runtime error.
    """
    request = make_request(system, y0, t_span, h, tol, method, t_eval, observe, max_steps)
    # The rows are filled in a loop, and then copied once.
    needed = 2 * request.bytes_saved()
    what = f"Saving {len(request.ts):,} times"
    memory.require_memory(what, needed, memory.device_memory())

    if hints.in_sweep.value:
        hints.marker(hints.PACE)(request.span, request.setting)
        hints.marker(hints.STATE)(request.state)
        if progress:
            hints.marker(hints.PROGRESS)()
        if throw:
            hints.marker(hints.THROW)()
        return _solve_traced(request, request.events(), False, False, needed)
    if not is_eager(request):
        return _solve_traced(request, request.events(), throw, progress, needed)
    solution = _solve_in_slices(request, progress)
    if throw and np.asarray(solution.status.code) != Code.OK:
        raise SolveError(f"The run {solution.status.message}", solution)
    return solution


@functools.partial(jax.jit, static_argnums=(1, 2, 3, 4))
def _solve_traced(
    request: Request, events: int | None, throw: bool, progress: bool, needed: int
) -> Solution:
    memory.require_memory_when_batched(needed, request)
    course, start = begin(request)
    journey = loops.run(course, start, events=events, report=report if progress else None)
    if progress:
        report(course, journey.cursor, last=True)
    if throw:
        journey = _raise_on_failure(journey)
    return finish(request, course, start, journey)


def _raise_on_failure(journey: loops.Journey) -> loops.Journey:
    cursor = journey.cursor
    status = jax.lax.stop_gradient(Status(cursor.code, cursor.tip.t))

    def raise_error() -> Array:
        flag = jax.ShapeDtypeStruct((), bool)
        return jax.pure_callback(_raise, flag, status, vmap_method="broadcast_all")

    fine = jax.lax.cond(batch_max(cursor.code != Code.OK), raise_error, lambda: jnp.bool_(True))
    # The results must depend on the check, or XLA would drop it.
    records = journey.records._replace(valid=journey.records.valid & fine)
    tip = cursor.tip._replace(y=cursor.tip.y * one_or_nan(fine))
    return journey._replace(records=records, cursor=cursor._replace(tip=tip))


def _raise(status: Status) -> None:
    codes = np.asarray(status.code)
    index = np.unravel_index(np.argmax(codes != Code.OK), codes.shape)
    first = Status(codes[index], np.asarray(status.time)[index])
    who = f"Member {list(map(int, index))} of the batch" if index else "The run"
    raise SolveError(f"{who} {first.message} With throw=False, the results so far are kept.")


@jax.jit
def _depart(request: Request) -> tuple[Course, Cursor, loops.Journey]:
    course, start = begin(request)
    return course, start, loops.depart(course, start)


@functools.partial(jax.jit, donate_argnums=1)
def _run_slice(course: Course, journey: loops.Journey, pause_at: Int[Array, ""]) -> loops.Journey:
    return loops.run_open(course, journey, pause_at=pause_at)


_finish = jax.jit(finish)


def _solve_in_slices(request: Request, progress: bool) -> Solution:
    course, start, journey = _depart(request)
    bar = open_bar("solve") if progress else None
    done, steps = 0, min(max(_BYTES_IN_FIRST_SLICE // memory.size_in_bytes(start.trunk), 1), 256)
    try:
        while True:
            began = time.perf_counter()
            done += steps
            journey = _run_slice(course, journey, np.asarray(done))
            finished = int(journey.upcoming) > course.saves
            if bar is not None:
                show_fraction(
                    bar, float(fraction_done(request.span, np.asarray(journey.cursor.tip.t)))
                )
            if finished:
                return _finish(request, course, start, journey)
            growth = _SECONDS_PER_SLICE / max(time.perf_counter() - began, 1e-6)
            steps = max(int(steps * min(growth, 16)), 1)
    finally:
        if bar is not None:
            bar.close()

"""`solve`: check the arguments, run the compiled loop, and report the outcome."""

import functools
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Int, PyTree

from ..methods import Method
from ..results import GroundState, Solution
from ..results.status import Code, SolveError
from ..systems import System
from ..tracing.transforms import concrete, is_eager, replace
from . import enclosing_sweep, memory, meshes
from .accuracy import Accuracy, warn_if_poor
from .differentiation import integrate
from .endpoints import begin, finish
from .events.event import Event
from .events.result import warn_if_dropped
from .integrator import Integrator, LoopState
from .loops import Run, run_open
from .progress import can_report, fraction_done, open_bar, report, show_fraction
from .raising import raise_on_failure
from .request import Request, make_request

# An eager run returns to Python this often, so that Ctrl-C is heard.
_SECONDS_PER_SLICE = 0.25
# The first slice is sized by the bytes that its steps touch, before anything has been timed.
_BYTES_IN_FIRST_SLICE = 2**22


def solve(
    system: System,
    y0: PyTree | Solution | GroundState,
    t_span: Any,
    *,
    h: ArrayLike | None = None,
    tol: ArrayLike | None = None,
    h_max: ArrayLike | None = None,
    jumps: Any = None,
    events: Event | Sequence[Event] | None = None,
    max_events: int | None = None,
    conserve: Sequence[Callable[[PyTree], Any]] | None = None,
    method: Method | None = None,
    t_eval: Any = None,
    observe: Callable[[Array, PyTree], PyTree] | None = None,
    throw: bool = True,
    max_steps: int | None = None,
    progress: bool = False,
) -> Solution:
    """Integrate `system` from `y0` over `t_span`, as one compiled loop.

    With no settings, the steps and the method are chosen for a relative error of about 1e-9, with
    the energy at round-off. A saved time between two nodes is reached by a shorter side step, so
    every saved state has full order and conserved energy, and `t_eval` never changes the
    trajectory. `jit`, `vmap` and both modes of differentiation pass through.

    Args:
        system: The equation.
        y0: The initial state. Each field is a number, an array on the grid, or a function of the
            coordinates. Or a `GroundState`; or an earlier `Solution`, to continue it from the time
            that it reached.
        t_span: `(t0, t1)`. If t1 < t0 the run goes backwards.
        h: In place of `tol`, a positive length: steps then land on t₀ + n·h.
        tol: The error to aim for, relative to the size of the state. By default 1e-9, or 1e-4 in
            float32.
        h_max: The longest step to choose, so that none passes over a narrow pulse or barrier.
        jumps: Where H or its force is not smooth: times, in any order, and functions of
            `(t, state)` that vanish there. A step ends on each, a jump in H counts as work, and
            derivatives pass through, also with respect to the times.
        events: An `Event`, or a list of them, for `Solution.events`. A terminal one ends the run.
        max_events: How many events to store; all are counted. By default as many states as fill a
            megabyte, from 16 to 1024; or one, if every event is terminal.
        conserve: Further invariants of the equation, as functions of the state, to hold at
            round-off beside the energy. Each may return an array, or a pytree of them.
        method: `HBVM`, `ExponentialHBVM`, `SplitStep`, `StormerVerlet` or `BlanesMoan`. By default,
            one that conserves the energy, which `Solution.method` names; with `h`, HBVM(12, 6).
        t_eval: The times to save, in order within `t_span`; at most 20 million. By default, the
            two ends, of which a terminal event moves the second.
        observe: A function of `(t, state)` whose result is saved in place of the state.
        throw: Whether a failure raises. If not, later rows are NaN and `status` gives the reason.
        max_steps: A limit on the steps. Reverse mode needs one if their number is not known while
            tracing: with chosen steps, or with a traced `h` or `t_span`.
        progress: Whether to show a bar.

    Raises:
        SolveError: The run failed. Under `jit`, JAX wraps the message in its own runtime error.

    Warns:
        AccuracyWarning: `Solution.error_estimate` or the energy error shows a poor result. Under
            `jit`, `vmap` or `grad` nothing warns: read the estimate.
    """
    request = make_request(
        system,
        y0,
        t_span,
        h=h,
        tol=tol,
        h_max=h_max,
        jumps=jumps,
        events=events,
        max_events=max_events,
        conserve=conserve,
        method=method,
        t_eval=t_eval,
        observe=observe,
        max_steps=max_steps,
    )
    # The rows are filled in a loop, and then copied once.
    needed = 2 * request.bytes_saved()
    what = f"Saving {len(request.ts):,} times"
    memory.require_memory(what, needed, memory.device_memory(memory.committed_device(request)))
    attempts, request = request.most_attempts(), meshes.replicated(request)

    def traced(request: Request, throw: bool, progress: bool) -> tuple[Solution, Accuracy]:
        return meshes.with_automatic_sharding(
            lambda request: _solve_traced(request, attempts, throw, progress, needed), request
        )

    if enclosing_sweep.tracing.value:
        # The sweep shows the progress, and reports the failures and errors of all its members.
        declared = _declared_to_sweep(request, throw, progress)
        return enclosing_sweep.report(*traced(declared, False, False))
    if not is_eager(request):
        return traced(request, throw, progress and can_report())[0]
    solution, accuracy = _solve_in_slices(request, progress)
    if np.asarray(solution.status.code) == Code.OK:
        warn_if_poor(accuracy, "The solution", request.labels.control)
        warn_if_dropped(solution.events)
    elif throw:
        raise SolveError(_failure_message(request.system, solution), solution)
    return solution


def _failure_message(system: System, solution: Solution) -> str:
    message, status = f"The run {solution.status.message}", solution.status
    if int(status.code) in (Code.MAX_STEPS, Code.UNSTABLE) or solution._checkpoint is None:
        return message
    return f"{message} {system.explain(solution._checkpoint['state'], status.time)}".rstrip()


def _declared_to_sweep(request: Request, throw: bool, progress: bool) -> Request:
    tol = concrete(request.setting) if request.labels.control == "tol" else 0.0
    call = enclosing_sweep.SolveCall(
        memory.size_in_bytes(request.state),
        bool(throw),
        bool(progress),
        None if tol is None else float(tol),
    )
    pace = {"span": request.span, "setting": request.setting, "h_max": request.h_max}
    return replace(request, **enclosing_sweep.declare(call, pace))


@functools.partial(jax.jit, static_argnums=(1, 2, 3, 4))
def _solve_traced(
    request: Request, attempts: int | None, throw: bool, progress: bool, needed: int
) -> tuple[Solution, Accuracy]:
    memory.require_memory_when_batched(needed, request)
    integrator, start = begin(request)
    run = integrate(integrator, start, attempts=attempts, report=report if progress else None)
    if progress:
        report(integrator, run.state, last=True)
    if throw:
        run = raise_on_failure(run)
    return finish(request, integrator, start, run)


@jax.jit
def _begin(request: Request) -> tuple[Integrator, LoopState, Run]:
    integrator, start = begin(request)
    return integrator, start, Run.starting(integrator, start)


@functools.partial(jax.jit, donate_argnums=1)
def _run_slice(integrator: Integrator, run: Run, pause_at: Int[Array, ""]) -> Run:
    return run_open(integrator, run, pause_at=pause_at)


_finish = jax.jit(finish)


def _solve_in_slices(request: Request, progress: bool) -> tuple[Solution, Accuracy]:
    integrator, start, run = _begin(request)
    bar = open_bar("solve") if progress else None
    done, steps = 0, min(max(_BYTES_IN_FIRST_SLICE // memory.size_in_bytes(start.main), 1), 256)
    try:
        while True:
            began = time.perf_counter()
            done += steps
            run = _run_slice(integrator, run, np.asarray(done))
            finished = int(run.upcoming) > integrator.saves
            if bar is not None:
                show_fraction(
                    bar, float(fraction_done(request.span, np.asarray(run.state.current.t)))
                )
            if finished:
                return _finish(request, integrator, start, run)
            growth = _SECONDS_PER_SLICE / max(time.perf_counter() - began, 1e-6)
            steps = max(int(steps * min(growth, 16)), 1)
    finally:
        if bar is not None:
            bar.close()

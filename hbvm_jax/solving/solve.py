"""`solve`: check the arguments, run the compiled loop, and report the outcome."""

import contextlib
import functools
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ..methods import Method
from ..results import GroundState, PeriodicOrbit, Solution
from ..results.accuracy import Accuracy, warn_if_poor
from ..results.status import Code, SolveError
from ..runtime.signals import python_handlers
from ..stepping.events.event import Event
from ..stepping.events.log import warn_if_dropped
from ..systems import System
from ..tracing.transforms import has_cpu_device, is_compiling, is_eager
from . import enclosing_sweep, footprint, meshes
from .compiled import solve_traced
from .devices import choose_decomposition
from .progress import can_show_progress
from .request import Begun, Request, make_request
from .slices import solve_in_slices


def solve(
    system: System,
    y0: PyTree | Solution | GroundState | PeriodicOrbit,
    t_span: Any,
    *,
    h: ArrayLike | None = None,
    tol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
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
    devices: Sequence[Any] | None = None,
    store: str | os.PathLike[str] | None = None,
) -> Solution:
    """Integrate `system` from `y0` over `t_span`, as one compiled loop.

    By default the solver chooses a method that conserves the energy to round-off, and adapts the
    step size for a relative error of about 1e-9. The output times within a step share its work.
    Every saved state meets that error and conserves the energy, and `t_eval` never changes the
    trajectory.
    The solve works under `jit`, `vmap`, and forward and reverse differentiation.

    Args:
        system: The equation to solve.
        y0: The initial state. Each field is a number, an array on the grid, or a function of the
            coordinates. It may also be a `GroundState`, a `PeriodicOrbit`, or an earlier
            `Solution`, which is then continued from the time that it reached.
        t_span: `(t0, t1)`. If t1 < t0 the run goes backwards.
        h: A fixed, positive step size, in place of `tol`. The steps then end at t₀ + n·h.
        tol: The error that adaptive steps aim for, relative to the size of each component or field.
            The default is 1e-9, or 1e-4 in float32.
        atol: An absolute error that a step may make in any component, in that component's units.
            Give it to save the steps that a tiny component would need. None is required.
        h_max: The longest adaptive step. Set it if a step could pass over a narrow pulse or
            barrier.
        jumps: The places where H or its force is not smooth. Give times, in any order, or functions
            of `(t, state)` that vanish there. A step ends on each of them, and a jump in H counts
            as work. Derivatives remain correct, also with respect to these times.
        events: An `Event`, or a list of them, to be recorded in `Solution.events`. A terminal
            event ends the run, and one with a `reset` changes its state.
        max_events: How many events to store; all of them are counted. The default is as many states
            as fill a megabyte, from 16 to 1024, or as many as can occur if every event is terminal.
        conserve: Further invariants of the equation, as functions of the state, to conserve to
            round-off along with the energy. Each may return an array or a pytree of arrays.
        method: `HBVM`, `ExponentialHBVM`, `SplitStep`, `StormerVerlet` or `BlanesMoan`. The default
            is projected splitting or an HBVM, whichever is faster for this kind of system, and
            HBVM(12, 6) if `h` is given. `Solution.method` names the choice.
        t_eval: The output times, in order within `t_span`; at most 20 million. The default is the
            start and the end of the run, which a terminal event may bring forward.
        observe: A function of `(t, state)` whose result is saved in place of the state.
        throw: Whether a failure raises an error. If not, the states after the failure are NaN, and
            `Solution.status` gives the reason.
        max_steps: A limit on the number of steps. A gradient needs none. Reverse mode of a
            derivative does, unless `h` and `t_span` are known while tracing and the run has
            no impacts.
        progress: Whether to show a progress bar.
        devices: The devices over which to shard a field in 2D or 3D, such as `jax.devices()`. Their
            number must divide the number of points along x. Every process makes the same call.
        store: A folder that receives checkpoints, and the saved states as they are computed.
            Repeating the call resumes the run. The result reads its large arrays from the folder
            when they are indexed.

    Raises:
        SolveError: The run failed. Under `jit`, JAX wraps the message in its own runtime error.
        MemoryError: The run would not fit in memory. Nothing has been computed.

    Warns:
        AccuracyWarning: `Solution.error_estimate` or the energy error shows a poor result. There
            is no warning under `jit`, `vmap` or `grad`, so read the estimate there. A derivative
            does warn if it involves fast modes of a field that the steps have not resolved.
    """
    if not isinstance(system, System):
        raise TypeError(f"system must be a system such as SemilinearWave(...); got {system!r}.")
    if enclosing_sweep.tracing.value and devices is not None:
        raise ValueError("A solve inside a sweep takes no devices: give them to the sweep.")
    decomposition = choose_decomposition(system, devices)
    begun = Begun()
    # Under `jax.distributed`, a SIGTERM would otherwise be ignored until the run has begun.
    stoppable = contextlib.nullcontext if store is None else python_handlers
    if isinstance(store, str | os.PathLike):
        with stoppable():
            from .stored.run import as_begun

            system, begun = as_begun(system, store)
    make = functools.partial(
        make_request,
        system,
        y0,
        t_span,
        h=h,
        tol=tol,
        atol=atol,
        h_max=h_max,
        jumps=jumps,
        events=events,
        max_events=max_events,
        conserve=conserve,
        method=method,
        t_eval=t_eval,
        observe=observe,
        max_steps=max_steps,
        decomposition=decomposition,
        begun=begun,
    )
    with stoppable():
        request = meshes.placed_request(make, decomposition)
        if store is not None:
            _check_store(request, store)
        window = footprint.states_in_window(request, is_stored=store is not None)
        footprint.require_room(request, window, is_stored=store is not None)

    # A program that is compiled with throw=False has no callback, so that it can be exported.
    warns = has_cpu_device() and (bool(throw) or not is_compiling())
    if enclosing_sweep.tracing.value:
        # The sweep shows the progress, and reports the failures and errors of all its members.
        declared = enclosing_sweep.declare(request, throw, progress)
        number = enclosing_sweep.sweep_number()
        outcome = solve_traced(declared, request.most_attempts(), warns=warns, sweep_number=number)
        return enclosing_sweep.report(*outcome)
    if not is_eager(request):
        progress = progress and can_show_progress()
        attempts = request.most_attempts()
        return solve_traced(request, attempts, throw=throw, progress=progress, warns=warns)[0]
    if store is None or window is None:
        solution, accuracy = solve_in_slices(request, window, progress)
    else:
        from .stored.run import solve_with_store

        source = system, jumps, events, conserve, observe
        solution, accuracy = solve_with_store(request, source, store, window, progress)
    _warn_or_raise(request, solution, accuracy, throw)
    return solution


def _warn_or_raise(request: Request, solution: Solution, accuracy: Accuracy, throw: bool) -> None:
    if np.asarray(solution.status.code) == Code.OK:
        warn_if_poor(accuracy, "The solution", request.labels.control)
        warn_if_dropped(solution.events)
    elif throw:
        raise SolveError(_failure_message(request, solution), solution)


def _check_store(request: Request, store: Any) -> None:
    if not isinstance(store, str | os.PathLike):
        raise TypeError(f"store must be the path of a folder; got {store!r}.")
    if not is_eager(request):
        raise ValueError(
            "A solve under jit, vmap, grad or sweep cannot use a store: call it outside them, or "
            "give the store to the sweep."
        )


def _failure_message(request: Request, solution: Solution) -> str:
    message, status = f"The run {solution.status.message}", solution.status
    if int(status.code) in (Code.MAX_STEPS, Code.UNSTABLE) or solution._checkpoint is None:
        return message
    if request.decomposition.shards > 1:
        # The explanation would gather the whole field on one host.
        return message
    state = jax.tree.map(np.asarray, solution._checkpoint["state"])
    return f"{message} {request.system.explain(state, status.time)}".rstrip()

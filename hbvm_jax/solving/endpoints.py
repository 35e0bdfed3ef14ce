"""From a `Request` to the start of its loop, and from the end of the loop to a `Solution`."""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..methods.step import Count
from ..results import Solution
from ..results.accuracy import Accuracy
from ..results.status import Code, Status
from ..spaces import calculus
from ..stepping.adaptive import AdaptiveSteps
from ..stepping.clock import from_origin, origin_for, resolves
from ..stepping.controller import Controller, FixedSteps
from ..stepping.events.crossing import no_approach
from ..stepping.events.impacts import first_impacts
from ..stepping.events.log import Log, collect
from ..stepping.events.watch import no_events
from ..stepping.global_error import accuracy_at, no_errors
from ..stepping.integrator import Integrator, time_for_energy
from ..stepping.jumps import Jumps
from ..stepping.loop_state import LoopState
from ..stepping.loops import Run
from ..stepping.outputs import Targets
from ..stepping.start import among_obstacles, first_step
from ..stepping.step_state import Impacts, StepState
from ..stepping.substeps import SubdividedSteps, attainable
from ..stepping.tolerance import Tolerance
from ..storage.names import IMPACTS
from ..systems import System, invariants
from ..systems.fields.field import FieldSystem
from ..systems.metric import Sizes
from ..systems.system import Scalar
from ..tracing.transforms import one_or_nan, padded, replace, without_derivative
from .checkpoint import make_checkpoint, resume
from .continuation import starts_at
from .request import Request
from .times import times_are_valid

# A run counts as far from the origin of time beyond this many times its own length.
_FAR = 1000


class Origin(NamedTuple):
    """What `finish` needs to know about the start of the run."""

    code: Count
    steps: Int[Array, ""]

    @classmethod
    def of(cls, start: LoopState) -> "Origin":
        return cls(start.code, start.main.steps)


def begin(request: Request) -> tuple[Integrator, LoopState]:
    system, method, events = request.system, request.method, request.events
    direction = jnp.where(request.length < 0, -1.0, 1.0).astype(request.span.dtype)
    y, t = system.pack(request.state), request.span[0]
    t = time_for_energy(_jumps(request, direction, None), t)
    h, least = request.setting, None
    if request.labels.control == "tol":
        given = without_derivative((system, t, y, request.length, request.setting))
        h, least = first_step(*given, method.order)
    is_autonomous = system.is_autonomous(y, t)
    origin = origin_for(*without_derivative((request.span[0], h))) if is_autonomous else None
    t0, controller = loop_times(request, origin)[0], _controller(request, least, origin)
    if isinstance(controller, FixedSteps):
        method = method.prepared(system, direction * h)
    elif not request.is_watched:
        method = method.without_dense_output()

    length = h
    if request.has_impacts and least is not None:
        length = among_obstacles(h, *without_derivative((t0, request.length)))
    first = StepState(
        t=t0,
        y=y,
        compensation=jnp.zeros_like(y),
        expected_energy=system.energies(y, t)[1],
        energy_compensation=jnp.zeros_like(t0),
        memory=method.start(system, t, y),
        h=direction * length,
        steps=jnp.zeros((), int),
        history=controller.first_history(),
        errors=no_errors(jnp.zeros_like(t0)),
        events=None if events is None else no_events(events, t0),
        approach=None if request.surfaces is None else no_approach(t0),
    )
    code = _first_code(request, first)
    if not is_autonomous:
        is_resolved = resolves(t0, h) | (request.length == 0)
        code = jnp.where(is_resolved | (code != Code.OK), code, jnp.int32(Code.TIME_RESOLUTION))
    if request.checkpoint is not None:
        controller, first, origin = resume(
            request.checkpoint,
            system,
            request.setting,
            controller,
            first,
            origin,
            request.span[0],
            same_method=request.same_method,
            may_repeat=not request.has_impacts,
        )
    last_step = None if request.max_steps is None else first.steps + request.max_steps
    if events is not None:
        resets = tuple(from_origin(reset, origin) for reset in events.resets)
        events = replace(events, function=from_origin(events.function, origin), resets=resets)
    t0, targets = loop_times(request, origin)
    integrator = Integrator(
        system=system,
        method=method,
        controller=controller,
        jumps=_jumps(request, direction, origin),
        surfaces=from_origin(request.surfaces, origin),
        events=events,
        observe=from_origin(request.observe, origin),
        origin=origin,
        t0=t0,
        targets=Targets(
            targets, jnp.zeros((), int), jnp.asarray(len(request.ts), int), targets[-1]
        ),
        last_step=last_step,
        initial_change=request.initial_change,
        saves_end=request.saves_end,
        interpolates=request.interpolates,
    )
    if events is not None and events.has_impacts:
        first = first_impacts(events, system, first, direction * h, integrator.limits_at(first.t))
        code = jnp.where(code == Code.OK, cast(Impacts, first.impacts).code, code)
    log = None if events is None else Log.empty(first, events.capacity)
    return integrator, LoopState.at(first, method.traits(system).predictor, code, log)


def loop_times(
    request: Request, origin: Any, xp: Any = jnp
) -> tuple[Scalar, Float[Array, " saves+1"]]:
    """The start, and the output times followed by the end, all counted from `origin`."""
    span = xp.asarray(request.span)
    times = xp.concatenate([span[:1], xp.asarray(request.ts), span[1:]])
    if origin is not None:
        times -= origin
        if request.rounding is not None:
            times += xp.where(origin == 0, 0.0, xp.asarray(request.rounding))
    return times[0], times[1:]


def _jumps(request: Request, direction: Scalar, origin: Scalar | None) -> Jumps | None:
    if not request.cuts_steps:
        return None
    times = jnp.zeros(0) if request.jumps is None else request.jumps
    return Jumps(times if origin is None else times - origin, direction)


def _controller(request: Request, least: Sizes | None, origin: Scalar | None) -> Controller:
    """The step size control. `least` is the absolute tolerance that adaptive steps need."""
    if least is None:
        return FixedSteps(request.setting, loop_times(request, origin)[0])
    tol, atol, h_max = jax.lax.stop_gradient((request.setting, request.atol, request.h_max))
    atol, order = least if atol is None else jnp.maximum(least, atol), request.method.order
    if (most := request.method.error_estimator(request.system).most_substeps) == 1:
        return AdaptiveSteps(Tolerance(tol, atol, order), h_max)
    tolerance = Tolerance(attainable(tol), atol, order)
    return SubdividedSteps(tolerance, h_max, most_substeps=most, is_watched=request.is_watched)


def _first_code(request: Request, first: StepState) -> Count:
    """Repeat the checks of the arguments, because traced ones could not be checked on the host."""
    valid_times = times_are_valid(request.span, request.ts)
    if request.reached is not None:
        valid_times &= starts_at(request.span, request.reached)
    if request.jumps is not None:
        valid_times &= ~jnp.any(jnp.isnan(request.jumps))
    valid_step = jnp.isfinite(request.setting) & (request.setting > 0) & (request.h_max > 0)
    if request.atol is not None:
        valid_step &= request.atol >= 0
    system, y, t = without_derivative((request.system, first.y, first.t))
    code = system.fault(y, t)
    if system.invariants is not None:
        code = jnp.where(code == Code.OK, invariants.fault_near(system, y, t), code)
    explained = jnp.isfinite(first.expected_energy) | (code == Code.BAD_OPERATOR)
    code = jnp.where(explained, code, jnp.int32(Code.NOT_FINITE))
    code = jnp.where(valid_times, code, jnp.int32(Code.BAD_TIMES))
    return jnp.where(valid_step, code, jnp.int32(Code.BAD_STEP))


def _last_code(integrator: Integrator, start: Origin, end: LoopState) -> Count:
    code, t = end.code, end.current.t
    if integrator.origin is None:
        # From a nearer origin, the steps could have been far shorter.
        is_far = jnp.abs(t) > _FAR * jnp.abs(t - integrator.t0)
        code = jnp.where(is_far & (code == Code.STEP_UNDERFLOW), Code.TIME_RESOLUTION, code)
    # If a finite energy allows no step at all, its derivative is at fault.
    stuck = (start.code == Code.OK) & (end.current.steps == start.steps)
    return jnp.where(stuck & (code == Code.NOT_FINITE), Code.FORCE_NOT_FINITE, code)


def grid_of(system: System) -> tuple[Array, tuple[Array, ...] | None]:
    """The first point and the spacing of each axis, and all points and weights if not uniform."""
    if not isinstance(system, FieldSystem):
        return jnp.zeros((0, 2)), None
    space = system.space
    axes = jnp.array([space.corner, space.spacing]).T
    if calculus.is_uniform(space.basis):
        return axes, None
    return axes, tuple(
        jnp.stack(
            [line, measure * jnp.full_like(line, 1 if axis.weights is None else axis.weights)]
        )
        for line, measure, axis in zip(space.lines, space.measures, space.basis.axes, strict=True)
    )


def stats_of(request: Request, start: Origin, loop: LoopState) -> dict[str, Int[Array, ""]]:
    steps, impacts, events = loop.current.steps - start.steps, loop.current.impacts, request.events
    stats = {"steps": steps, "iterations": loop.iterations, "rejected": loop.rejected}
    if impacts is not None and events is not None and events.changes_state.any():
        stats[IMPACTS] = jnp.sum(jnp.where(events.changes_state, impacts.counts, 0))
    return stats


def finish(
    request: Request, integrator: Integrator, start: Origin, run: Run
) -> tuple[Solution, Accuracy]:
    system, loop, saved = request.system, run.state, run.saved
    stopped, ts, events = loop.current.stopped, request.ts, None
    reached = integrator.users_time(loop.current.t)
    time = jnp.where((loop.code == Code.OK) & ~stopped, request.span[1], reached)
    if loop.log is not None and request.records_events:
        events = collect(
            loop.log, loop.current, lambda t, y: integrator.row(t, system.state_at(y, t))
        )
        events = replace(events, ts=integrator.users_time(events.ts))
        ts = ts.at[-1].set(jnp.where(stopped, time, ts[-1])) if request.saves_end else ts

    def blank_out(rows: Array) -> Array:
        if not jnp.issubdtype(rows.dtype, jnp.inexact):
            return padded(saved.valid, rows)
        # A failure spoils the derivatives too, and a terminal event must not.
        valid = (saved.valid | stopped).reshape(-1, *[1] * (rows.ndim - 1))
        rows *= one_or_nan(valid).astype(rows.dtype)
        return rows if events is None else padded(saved.valid | ~stopped, rows)

    ys, energy, energy_error = jax.tree.map(blank_out, saved[:3])
    axes, grid = grid_of(system)
    energies = jnp.where(saved.valid[None], jnp.stack([saved.energy, saved.energy_error]), 0.0)
    accuracy = accuracy_at(system, integrator.method, loop.current, energies)
    solution = Solution(
        ts=ts,
        ys=ys,
        energy=energy,
        energy_error=energy_error,
        status=Status(_last_code(integrator, start, loop), time),
        stats=stats_of(request, start, loop),
        _setting=request.setting,
        _axes=axes,
        _grid=grid,
        _checkpoint=make_checkpoint(integrator, loop, request.setting, time),
        _labels=request.labels,
        error_estimate={"time": accuracy.time, "space": accuracy.space},
        events=events,
    )
    return solution, accuracy

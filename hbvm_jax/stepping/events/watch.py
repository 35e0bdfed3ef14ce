"""Events in the time loop: look for them after a step, stop at one, and differentiate them."""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name

from ...methods.method import Method
from ...methods.step import Count, Flag, Interval, Memory, Step, code_unless
from ...results.status import Code
from ...systems.system import Modes, Scalar, System
from ...tracing.staging import Staged
from ...tracing.transforms import DECISION, batch_max, one_or_nan, select, without_derivative
from ..controller import Attempt, Controller
from ..step_state import EventState, StepState
from .event import StagedEvents
from .log import Log, Points
from .samples import Samples
from .search import search
from .shift import Meeting, shift
from .surfaces import Limits, Series, derivative_only, moved

# A step is not halved any further once round-off blurs this fraction of it.
_FINEST = 1e-3


class Stepper(NamedTuple):
    system: System
    method: Method
    controller: Controller

    def step(self, interval: Interval, y: Modes, compensation: Modes, memory: Memory) -> Step:
        return self.controller.step(self.system, self.method, interval, y, compensation, memory)


def no_events(events: StagedEvents, t: Scalar) -> EventState:
    sides, t = jnp.zeros(events.size, t.dtype), jax.lax.stop_gradient(t)
    return EventState(sides, jnp.zeros((), jnp.int32), t, jnp.int32(-1), jnp.bool_(False))


def look_for_events(
    events: StagedEvents,
    stepper: Stepper,
    start: StepState,
    interval: Interval,
    attempt: Attempt,
    log: Log,
    *,
    since: Scalar,
    active: Flag,
    recording: Flag,
) -> tuple[Attempt, Log]:
    """Record the events in an accepted step.

    A step that contains a terminal event or an impact is rejected, and the next attempt ends there.
    If `recording` is false, a later step will cover the same time, so only those are sought.
    """
    state, reached = cast(EventState, start.events), attempt.state
    active &= attempt.accepted & (state.terminal < 0)
    samples = Samples(events.function, *stepper[:2], start, interval, attempt.step, reached.t)
    impacts, too_long = start.impacts, jnp.bool_(False)
    if events.walls:
        samples = samples.raised(events.is_wall)
    if impacts is not None:
        since = impacts.since
        # Nothing else limits the steps of free flight, which could pass over an obstacle.
        too_long = active & jnp.any(samples.oscillate() & events.ends_step)
        too_long = checkpoint_name(too_long & (samples.instant < _FINEST), DECISION)
        active &= ~too_long
    fixed, origin, limits, since = without_derivative((stepper, start, interval.limits, since))

    def step_to(t: Scalar) -> tuple[Modes, Count, Count]:
        part = fixed.controller.subdivided(origin, Interval(origin.t, t - origin.t, limits))
        step = fixed.step(part, origin.y, origin.compensation, origin.memory)
        return origin.after(step, part.length, t).y, step.code, step.iterations

    watched = active & (recording | events.ends_step)
    found = search(
        events,
        samples,
        step_to,
        state,
        log._replace(origins=None),
        watched,
        since,
        impacts and impacts.times,
    )
    is_defined = ~active | ~jnp.any(jnp.isnan(samples.values[-1]))
    code = jnp.maximum(found.code, code_unless(is_defined, Code.BAD_SURFACE))
    new, code, times = checkpoint_name((found.state, code, found.times), DECISION)
    log = found.log._replace(origins=log.origins).with_origin(
        state.passed, new.passed, Points(start.t, start.y)
    )

    rejected = (active & (new.terminal >= 0)) | (code != Code.OK) | too_long
    reached = select(rejected, start, reached)._replace(events=new)
    if impacts is not None:
        reached = reached._replace(impacts=impacts._replace(times=times))
        reached, is_refused = stepper.controller.halved(reached, interval, too_long)
        code = jnp.where(is_refused, jnp.int32(Code.UNDERSAMPLED), code)
    return Attempt(
        reached,
        attempt.accepted & ~rejected,
        jnp.maximum(attempt.code, code),
        attempt.step._replace(iterations=attempt.step.iterations + found.iterations),
    ), log


def stop(
    events: StagedEvents, stepper: Stepper, reached: StepState, limits: Limits, arrived: Flag
) -> StepState:
    """End the run at the state `reached`, if it has `arrived` at the time of its terminal event."""
    state, (system, method, controller) = cast(EventState, reached.events), stepper

    def stopped() -> StepState:
        point = reached.t, reached.y, reached.h
        delay, change = on_surface(events.function, state.terminal, system, *point, limits, arrived)
        end = controller.after_move(moved(system, reached, delay, change, limits))
        memory = method.restart(system, end.t, end.y, end.memory)
        end = end._replace(memory=memory, events=state._replace(stopped=arrived))
        return select(arrived, end, reached)

    return jax.lax.cond(batch_max(arrived), stopped, lambda: reached)


def with_derivatives(
    events: StagedEvents,
    stepper: Stepper,
    log: Log,
    end: StepState,
    limits_at: Callable[[Scalar], Limits],
) -> Log:
    """Give the times and states in `log` their derivatives.

    Reverse mode cannot pass through the loops of the search, so the step to each event is taken
    again here.
    """
    (system, method, _), count = stepper, cast(EventState, end.events).passed
    valid = jnp.arange(len(log.which), dtype=count.dtype) < count
    points, origins = log.points, cast(Points, log.origins)
    if events.has_impacts:
        # An event that has ended a step already has its derivatives.
        is_known = valid & jnp.asarray(events.ends_step)[log.which]
        points = jax.vmap(select)(is_known, origins, points)
        valid &= ~is_known
    if events.ends_step.all():
        return Log(points, log.which)

    @jax.checkpoint
    def retraced(event: Points, which: Count, origin: Points, valid: Flag) -> Points:
        (t, y), limits = origin, limits_at(origin.ts)
        interval = Interval(t, jnp.where(valid, event.ts - t, 0.0), limits)
        step = stepper.step(
            interval, y, jnp.zeros_like(y), method.start(system, interval.time(0.0), y)
        )
        y = event.ys + derivative_only(y + step.increment)
        delay, change = on_surface(
            events.function, which, system, event.ts, y, end.h, limits, valid
        )
        solved = one_or_nan(~valid | (step.code == Code.OK))
        return select(valid, Points(event.ts + delay * solved, (y + change) * solved), event)

    def entry(operands: tuple[Points, Count, Points, Flag]) -> Points:
        return jax.lax.cond(batch_max(operands[-1]), retraced, lambda event, *_: event, *operands)

    return Log(jax.lax.map(entry, (points, log.which, origins, valid)), log.which)


def on_surface(
    function: Staged,
    which: Count,
    system: System,
    t: Scalar,
    y: Modes,
    h: Scalar,
    limits: Limits,
    valid: Flag,
) -> tuple[Scalar, Modes]:
    """Changes of t and y that are zero, but whose derivatives keep the point on its surface."""
    series = Series.at(system, t, y, limits)
    delay = shift(Meeting(function, which, system, series, h, valid))
    return delay, series.change(delay)

"""Go on from an event that has ended a step: count it, and apply its reset or its reflection.

Events that occur at the same instant wait in a queue, and each is handled after a step of length
zero. So every one gets the derivative of its own time, and a corner needs no loop of its own.

The derivative across an impact is the saltation matrix: see Kong, Payne, Zhu and Johnson, Saltation
matrices, Proc. IEEE 112 (2024). It is never formed, because `shift` and the derivative of the reset
give it.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name

from ...methods.step import Count, Flag, code_unless, within
from ...results.status import Code
from ...systems.system import Modes, Scalar, System
from ...tracing.staging import Staged
from ...tracing.transforms import DECISION, batch_max, select, without_derivative
from ..step_state import EventState, Impacts, StepState
from .contact import RESOLVED, Contact, Flags, comes_to_rest, onto_zero
from .event import StagedEvents
from .log import Log, Points
from .reflection import reflect
from .surfaces import Limits, Series, moved, surface_of
from .watch import Stepper, on_surface

# This many impacts at one instant are taken for infinitely many. A wedge of angle θ needs π/θ.
_MOST_REPEATS = 10_000


class _Jump(NamedTuple):
    y: Modes
    work: Scalar
    code: Count


def first_impacts(
    events: StagedEvents, system: System, start: StepState, h: Scalar, limits: Limits
) -> StepState:
    """Prepare `start` for a run with impacts, whose motion has the signed time scale `h`.

    A start on the surface of an impact, on its way through, has that impact at once.
    """
    events, system, (t, y), h = without_derivative((events, system, start[:2], h))

    def contact(y: Modes) -> Contact:
        return Contact.at(events.function, system, Series.at(system, t, y, limits), h, y)

    now, directions = contact(y), jnp.asarray(events.all_directions, t.dtype)
    due = now.enters(directions) | now.is_pressed(-directions)
    due &= events.changes_state
    for i, reset in enumerate(events.resets):
        # If a reset leaves the crossing as it is, this may be the state after that reset.
        if reset is not None and events.directions[i]:
            later = contact(_reset(reset, system, t, y))
            due = due.at[i].min(~later.enters(directions)[i])
    code = code_unless(_is_inside(events, now), Code.BEYOND_WALL)
    counts, times = jnp.zeros(len(due), jnp.int32), jnp.full(len(due), t)
    state = cast(EventState, start.events)._replace(stop=t, terminal=_next(events, due))
    return start._replace(events=state, impacts=Impacts(counts, times, due, t, jnp.int32(0), code))


def go_on(
    events: StagedEvents,
    stepper: Stepper,
    origin: Modes,
    reached: StepState,
    log: Log,
    limits: Limits,
    arrived: Flag,
) -> tuple[StepState, Log]:
    """Handle the next event at `reached`, if the step from `origin` has `arrived` at its time."""
    none = reached, Points(reached.t, reached.y), jnp.int32(0)

    def handled() -> tuple[StepState, Points, Count]:
        return select(arrived, _handle(events, stepper, origin, reached, limits, arrived), none)

    new, point, which = jax.lax.cond(batch_max(arrived), handled, lambda: none)
    if not events.directions:
        return new, log
    # The event that ends the run is stored even if the log is full.
    index, after = cast(EventState, reached.events).passed, cast(Impacts, new.impacts)
    is_last = (after.counts == events.limits)[which]
    index = jnp.where(is_last, jnp.minimum(index, events.capacity - 1), index)
    is_logged = arrived & (which < len(events.directions))
    t, y = jax.lax.stop_gradient(point)
    log = log.with_event(index, t, y, which, is_logged)
    return new, log.with_origin(index, index + is_logged.astype(index.dtype), point)


def _handle(
    events: StagedEvents,
    stepper: Stepper,
    origin: Modes,
    state: StepState,
    limits: Limits,
    arrived: Flag,
) -> tuple[StepState, Points, Count]:
    """The state after one event, the point at which that occurred, and its index."""
    (system, method, controller), function = stepper, events.function
    ahead, impacts = cast(EventState, state.events), cast(Impacts, state.impacts)
    fixed, origin, h = without_derivative(((function, system), origin, state.h))
    directions, indices = jnp.asarray(events.all_directions, h.dtype), jnp.arange(events.size)

    def series_at(state: StepState) -> Series:
        return Series.at(fixed[1], *jax.lax.stop_gradient(state[:2]), limits)

    # The search has found one event. Any other that arrives at this instant joins it in the queue.
    is_found = (indices == ahead.terminal) & ~impacts.due
    state = onto_zero(*fixed, state, series_at(state), limits, jnp.any(is_found))
    t, before = jax.lax.stop_gradient(state.t), Contact.at(*fixed, series_at(state), h, origin)
    is_recent = jnp.abs(t - impacts.times) <= RESOLVED * before.blur
    arrives = before.is_zero & (before.heading != 0) & (directions * before.heading >= 0)
    due = impacts.due | is_found | (arrives & ~is_recent)
    which = checkpoint_name(_next(events, due), DECISION)

    delay, change = on_surface(function, which, system, state.t, state.y, h, limits, arrived)
    state = moved(system, state, delay, change, limits)
    point, jump = Points(*state[:2]), _jump(events, system, state, which, limits, arrived)
    state = state._replace(y=jump.y, compensation=jnp.zeros_like(jump.y)).with_work(jump.work)
    series, is_own = series_at(state), indices == which
    after = Contact.at(*fixed, series, h, origin)

    # An impact may send the solution through another surface that it touches, as in a corner.
    is_turned = events.is_wall | (events.changes_state & (directions * before.heading <= 0))
    due = (due | (after.enters(directions) & is_turned)) & ~is_own
    # A wall that is only touched gives no impulse, and so is not counted.
    is_counted = is_own & (~events.is_wall | jnp.any(jump.y != point.ys))
    counts = impacts.counts + is_counted.astype(impacts.counts.dtype)
    is_finished = jnp.any(counts >= events.limits)

    # Impacts accumulate if very many share an instant, if the last flight was lost in round-off,
    # or if the next one would be.
    is_instant = jnp.abs(t - impacts.since) <= RESOLVED * before.blur[which]
    repeats = jnp.where(is_instant, impacts.repeats + 1, 0)
    has_returned = is_found & is_recent & (counts > 1) & ~events.is_wall
    stays = comes_to_rest(*fixed, series, directions, before, after, h, which)
    accumulates = ((has_returned | stays) & events.changes_state)[which] | (repeats > _MOST_REPEATS)
    code = code_unless(~accumulates | is_finished, Code.ACCUMULATION)
    code = jnp.where(_is_inside(events, after), code, jnp.int32(Code.BEYOND_WALL))
    # A wall that jumps across zero has no normal there.
    is_smooth = _is_inside(events, before) | ~jnp.asarray(events.is_wall)[which]
    code = jnp.where(is_smooth, code, jnp.int32(Code.NO_REFLECTION))
    code = jnp.where(jump.code == Code.OK, code, jump.code)

    is_zero = after.is_zero | (is_own & (after.value == before.value))
    ahead = EventState(
        sides=jnp.where(is_zero, 0.0, jnp.sign(after.value)),
        passed=ahead.passed + (which < len(events.directions)).astype(ahead.passed.dtype),
        stop=t,
        terminal=_next(events, due),
        stopped=is_finished & ~jnp.any(due) & (code == Code.OK),
    )
    times = jnp.where(before.is_zero | is_zero | is_own, t, impacts.times)
    impacts = Impacts(counts, times, due, t, repeats, code)
    ahead, impacts = checkpoint_name((ahead, impacts), DECISION)
    memory = method.restart(system, within(limits, state.t), state.y, state.memory)
    state = state._replace(memory=memory, events=ahead, impacts=impacts)
    return controller.after_move(state), point, which


def _next(events: StagedEvents, due: Flags) -> Count:
    """The first of the `due` events, or −1. Those that change the state come after the others."""
    ranks = events.changes_state.astype(np.int32)
    first = jnp.argmin(jnp.where(due, ranks, 2)).astype(jnp.int32)
    return jnp.where(jnp.any(due), first, -1)


def _jump(
    events: StagedEvents,
    system: System,
    state: StepState,
    which: Count,
    limits: Limits,
    arrived: Flag,
) -> _Jump:
    t, y, inner = state.t, state.y, within(limits, state.t)

    def unchanged() -> _Jump:
        return _Jump(y, jnp.zeros_like(t), jnp.int32(Code.OK))

    def by_reset(reset: Staged) -> _Jump:
        new = _reset(reset, system, t, y)
        work = system.energies(new, inner)[1] - system.energies(y, inner)[1]
        fault = without_derivative(system).fault(*jax.lax.stop_gradient((new, inner)))
        code = jnp.where(jnp.isfinite(work), fault, jnp.int32(Code.BAD_RESET))
        return select(code == Code.OK, _Jump(new, work, code), unchanged()._replace(code=code))

    def by_wall() -> _Jump:
        found = reflect(system, surface_of(events.function, system, which), state, limits)
        jump = _Jump(found.y, found.work, code_unless(found.exists, Code.NO_REFLECTION))
        return select(found.exists, jump, unchanged()._replace(code=jump.code))

    branches: list[Callable[[], _Jump]] = [unchanged]
    branches += [functools.partial(by_reset, x) for x in events.resets if x is not None]
    branches += [by_wall] if events.walls else []
    numbers = np.minimum(np.cumsum(events.changes_state), len(branches) - 1) * events.changes_state
    return jax.lax.switch(jnp.where(arrived, jnp.asarray(numbers)[which], 0), branches)


def _reset(reset: Staged, system: System, t: Scalar, y: Modes) -> Modes:
    return system.pack(reset(t, system.state_at(y, t)))


def _is_inside(events: StagedEvents, contact: Contact) -> Flag:
    return jnp.all((contact.value >= -RESOLVED * contact.noise) | ~events.is_wall)

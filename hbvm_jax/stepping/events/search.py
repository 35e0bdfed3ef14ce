"""Locate the events within an accepted step.

The dense output only suggests where an event function may change sign. The solver then finds the
root by repeating the step with a shorter length. The event time therefore has the order of the
method, and the state at the event has the conserved energy.

Reference: Shampine and Thompson, "Event location for ordinary differential equations" (2000).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ...methods.step import Count, code_unless, within
from ...results.status import Code
from ...systems.system import Modes, Scalar
from ...tracing.transforms import select
from ..step_state import EventState
from .departure import first_cursors
from .event import StagedEvents
from .log import Log
from .roots import find_arrival
from .samples import Candidate, Cursors, PerFunction, Samples
from .surfaces import Reading, surface_of


class Found(NamedTuple):
    state: EventState
    log: Log
    #: The status code, which is not OK if one of the shorter steps failed.
    code: Count
    iterations: Count
    #: `Impacts.times`, if the run has impacts.
    times: PerFunction | None


class _Scan(NamedTuple):
    found: Found
    cursors: Cursors
    candidate: Candidate


def search(
    events: StagedEvents,
    samples: Samples,
    step_to: Callable[[Scalar], tuple[Modes, Count, Count]],
    state: EventState,
    log: Log,
    watched: Bool[Array, " functions"],
    since: Scalar,
    times: PerFunction | None,
) -> Found:
    """Find the events of the `watched` functions that come after the time `since`.

    `step_to(t)` steps to the time t. It returns the state, the status code and the iteration count.
    """
    system, (_, length, limits) = samples.system, samples.interval[:3]
    terminal, forwards = events.ends_step, jnp.sign(length)

    def next_candidate(cursors: Cursors, state: EventState) -> Candidate:
        def among(group: Bool[np.ndarray, " functions"]) -> Candidate:
            candidate = samples.next_candidate(cursors, watched & group)
            # The dense output may place a zero one sample too late.
            earliest = samples.time(candidate.before - samples.fractions[3])
            in_time = (state.terminal < 0) | ((state.stop - earliest) * forwards >= 0)
            return candidate._replace(exists=candidate.exists & in_time)

        # Events that end the step come first, because no event after them may be recorded.
        first, *rest = (among(group) for group in (terminal, ~terminal) if group.any())
        return select(first.exists, first, rest[0]) if rest else first

    def resolve(scan: _Scan) -> _Scan:
        (state, log, code, iterations, times), cursors, candidate = scan
        i, dip = candidate.function, samples.dip(candidate, cursors)
        side, surface = cursors.sides[i], surface_of(samples.function, system, i)

        def read(fraction: Scalar) -> tuple[Reading, tuple[Scalar, Modes, Count, Count]]:
            t = samples.time(fraction)
            y, code, iterations = step_to(t)
            rates = length, length * system.rate(y, within(limits, t))
            value, slope, noise = Reading.at(surface, t, y, rates, samples.y)
            value += jnp.broadcast_to(samples.offsets, cursors.sides.shape)[i]
            defined = code_unless(~jnp.isnan(value), Code.BAD_SURFACE)
            code = jnp.where(code == Code.OK, defined, code)
            value = jnp.where(code == Code.OK, side * value, jnp.nan)
            return Reading(value, side * slope, noise), (t, y, code, iterations)

        wanted = candidate.exists & (jnp.asarray(events.all_directions, side.dtype)[i] * side <= 0)
        rough = samples.arrival(candidate, cursors, wanted)
        is_clear = rough.point.reading.value > samples.error_at(rough.bottom)[i]
        is_clear &= samples.tick(samples.time(rough.bottom), samples.y, i) == 0
        possible = candidate.exists & (rough.reaches | ~is_clear)
        # At the end of the step, the dense output is exact.
        is_sure = rough.crosses & (rough.bottom == 1)
        blank = samples.time(rough.point.x), samples.y, jnp.int32(Code.OK), jnp.int32(0)
        known = rough._replace(point=rough.point._replace(byproduct=blank), evaluations=blank[3])
        arrival = find_arrival(read, dip, known, descend=possible & ~is_sure, locate=wanted)

        # Two events may tie. A time that XLA computed anew for each use could round both ways.
        t, y, last_code, last_iterations = arrival.point.byproduct
        # Far from its origin, the user's time is coarser than the loop's, and may skip a touch.
        tick = samples.tick(t, y, i)
        value, slope, _ = arrival.point.reading
        is_skipped = possible & arrival.turns & (value * jnp.abs(length) <= tick * jnp.abs(slope))
        arrival = arrival._replace(reaches=arrival.reaches | is_skipped)
        # A continued run repeats the last part of the previous run, whose events are known.
        is_new = (t - since) * forwards > 4 * samples.resolution * jnp.abs(length) + tick
        is_new |= jnp.asarray(events.is_wall)[i]
        in_time = (state.terminal < 0) | ((state.stop - t) * forwards >= 0)
        fires = wanted & arrival.reaches & is_new & in_time & (last_code == Code.OK)
        ends = jnp.asarray(terminal)[i]

        log = log.with_event(state.passed, t, y, i, fires & ~ends)
        stop, which = select(fires & ends, (t, i), (state.stop, state.terminal))
        passed = state.passed + (fires & ~ends).astype(state.passed.dtype)
        state = state._replace(passed=passed, stop=stop, terminal=which)
        if times is not None:
            times = times.at[i].set(jnp.where(fires & ~ends, t, times[i]))
        # Each of the shorter steps is assumed to have cost as many iterations as the last one.
        iterations += last_iterations * arrival.evaluations
        found = Found(state, log, jnp.maximum(code, last_code), iterations, times)
        cursors = samples.with_sides(cursors.past(candidate, arrival))
        return _Scan(found, cursors, next_candidate(cursors, state))

    cursors = first_cursors(samples, jnp.where(events.is_wall, 1.0, state.sides), watched, since)
    found = Found(state, log, jnp.int32(Code.OK), jnp.int32(0), times)
    found, cursors, _ = jax.lax.while_loop(
        lambda scan: scan.candidate.exists,
        resolve,
        _Scan(found, cursors, next_candidate(cursors, state)),
    )
    sides = jnp.where(watched, cursors.sides, state.sides)
    return found._replace(state=found.state._replace(sides=sides))

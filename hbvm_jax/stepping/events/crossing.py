"""Integrate across a surface on which H or its force is not smooth.

A step that reaches beyond the surface has used the wrong force, and it tells only roughly where
the surface is. The solver rejects that step and approaches the surface with shorter ones, until
the remaining distance is a few rounding errors. It then moves the solution across by a Taylor
series, far enough that the user's own test of the side gives the other answer.
"""

import functools
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name

from ...methods.step import Count, Flag, Interval, code_unless, within
from ...results.status import Code
from ...systems.system import Modes, Scalar, System
from ...tracing.staging import Staged
from ...tracing.transforms import (
    DECISION,
    batch_max,
    dots,
    replace,
    scaled_rows,
    select,
    without_derivative,
)
from ..controller import Attempt
from ..step_state import Approach, StepState
from .departure import first_cursors
from .samples import Candidate, Cursors, Samples, linear_zero
from .shift import Meeting, shift
from .surfaces import Limits, Series, moved, quotient, rounding, surface_of, value_at
from .watch import Stepper

# The stage equations of a step across a surface may have no solution. Such a step is shortened by
# this factor and tried again, but only a limited number of times in a row.
_SHORTENING, _MOST_FAILURES = 0.6, 8


class Crossing(NamedTuple):
    exists: Flag
    surface: Count
    #: The time from the start of the step to the crossing.
    delay: Scalar


def no_approach(t: Scalar) -> Approach:
    return Approach(jnp.bool_(False), jnp.zeros_like(t), jnp.int32(-1), jnp.int32(0))


def refuse_crossing(
    surfaces: Staged,
    stepper: Stepper,
    start: StepState,
    interval: Interval,
    end: Scalar,
    attempt: Attempt,
    active: Flag,
) -> tuple[Attempt, Crossing]:
    """Reject `attempt` if it crosses a surface, or if a surface may be why it did not converge."""
    samples = Samples(surfaces, *stepper[:2], start, interval, attempt.step, end)
    solved, failures = attempt.step.code == Code.OK, cast(Approach, start.approach).failures
    diverged = active & (attempt.code == Code.NOT_CONVERGED)
    retry = diverged & (failures < _MOST_FAILURES)
    stalled = (diverged & ~retry) | (active & ~solved & (attempt.code == Code.STEP_UNDERFLOW))
    signed = _with_exits(samples)
    found = _first_zero(signed, active & solved)
    surface, fraction = jax.lax.cond(
        batch_max(stalled),
        lambda: select(stalled, _zero_on_tangent(signed), found),
        lambda: found,
    )
    crossing = Crossing(surface >= 0, surface, fraction * samples.interval.length)
    crossing = checkpoint_name(crossing, DECISION)
    limit = jax.lax.stop_gradient(start.t + _SHORTENING * interval.length)
    approach = Approach(retry, limit, jnp.int32(-1), jnp.where(retry, failures + 1, 0))

    undefined = active & attempt.accepted & jnp.any(jnp.isnan(samples.values[-1]))
    rejected = crossing.exists | retry | undefined
    reached = select(rejected, start, attempt.state)._replace(approach=approach)
    code = jnp.where(rejected, code_unless(~undefined, Code.BAD_SURFACE), attempt.code)
    return Attempt(reached, attempt.accepted & ~rejected, code, attempt.step), crossing


def close_in(
    surfaces: Staged,
    stepper: Stepper,
    start: StepState,
    interval: Interval,
    attempt: Attempt,
    crossing: Crossing,
    at_limit: Flag,
) -> Attempt:
    """Aim the next step at the surface ahead, or pass the surface if it is close enough.

    This acts after a step that crossed a surface, and after a step that was aimed at one.
    """
    system, method, controller = stepper
    reached, limits = attempt.state, interval.limits
    surface = jnp.where(crossing.exists, crossing.surface, cast(Approach, start.approach).surface)
    active = crossing.exists | (at_limit & attempt.accepted & (surface >= 0))

    def aim_or_pass() -> tuple[StepState, Count]:
        series, forwards = Series.at(system, reached.t, reached.y, limits), jnp.sign(reached.h)
        fixed = without_derivative((surfaces, system, series))
        g = surface_of(*fixed[:2], surface)
        delay, margin = fixed[2].delay_to(g), fixed[2].margin(g, jax.lax.stop_gradient(reached.h))
        remaining = jax.lax.stop_gradient(
            jnp.where(crossing.exists, crossing.delay, delay) * forwards
        )
        ahead = active & (remaining >= -margin) & (remaining <= jnp.abs(reached.h))
        passes = checkpoint_name(ahead & (remaining <= 3 * margin), DECISION)
        limit = jax.lax.stop_gradient(reached.t + forwards * (remaining - margin))
        aimed = checkpoint_name(Approach(ahead & ~passes, limit, surface, jnp.int32(0)), DECISION)

        rest = forwards * jnp.clip(
            jnp.where(delay == 0, remaining, delay * forwards), 0, 3 * margin
        )
        delay = rest + shift(Meeting(surfaces, surface, system, series, reached.h, passes))
        beyond = forwards * margin
        onward, leaves = _leave(*fixed, surface, rest, beyond, limits)
        far = moved(system, reached, delay + beyond, series.change(delay) + onward, limits)
        memory = method.restart(system, within(limits, far.t), far.y, far.memory)
        new = select(passes, controller.after_move(far._replace(memory=memory)), reached)
        new = new._replace(approach=select(active, aimed, reached.approach))
        code = jnp.maximum(attempt.code, code_unless(leaves | ~passes, Code.BAD_SURFACE))
        return new, code

    new, code = jax.lax.cond(batch_max(active), aim_or_pass, lambda: (reached, attempt.code))
    return attempt._replace(state=new, code=code)


def _with_exits(samples: Samples) -> Samples:
    """Make a function change sign at the edge of a region in which it is zero, as max(q, 0) is."""
    function, system, t, y = samples.function, samples.system, samples.interval.start, samples.y
    is_flat = rounding(lambda y: value_at(function, system, t, y), y, jnp.ones_like(y)) == 0
    is_inside = is_flat & (samples.values[0] == 0)

    def signed(values: jax.Array) -> jax.Array:
        steps = jnp.where(values == 0, 1, -1).astype(values.dtype)
        return jnp.where(jnp.broadcast_to(is_inside, values.shape), steps, values)

    return replace(samples, function=lambda *x: signed(function(*x)), values=signed(samples.values))


def _first_zero(samples: Samples, active: Flag) -> tuple[Count, Scalar]:
    """The index of the function that reaches zero first, or −1, and the fraction of the step."""
    # A solution that rests on a surface crosses it only by round-off.
    watched = active & (jnp.max(jnp.abs(samples.values), axis=0) > samples.zero_band)
    cursors = first_cursors(samples, jnp.sign(samples.values[0]), watched, samples.interval.start)
    Carry = tuple[Candidate, Cursors, Count, Scalar]

    def may_be_earlier(carry: Carry) -> Flag:
        candidate, _, _, earliest = carry
        return candidate.exists & (candidate.before < earliest)

    def examine(carry: Carry) -> Carry:
        candidate, cursors, which, earliest = carry
        arrival = samples.arrival(candidate, cursors, candidate.exists)
        zero = jnp.where(arrival.is_late, arrival.guesses[1].x, arrival.bottom)
        is_first = arrival.reaches & (zero < earliest)
        best = select(is_first, (candidate.function, zero), (which, earliest))
        cursors = cursors.past(candidate, arrival)
        return samples.next_candidate(cursors, watched), cursors, *best

    none = jnp.int32(-1), jnp.full_like(samples.resolution, 2)
    start = samples.next_candidate(cursors, watched), cursors, *none
    return jax.lax.while_loop(may_be_earlier, examine, start)[2:]


def _zero_on_tangent(samples: Samples) -> tuple[Count, Scalar]:
    """The first zero along y + h·y′, for a step whose stage equations have no solution.

    If the flow is much slower beyond a surface, or turns back there, no step across it has one.
    """
    system, interval, before = samples.system, samples.interval, samples.values[0]
    y = samples.y + interval.length * system.rate(samples.y, interval.time(0.0))
    after = value_at(samples.function, system, samples.end, y)
    before, after = jnp.abs(before), jnp.sign(before) * after
    reaches = (before > 0) & (after <= 0)
    fractions = jnp.where(reaches, linear_zero(before, after), 2.0)
    first = jnp.argmin(fractions).astype(jnp.int32)
    return jnp.where(reaches[first], first, -1), fractions[first]


def _speeds(surfaces: Staged, system: System, t: Scalar, y: Modes, rate: Modes) -> jax.Array:
    """The time derivative of each surface's function, when y changes at this `rate`."""
    values = functools.partial(value_at, surfaces, system)
    return jax.jvp(values, (t, y), (jnp.ones_like(t), rate))[1]


def _leave(
    surfaces: Staged,
    system: System,
    series: Series,
    surface: Count,
    delay: Scalar,
    beyond: Scalar,
    limits: Limits,
) -> tuple[Modes, Flag]:
    """The change of y in the time `beyond` after the crossing, and whether y leaves the surface.

    It does not leave if the flow on the far side points back towards the surface.
    """
    t, y = series.t + delay + beyond, series.y + series.change(delay + beyond)
    # Another surface that is met at the same time must be passed on its own, or the derivative
    # would miss it. The solution is therefore kept a few rounding errors short of that surface.
    near = _speeds(surfaces, system, t, y, series.rate)
    sides = jnp.sign(value_at(surfaces, system, series.t, series.y))
    values = value_at(surfaces, system, t, y)
    normals = jnp.nan_to_num(jax.jacrev(lambda y: value_at(surfaces, system, t, y))(y))
    # Each function is scaled by its largest derivative, so that no square overflows or vanishes.
    sizes = jnp.max(jnp.abs(normals), range(1, normals.ndim))
    scales = quotient(jnp.ones_like(sizes), sizes, 0.0)
    normals = scaled_rows(scales, normals)
    own, lengths = normals[surface][None], dots(normals, normals)
    along = dots(normals, own) / jnp.maximum(lengths[surface], 0.5)
    across = normals - scaled_rows(along, own)
    squares = dots(across, across)
    short = scales * jnp.maximum(jnp.abs(near * beyond) - sides * values, 0.0)
    tied = (squares > 1e-4 * lengths) & (sides * jnp.sign(near) * beyond < 0)
    amounts = jnp.where(tied, sides * short / jnp.where(tied, squares, 1.0), 0.0)
    back = jnp.sum(scaled_rows(amounts, across), axis=0)

    rate = system.rate(y + back, jax.lax.stop_gradient(within(limits, t)))
    far = _speeds(surfaces, system, t, y, rate)
    return back + beyond * rate, ~(jnp.sign(near[surface]) * far[surface] < 0)

"""Find the zeros of functions g(t, state) on the dense output of one step.

Each function is sampled along the step's polynomial, and multiplied by its "side", the sign that
it had last. Between two minima of that product there is at most one sign change. So a bracket ends
at each minimum that is negative or close to zero, and at the end of the step. This finds two zeros
however close together they are, provided that the samples show the dip between them.

Positions within the step are given as fractions of its length, from 0 to 1.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...methods.legendre import integrals, mix
from ...methods.method import Method
from ...methods.step import Count, Flag, Interval, Step
from ...systems.fields.field import FieldSystem
from ...systems.system import Modes, Scalar, System, Values
from ...tracing.staging import Staged
from ...tracing.transforms import epsilon, replace, select, without_derivative
from ..step_state import StepState
from .roots import Arrival, Dip, Guess, find_arrival
from .surfaces import MARGIN, FromOrigin, Reading, rounding, surface_of, value_at

PerFunction = Float[Array, " functions"]

# A sample this close to each end of the step gives the slope there. That reveals a minimum in the
# first or the last interval between samples.
_BESIDE_END = 2**-11
# A dip is searched if it comes within this many differences between samples of zero. That is enough
# for a cusp such as that of ∛|q|.
_REACH = 4
_SAMPLES_PER_TURN = 4


class Cursors(NamedTuple):
    """How far each function has been searched."""

    #: The sign of each function there, or 0 if it is at zero.
    sides: PerFunction
    #: The first sample that may still be a candidate, and the fraction that has been searched.
    upcoming: Int[Array, " functions"]
    covered: PerFunction
    #: Whether the function is known to dip before that sample, though the samples may not show it.
    returning: Bool[Array, " functions"]

    def past(self, candidate: "Candidate", arrival: Arrival) -> "Cursors":
        factor = jnp.where(arrival.crosses, -1.0, jnp.where(arrival.reaches, 0.0, 1.0))
        i, index = candidate.function, candidate.minimum + 1
        new = Cursors(factor * self.sides[i], index, arrival.bottom, jnp.bool_(False))
        return jax.tree.map(lambda old, entry: old.at[i].set(entry), self, new)


class Candidate(NamedTuple):
    """A minimum among the samples of one function, before which the function may have a zero."""

    exists: Flag
    function: Count
    #: The index of the sample at the minimum.
    minimum: Count
    #: The last sample before the zero, and a guess at the zero.
    before: Scalar
    guess: Scalar


class Samples(eqx.Module):
    function: Staged
    system: System
    interval: Interval
    end: Scalar
    #: The state at the start, its values, and h times the Legendre coefficients of their rate.
    y: Modes
    origin: Values
    changes: Float[Array, "rows ..."]
    fractions: Float[Array, " samples"]
    values: Float[Array, "samples functions"]
    #: Estimates of the error in each function, from the polynomial and from round-off.
    error: PerFunction
    noise: PerFunction
    #: What has been added to each function.
    offsets: PerFunction | float

    def __init__(
        self,
        function: Staged,
        system: System,
        method: Method,
        start: StepState,
        interval: Interval,
        step: Step,
        end: Scalar,
    ) -> None:
        given = function, system, method, start, interval, step, end
        function, system, method, start, interval, step, end = without_derivative(given)
        self.function, self.system, self.interval = function, system, interval
        self.end, self.y, self.offsets = end, start.y, 0.0
        changes = method.dense_output(system, interval, start.y, step)
        last = start.after(step, interval.length, end).y
        rows = system.to_values(jnp.concatenate([jnp.stack([start.y, last]), changes]))
        self.origin, self.changes = rows[0], rows[2:]

        cells = len(changes) * (2 if isinstance(system, FieldSystem) else 4)
        inner = np.arange(1, cells) / cells
        self.fractions = jnp.asarray([0, _BESIDE_END, *inner, 1 - _BESIDE_END, 1], end.dtype)
        weights = jax.vmap(lambda c: integrals(c, len(changes)))(self.fractions[:-1])
        # An extra sample at the midpoint perturbs the last Legendre term, to estimate the error.
        middle = cells // 2 + 1
        weights = jnp.vstack([weights, weights[middle].at[-1].add(0.5 / len(changes))])
        states = jnp.concatenate([rows[:1] + mix(weights, self.changes), rows[1:2]])
        times = interval.start + interval.length * jnp.append(self.fractions[:-1], 0.5)
        values = jax.vmap(self.evaluate)(jnp.append(times, end), states)
        self.values = jnp.concatenate([values[:-2], values[-1:]])
        self.error = jnp.nan_to_num(jnp.abs(values[-2] - values[middle]))
        self.noise = rounding(lambda y: value_at(function, system, start.t, y), start.y, start.y)

    @property
    def resolution(self) -> Scalar:
        """The rounding error of the time, as a fraction of the step."""
        t, h = jnp.abs(self.interval.start), jnp.abs(self.interval.length)
        return epsilon() * (1 + t / jnp.where(h > 0, h, 1.0))

    @property
    def instant(self) -> Scalar:
        """The fraction of the step within which two zeros cannot be told apart."""
        return 2 * MARGIN * self.resolution

    @property
    def zero_band(self) -> PerFunction:
        """The magnitude below which the sign of each function may be due to round-off."""
        return 2 * MARGIN * self.noise

    @property
    def state_error(self) -> Values:
        """An estimate of the error of the dense output, from its last Legendre term."""
        return self.changes[-1] / (2 * len(self.changes))

    def time(self, fraction: Scalar) -> Scalar:
        start, length = self.interval[:2]
        return jnp.where(fraction == 1, self.end, start + length * fraction)

    def tick(self, t: Scalar, y: Modes, which: Count) -> Scalar:
        """The rounding error that an origin adds to the time, if function `which` depends on t."""
        if not isinstance(self.function, FromOrigin):
            return jnp.zeros_like(t)
        surface = surface_of(self.function, self.system, which)
        _, slope = jax.jvp(lambda t: surface(t, y), (t,), (jnp.ones_like(t),))
        return jnp.where(jnp.abs(slope) > 0, epsilon() * jnp.abs(self.function.origin), 0.0)

    def state(self, fraction: Scalar) -> Values:
        return self.origin + mix(integrals(fraction, len(self.changes))[None], self.changes)[0]

    def state_and_rate(self, fraction: Scalar) -> tuple[Values, Values]:
        return jax.jvp(self.state, (fraction,), (jnp.ones_like(fraction),))

    def evaluate(self, t: Scalar, values: Values) -> PerFunction:
        return self.function(t, self.system.state_from_values(values, t)) + self.offsets

    def raised(self, chosen: Bool[np.ndarray, " functions"]) -> "Samples":
        """Raise the `chosen` functions by their round-off, if that makes them start above zero."""
        first = self.values[0]
        least = self.zero_band + 4 * epsilon() * jnp.abs(first) + jnp.finfo(first.dtype).tiny ** 0.5
        offsets = jnp.where(chosen, jnp.maximum(least - first, 0.0), 0.0)
        return replace(self, offsets=offsets, values=self.values + offsets[None])

    def oscillate(self) -> Bool[Array, " functions"]:
        """Whether each function turns so often near zero that the samples may miss a dip."""
        rises = jnp.diff(self.values, axis=0)
        signs = jnp.where(jnp.abs(rises) > self.zero_band[None], jnp.sign(rises), 0.0)
        turns = jnp.sum(signs[1:] * signs[:-1] < 0, axis=0)
        is_near = jnp.min(jnp.abs(self.values), 0) <= _REACH * jnp.max(jnp.abs(rises), 0)
        return is_near & (turns * _SAMPLES_PER_TURN > len(rises))

    def error_at(self, fraction: Scalar) -> PerFunction:
        """The error of the dense output in each function, which is larger where that is steeper."""
        state = self.state(fraction)
        states = jnp.stack([state, state + self.state_error])
        values = jax.vmap(self.evaluate, (None, 0))(self.time(fraction), states)
        return jnp.fmax(self.error, jnp.abs(values[1] - values[0]))

    def with_sides(self, cursors: Cursors) -> Cursors:
        """Move the cursor of each function at zero to its next sample that is clearly not zero."""
        bulge = jnp.minimum(8 * self.fractions * (1 - self.fractions), 1.0)
        clear = jnp.abs(self.values) > self.zero_band[None] + bulge[:, None] * self.error[None]
        clear &= self.fractions[:, None] > cursors.covered[None] + self.instant
        first = jnp.argmax(clear, axis=0).astype(jnp.int32)
        signs = jnp.take_along_axis(jnp.where(clear, jnp.sign(self.values), 0), first[None], 0)[0]
        index = jnp.maximum(first + 1, cursors.upcoming)
        moved = Cursors(signs, index, self.fractions[first], cursors.returning)
        return select((cursors.sides == 0) & (signs != 0), moved, cursors)

    def next_candidate(self, cursors: Cursors, watched: Bool[Array, " functions"]) -> Candidate:
        """The earliest candidate of the `watched` functions that are not at zero."""
        heights, count = cursors.sides[None] * self.values, len(self.values)
        rises = jnp.diff(heights, axis=0)
        steps = jnp.abs(rises)
        reach = _REACH * jnp.nanmax(steps, axis=0) + self.error
        inner = (rises[:-1] < 0) & (rises[1:] >= 0) & (heights[1:-1] <= reach[None])
        at_start = (rises[:1] >= 0) & (heights[:1] <= _REACH * steps[:1])
        at_end = heights[-1:] <= _REACH * jnp.maximum(-rises[-1:], 0)
        index = jnp.arange(count, dtype=jnp.int32)[:, None]
        dips = jnp.concatenate([at_start, inner, at_end]) | cursors.returning[None]
        ahead = (index >= cursors.upcoming[None]) & (watched & (cursors.sides != 0))[None]
        minimum, beyond = (
            jnp.min(jnp.where(ahead & marked, index, count), axis=0)
            for marked in (dips, heights <= 0)
        )
        first = jnp.where(minimum < count, jnp.minimum(minimum, beyond), count)
        # If two functions change sign between the same samples, linear interpolation orders them.
        around = jnp.clip(jnp.stack([first - 1, first]), 0, count - 1)
        share = linear_zero(*jnp.take_along_axis(heights, around, 0))
        i = jnp.argmin(first.astype(heights.dtype) + share).astype(jnp.int32)
        lower, upper = self.fractions[around[:, i]]
        guess = jnp.where(cursors.returning[i], 0.0, lower + share[i] * (upper - lower))
        return Candidate(jnp.min(first) < count, i, minimum[i], lower, guess)

    def dip(self, candidate: Candidate, cursors: Cursors) -> Dip:
        _, i, j, _, _ = candidate
        around = jnp.clip(j + jnp.arange(-1, 2, dtype=j.dtype), 0, len(self.values) - 1)
        start, heights = cursors.covered[i], cursors.sides[i] * self.values[around, i]
        xs = jnp.maximum(self.fractions[around], start)
        heights = jnp.where(cursors.returning[i], jnp.inf, heights)
        return Dip(start, xs, heights, self.error[i], self.resolution)

    def arrival(self, candidate: Candidate, cursors: Cursors, locate: Flag) -> Arrival:
        """Search the candidate's dip on the dense output."""
        i, dip = candidate.function, self.dip(candidate, cursors)

        def height(t: Scalar, values: Values) -> Scalar:
            return cursors.sides[i] * self.evaluate(t, values)[i]

        def read(fraction: Scalar) -> tuple[Reading, None]:
            values, rate = self.state_and_rate(fraction)
            rates = self.interval.length, rate
            return Reading.at(height, self.time(fraction), values, rates, self.origin), None

        zero = jnp.zeros_like(dip.start)
        known = Arrival.unknown((Guess(dip.xs[1], zero), Guess(candidate.guess, zero - 1)), None)
        return find_arrival(
            read, dip, known, descend=candidate.exists, locate=locate, from_before=True
        )


def linear_zero(before: Array, after: Array) -> Array:
    """The fraction of the way from `before` to `after` at which a straight line reaches zero."""
    falls = (before > 0) & (before > after)
    return jnp.clip(jnp.nan_to_num(before / jnp.where(falls, before - after, jnp.inf)), 0, 0.999)

"""The loop that drives an iteration to round-off, and its stopping rule.

A fixed tolerance would leave an error of the same sign in every step, and the energy would drift.
So the loop stops when the next update is predicted to be far below round-off, or when the updates
have stopped shrinking at the level of round-off or of the noise in the force. All tests are
relative. Compare Hairer, McLachlan and Razakarivony, Achieving Brouwer's law with implicit
Runge-Kutta methods, BIT 48 (2008).
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...results.status import Code
from ...tracing.transforms import epsilon, largest, times
from ..legendre import Rows
from ..step import Count, code_unless
from .anderson import History, accelerated

# The iteration stops at these relative updates, in units of the machine epsilon.
_TARGET = 2**-12  # for the predicted update
_ROUND_OFF = 1  # for the update of a field
_ROUND_OFF_COMPONENT = 1 / 8  # for the update of an ODE, where stiff forces magnify the error
_NOISE = 8  # an update this small that does not shrink is noise
_FLOOR = 1024  # and so is one this small, after _PATIENCE iterations without progress
_PATIENCE = 8
# The limits for a field that is far smaller than another are this many times its own round-off.
# They would be out of reach otherwise, since the larger one may pass its round-off on.
_SMALL_FIELD = 1024

# Cancellation in the force may explain a relative update up to these: overall, and in a component.
_FORCE_NOISE, _FORCE_NOISE_COMPONENT = 1e-6, 1e-3
# An update of this share of the unknown itself is no noise where the force may jump.
_JUMP = 1 / 8


class Norm(NamedTuple):
    """A norm that compares an update δ of x, as `unit`·|δ|, with `base` + `unit`·|x|."""

    base: Float[Array, "..."] | float
    unit: Float[Array, ""] | float
    #: Whether each component has its own scale. Modes do not, since transforms mix their round-off.
    componentwise: bool
    #: Whether each update evaluates the force anew, and so has its noise.
    noisy: bool = False
    #: Whether the force may jump, so that the updates can alternate between the sides of a surface.
    may_jump: bool = False
    #: A weight for each mode, if the modes differ in their round-off.
    weights: Float[Array, "..."] | None = None
    #: A relative error at which to stop, well short of round-off.
    tolerance: Float[Array, ""] | float = 0.0
    #: A factor that tightens the limits on the last update and on the predicted one.
    share: Float[Array, ""] | float = 1.0
    #: The largest mode of each field, if there are several.
    peaks: Callable[[Rows], Float[Array, "..."]] | None = None

    def weighted(self, rows: Rows) -> Rows:
        return rows if self.weights is None else times(self.weights, rows)

    def measure(self, change: Rows, value: Rows) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
        if self.componentwise:
            # Unrolled, the maximum over rows is vectorised; a reduction is not.
            change, value = (
                self.weighted(functools.reduce(jnp.maximum, jnp.unstack(jnp.abs(x))))
                for x in (change, value)
            )
        elif self.peaks is None:
            change, value = largest(self.weighted(change), self.weighted(value))
        else:
            change, value = (jnp.max(self.peaks(self.weighted(x)), 0) for x in (change, value))
            size = self.base + self.unit * value
            return self.unit * change, jnp.minimum(_SMALL_FIELD * size, jnp.max(size))
        return self.unit * change, self.base + self.unit * value


class Root(NamedTuple):
    value: Rows
    #: The second result of the last call of `update`.
    byproduct: Any
    code: Count
    iterations: Count


class _Progress(NamedTuple):
    """The statistics of the loop. They travel as one array, since each array costs a kernel."""

    count: Any = 0.0
    #: The last relative update, and its ratio to the one before.
    update: Any = 1.0
    rate: Any = 1.0
    #: The next update, if it falls by the worse of the last two ratios.
    predicted: Any = 1.0
    #: The smallest updates so far, relative to each component and to the largest component.
    best_own: Any = 4.0
    best_overall: Any = 4.0
    #: The last update, relative to the largest component.
    overall: Any = 1.0
    #: The number of iterations since the last new smallest update.
    stalled: Any = 0.0


_State = tuple[Rows, Any, History | None, Float[Array, "..."], Float[Array, " 8"]]


def converge(
    update: Callable[[Rows, Any], tuple[Rows, Any]],
    guess: Rows,
    byproduct: Any,
    norm: Norm,
    max_iterations: int,
    *,
    impatient: bool,
    accelerate: bool,
) -> Root:
    """Repeat x ← x + update(x). If `impatient`, give up as soon as it stops making progress.

    `update` returns a byproduct besides the change, and is given the last one.
    """

    def unfinished(state: _State) -> Bool[Array, ""]:
        progress = _Progress(*state[-1])
        active = jnp.isfinite(progress.update) & (progress.count < max_iterations)
        if impatient:
            active &= (progress.stalled < 3) | (progress.best_overall <= _FLOOR * epsilon())
        return active & ~_has_converged(progress, norm, max_iterations)

    def iterate(state: _State) -> _State:
        value, byproduct, history, last_size, progress = state
        change, byproduct = update(value, byproduct)
        value += change
        if history is not None:
            count = _Progress(*progress).count
            value, history = accelerated(history, count, value, norm.weighted(change))
        change, size = norm.measure(change, value)
        assessed = _assess(_Progress(*progress), norm, change, size, last_size)
        return value, byproduct, history, size, jnp.stack(assessed)

    size = jnp.zeros_like(jax.eval_shape(norm.measure, guess, guess)[1])
    history = History.empty(guess) if accelerate else None
    start = guess, byproduct, history, size, jnp.array(_Progress(), guess.dtype)
    value, byproduct, *_, progress = jax.lax.while_loop(unfinished, iterate, start)
    end = _Progress(*progress)
    # Overflow in the first iteration is due to the input. In a later one it means divergence.
    bad_input = (end.count == 1) & ~jnp.isfinite(end.update)
    failure = jnp.where(bad_input, jnp.int32(Code.NOT_FINITE), jnp.int32(Code.NOT_CONVERGED))
    return Root(
        value,
        byproduct,
        code_unless(_has_converged(end, norm, max_iterations), failure),
        end.count.astype(jnp.int32),
    )


def _assess(
    last: _Progress,
    norm: Norm,
    change: Float[Array, "..."],
    size: Float[Array, "..."],
    last_size: Float[Array, "..."],
) -> _Progress:
    tiny = jnp.finfo(change.dtype).tiny
    # A size that has overflowed must not make the update look small.
    own = jnp.max(jnp.where(jnp.isfinite(size), change / jnp.maximum(size, tiny), jnp.inf))
    overall = jnp.max(change) / jnp.maximum(jnp.max(size), tiny)
    rate = jnp.where(last.count == 0, 1.0, own / jnp.maximum(last.update, tiny))
    better_own, better_overall = own < 0.9 * last.best_own, overall < 0.9 * last.best_overall
    # A small component that is diverging must not pass for noise beside the large ones.
    growing = jnp.any(size > 1.25 * last_size) & (overall <= _FLOOR * epsilon())
    is_unsettled = better_own | better_overall | growing
    if norm.may_jump:
        jumps = change > _JUMP * (size - norm.base) + _FLOOR * epsilon() * size
        is_unsettled |= jnp.any(jumps) & (overall <= _FORCE_NOISE)
    return _Progress(
        last.count + 1,
        own,
        rate,
        own * jnp.maximum(rate, last.rate),
        jnp.where(better_own, own, last.best_own),
        jnp.where(better_overall, overall, last.best_overall),
        overall,
        jnp.where(is_unsettled, 0.0, last.stalled + 1),
    )


def _has_converged(progress: _Progress, norm: Norm, max_iterations: int) -> Bool[Array, ""]:
    eps, round_off = epsilon(), _ROUND_OFF_COMPONENT if norm.componentwise else _ROUND_OFF
    return (
        (progress.predicted <= _TARGET * eps * norm.share + norm.tolerance)
        | (progress.update <= round_off * eps * norm.share)
        | ((progress.stalled >= 1) & (progress.update <= _NOISE * eps))
        | ((progress.stalled >= _PATIENCE) & (progress.overall <= _FLOOR * eps))
        | (norm.noisy and _is_at_noise(progress, max_iterations))
    ) & jnp.isfinite(progress.update)


def _is_at_noise(progress: _Progress, max_iterations: int) -> Bool[Array, ""]:
    """Whether the updates have long fluctuated about one level, which is the noise of the force."""
    # The smallest update may be small by chance. So the allowed level rises with time, but more
    # slowly than the updates of a diverging iteration do.
    level = (progress.stalled / 4) ** 2 * progress.best_overall
    return (
        (progress.stalled >= max(_PATIENCE, max_iterations / 8))
        & (progress.overall <= jnp.minimum(level, _FORCE_NOISE))
        & (progress.update <= _FORCE_NOISE_COMPONENT)
        & (progress.rate >= 1)
    )

"""The one loop that drives an iteration to round-off, and its stopping rule.

A fixed tolerance would leave an error of one sign in every step, and so a drift in the energy.
The loop stops when the next update is predicted to be far below round-off, or when the updates
have stopped shrinking at the level of round-off. Every test is relative.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..support.status import Code
from ..support.transforms import epsilon
from .method import Count, code_unless
from .stages import Rows

# In units of the machine epsilon.
_TARGET = 1 / 64  # for the predicted update
_ROUND_OFF = 8  # an update this small that does not shrink is noise
_FLOOR = 1024  # and so is one this small, after _PATIENCE iterations without progress
_PATIENCE = 8


class Gauge(NamedTuple):
    """Measures an update δ to x as `unit`·|δ| against `base` + `unit`·|x|."""

    base: Float[Array, "..."] | float
    unit: Float[Array, ""] | float
    #: Whether each component has a scale of its own. A transform mixes the round-off of them all.
    componentwise: bool

    def extent(self, rows: Rows) -> Float[Array, "..."]:
        return self.unit * jnp.max(jnp.abs(rows), axis=0 if self.componentwise else None)


class Root(NamedTuple):
    value: Rows
    #: What the last evaluation of the update returned beside it.
    byproduct: Any
    code: Count
    iterations: Count


class _Progress(NamedTuple):
    #: The last relative update, and its ratio to the one before.
    update: Float[Array, ""]
    rate: Float[Array, ""]
    #: The smallest updates so far: against each component's own size, and against the largest.
    best_own: Float[Array, ""]
    best_overall: Float[Array, ""]
    peak: Float[Array, "..."]
    idle: Count
    converged: Bool[Array, ""]


def converge(
    update: Callable[[Rows], tuple[Rows, Any]],
    guess: Rows,
    byproduct: Any,
    gauge: Gauge,
    max_iterations: int,
    *,
    impatient: bool = False,
) -> Root:
    """Repeat x ← x + update(x). If `impatient`, give up as soon as it stops making progress."""

    def unfinished(state: tuple[Rows, Any, Count, _Progress]) -> Bool[Array, ""]:
        *_, count, progress = state
        going = ~progress.converged & jnp.isfinite(progress.update) & (count < max_iterations)
        if impatient:
            going &= (progress.idle < 3) | (progress.best_overall <= _FLOOR * epsilon())
        return going

    def iterate(state: tuple[Rows, Any, Count, _Progress]) -> tuple[Rows, Any, Count, _Progress]:
        value, _, count, progress = state
        change, byproduct = update(value)
        value += change
        size = gauge.base + gauge.extent(value)
        return value, byproduct, count + 1, _assess(progress, gauge.extent(change), size, count)

    one, zero = jnp.ones((), guess.dtype), jnp.int32(0)
    peak = gauge.base + gauge.extent(guess)
    start = _Progress(one, one, 4 * one, 4 * one, peak, zero, jnp.bool_(False))
    value, byproduct, count, end = jax.lax.while_loop(
        unfinished, iterate, (guess, byproduct, zero, start)
    )
    # Overflow in a later iteration is divergence; in the first, the input was at fault.
    bad_input = (count == 1) & ~jnp.isfinite(end.update)
    failure = jnp.where(bad_input, jnp.int32(Code.NOT_FINITE), jnp.int32(Code.NOT_CONVERGED))
    return Root(value, byproduct, code_unless(end.converged, failure), count)


def _assess(
    last: _Progress, change: Float[Array, "..."], size: Float[Array, "..."], count: Count
) -> _Progress:
    tiny, eps = jnp.finfo(change.dtype).tiny, epsilon()
    own = jnp.max(change / jnp.maximum(size, tiny))
    overall = jnp.max(change) / jnp.maximum(jnp.max(size), tiny)
    rate = jnp.where(count == 0, 1.0, own / jnp.maximum(last.update, tiny))
    better_own, better_overall = own < 0.9 * last.best_own, overall < 0.9 * last.best_overall
    idle = jnp.where(better_own | better_overall, 0, last.idle + 1)
    # A small component that is diverging must not pass for noise beside the large ones.
    growing = jnp.any(size > 2 * last.peak)
    idle = jnp.where(growing & (overall <= _FLOOR * eps), 0, idle)
    predicted = own * jnp.minimum(jnp.maximum(rate, last.rate), 1.0)
    converged = (
        (predicted <= _TARGET * eps)
        | ((idle >= 1) & (own <= _ROUND_OFF * eps))
        | ((idle >= _PATIENCE) & (overall <= _FLOOR * eps))
    )
    return _Progress(
        own,
        rate,
        jnp.where(better_own, own, last.best_own),
        jnp.where(better_overall, overall, last.best_overall),
        jnp.where(growing, jnp.maximum(size, last.peak), last.peak),
        idle,
        converged & jnp.all(jnp.isfinite(size)),
    )

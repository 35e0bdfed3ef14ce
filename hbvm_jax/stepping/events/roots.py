"""A zero and a minimum of a function of one variable, each within a bracket.

Each value of the function may cost a whole step, and the loops must cost nothing for the members of
a batch that are not `active`. So they are written here, and start from a known slope.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ...methods.method import Count, Flag
from ...systems.system import Scalar
from ...tracing.transforms import epsilon, select

# From then on every other point is a bisection, which halves the bracket whatever the function is.
_SECANT_STEPS = 8
_MOST_VALUES = 128


class Search(NamedTuple):
    """The function is positive at `near`, and not at `far`."""

    near: Scalar
    far: Scalar
    #: Where to evaluate next, and the slope to assume there.
    guess: Scalar
    slope: Scalar


class Zero(NamedTuple):
    search: Search
    #: The last point, and what the function returned there.
    point: Scalar
    value: Scalar
    byproduct: Any
    #: The value at the far end of the first bracket.
    far_value: Scalar
    evaluations: Count
    going: Flag


def find_zero(
    function: Callable[[Scalar], tuple[Scalar, Any]],
    search: Search,
    far_value: Scalar,
    byproduct: Any,
    *,
    resolution: Scalar,
    noise: Scalar,
    active: Flag,
    verify: Flag | bool = False,
) -> Zero:
    """The secant method, kept within the bracket by bisection.

    With `verify`, `far_value` is first computed anew. There is no zero if it is positive, and none
    is sought unless `active`.
    """

    def refine(zero: Zero) -> Zero:
        (near, far, guess, slope), verifying = zero.search, zero.evaluations < 0
        x = jnp.where(verifying, far, guess)
        value, byproduct = function(x)
        near, far = jnp.where(value > 0, x, near), jnp.where(value > 0, far, x)
        secant = (value - zero.value) / jnp.where(x == zero.point, 1.0, x - zero.point)
        slope = jnp.where(zero.evaluations > 0, secant, slope)
        change = -value / jnp.where(slope == 0, -epsilon(), slope)
        inside = (near < x + change) & (x + change < far)
        trusted = inside & ((zero.evaluations < _SECANT_STEPS) | (zero.evaluations % 2 == 0))
        following = Search(near, far, jnp.where(trusted, x + change, (near + far) / 2), slope)
        going = (
            (jnp.abs(value) > noise)
            & (jnp.minimum(far - near, jnp.abs(change)) > resolution)
            & (zero.evaluations < _MOST_VALUES)
        )
        kept = zero.search, value, active & (value <= 0)
        search, far_value, going = select(verifying, kept, (following, zero.far_value, going))
        return Zero(search, x, value, byproduct, far_value, zero.evaluations + 1, going)

    count = -jnp.asarray(verify, jnp.int32)
    going = verify | (active & (far_value <= 0))
    start = Zero(search, search.far, far_value, byproduct, far_value, count, going)
    return jax.lax.while_loop(lambda zero: zero.going, refine, start)


def find_minimum(
    function: Callable[[Scalar], Scalar],
    bracket: tuple[Scalar, Scalar],
    best: tuple[Scalar, Scalar],
    enough: Scalar,
    active: Flag,
) -> tuple[Scalar, Scalar]:
    """Golden sections from the `best` point and value. They stop at any value below `enough`."""
    State = tuple[Scalar, Scalar, Scalar, Scalar]

    def going(state: State) -> Flag:
        lower, upper, _, value = state
        return active & (value >= enough) & (upper - lower > epsilon() ** 0.6)

    def section(state: State) -> State:
        lower, upper, x, value = state
        wider = jnp.where(upper - x > x - lower, upper, lower)
        trial = x + (3 - math.sqrt(5)) / 2 * (wider - x)
        found = function(trial)
        x, value, worse = select(found < value, (trial, found, x), (x, value, trial))
        return jnp.where(worse < x, worse, lower), jnp.where(worse < x, upper, worse), x, value

    return jax.lax.while_loop(going, section, (*bracket, *best))[2:]

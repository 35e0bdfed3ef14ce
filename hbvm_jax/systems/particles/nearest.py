"""The nearest state that obeys the constraints, in the metric of the kinetic energy.

The position q minimises (q − q₀)·W⁻¹(q − q₀) on g = 0, and the momentum then gains the impulse Gᵀμ
that makes ψ vanish. Constraints within a body therefore leave its centre of mass and its total
momentum as they are. The roots are found by Newton's method, damped as in Deuflhard, Newton Methods
for Nonlinear Problems (2004), 3.3, and are differentiated by the implicit function theorem.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...tracing.transforms import epsilon, largest, one_or_nan, select, without_derivative
from ..system import Scalar
from .manifold import Manifold, PerConstraint, State, Vector, product

Map = Callable[[Array], Array]

_MOST_ITERATIONS = 200
_LEAST_DAMPING = 2.0**-20


def nearest_state(manifold: Manifold, y: State, t: Scalar) -> State:
    """The result is NaN if no such state is found."""
    moved = jnp.stack([_nearest_position(manifold, y, t), y[1]])
    return with_tangent_momentum(manifold, _polished(manifold, moved, y, t, 0), t)


def with_tangent_momentum(manifold: Manifold, y: State, t: Scalar) -> State:
    """Add Gᵀμ to p, so that ψ vanishes."""
    normals = manifold.normals(y, t)
    gradients = normals.of_momentum / jax.lax.stop_gradient(normals.lengths)[:, None]

    def moved(impulses: PerConstraint) -> State:
        return jnp.stack([y[0], y[1] + product(gradients.T, impulses)])

    def rates(impulses: PerConstraint) -> PerConstraint:
        return manifold.residuals(moved(impulses), t)[1] / jax.lax.stop_gradient(normals.lengths)

    def solve(rates: Map, guess: PerConstraint) -> PerConstraint:
        return _damped_newton(rates, lambda x: jnp.linalg.inv(jax.jacfwd(rates)(x)), guess)

    zeros = jnp.zeros(manifold.count, y.dtype)
    found = moved(jax.lax.custom_root(rates, zeros, solve, _solve_linear))
    return _polished(manifold, found, y, t, 1)


def _polished(manifold: Manifold, found: State, given: State, t: Scalar, part: int) -> State:
    """Remove the round-off of a `given` q or p that was far larger. `part` is 0 for q, 1 for p."""
    manifold, y, given, t = without_derivative((manifold, found, given, t))
    residuals = manifold.residuals(y, t).at[1 - part].set(0.0)
    change = manifold.correction(y, t, manifold.normals(y, t), residuals)[part]
    # If nothing but round-off is left, it would be across the constraints by its whole size.
    left, before = largest(y[part] + change, given[part])
    return found.at[part].add(jnp.where(left <= 16 * epsilon() * before, -y[part], change))


@eqx.filter_custom_jvp
def with_tangent_derivative(manifold: Manifold, y: State, t: Scalar) -> State:
    """`y`, which is on the constraints, with the derivative of the state nearest to it."""
    return y


@with_tangent_derivative.def_jvp
def _tangent_derivative(primals: Any, tangents: Any) -> tuple[State, State]:
    manifold, y, t = primals
    change = jnp.zeros_like(y) if tangents[1] is None else tangents[1]
    y = with_tangent_derivative(manifold, y, t)
    _, departure = eqx.filter_jvp(
        Manifold.residuals, (manifold, y, t), (tangents[0], change, tangents[2])
    )
    return y, change + manifold.correction(y, t, manifold.normals(y, t), departure)


def _nearest_position(manifold: Manifold, y: State, t: Scalar) -> Vector:
    size = len(y[0])
    # In the coordinates x of q = q₀ + Lx with LLᵀ = W, the distance is |x|. If W defines no
    # metric, it is the Euclidean one.
    inverse_masses, identity = manifold.inverse_masses(y, t), jnp.eye(size, dtype=y.dtype)
    is_metric = jnp.all(jnp.isfinite(jnp.linalg.cholesky(jax.lax.stop_gradient(inverse_masses))))
    axes = jnp.linalg.cholesky(jnp.where(is_metric, inverse_masses, identity))

    def unscaled(x: Vector) -> PerConstraint:
        return manifold.offsets(y[0] + product(axes, x), t)

    lengths = jnp.linalg.norm(without_derivative(jax.jacrev(unscaled)(0 * y[0])), axis=1)

    def offsets(x: Vector) -> PerConstraint:
        return unscaled(x) / lengths

    def conditions(unknowns: Float[Array, " n+m"]) -> Float[Array, " n+m"]:
        """Lagrange's conditions for x and its multipliers."""
        x, multipliers = unknowns[:size], unknowns[size:]
        values, pullback = jax.vjp(offsets, x)
        return jnp.concatenate([x + pullback(multipliers)[0], values])

    def solve(conditions: Map, guess: Float[Array, " n+m"]) -> Float[Array, " n+m"]:
        return _descend(conditions, guess, size, jnp.linalg.norm(jnp.linalg.solve(fixed, origin)))

    fixed, origin = without_derivative((axes, y[0]))
    guess = jnp.zeros(size + manifold.count, y.dtype)
    return y[0] + product(axes, jax.lax.custom_root(conditions, guess, solve, _solve_linear)[:size])


def _descend(
    conditions: Map, guess: Float[Array, " n+m"], size: int, scale: Scalar
) -> Float[Array, " n+m"]:
    """Fall onto the constraints, and move along them while that shortens x.

    Newton's method alone would as readily find the farthest point. `scale` is the size of q₀.
    """
    Search = tuple[Array, Array, Scalar, Bool[Array, ""], Array]

    def offsets(x: Vector) -> PerConstraint:
        return conditions(jnp.concatenate([x, guess[size:]]))[size:]

    def right_inverse(x: Vector) -> Float[Array, "n m"]:
        gradients = jax.jacrev(offsets)(x)
        return jnp.linalg.solve(
            jnp.matmul(gradients, gradients.T, precision="highest"), gradients
        ).T

    def improve(search: Search) -> Search:
        best, direction, damping, _, count = search
        x = _damped_newton(offsets, right_inverse, best[:size] + damping * direction)
        unknowns = jnp.concatenate([x, -product(right_inverse(x).T, x)])
        length, last = jnp.linalg.norm(x), jnp.linalg.norm(best[:size])
        is_better = (count == 0) | (length <= last + 16 * epsilon() * (scale + last))
        slope = conditions(unknowns).at[size:].set(0.0)
        newton = -jnp.linalg.solve(jax.jacfwd(conditions)(unknowns), slope)[:size]
        # Where the distance is not convex, Newton's direction may lead uphill.
        onward = jnp.where(jnp.sum(newton * slope[:size]) < 0, newton, -slope[:size])
        is_done = is_better & ~(jnp.linalg.norm(direction) > epsilon() ** 0.6 * (scale + length))
        best, direction = select(is_better, (unknowns, onward), (best, direction))
        damping = jnp.where(is_better, 1.0, damping / 4)
        return (
            best,
            direction,
            damping,
            (is_done & (count > 0)) | (damping < _LEAST_DAMPING),
            count + 1,
        )

    start = guess, guess[:size], jnp.ones_like(scale), jnp.bool_(False), jnp.int32(0)
    best, _, _, is_done, _ = jax.lax.while_loop(
        lambda search: ~search[3] & (search[4] < _MOST_ITERATIONS), improve, start
    )
    return best * one_or_nan(is_done)


def _damped_newton(function: Map, inverse_at: Map, x: Array) -> Array:
    """Iterate towards a zero of `function`, until no step makes the next correction shorter."""
    Search = tuple[Array, Scalar, Array]

    def improve(search: Search) -> Search:
        x, damping, count = search
        inverse = inverse_at(x)
        step = product(inverse, function(x))
        trial, length = x - damping * step, jnp.linalg.norm(step)
        is_better = jnp.linalg.norm(product(inverse, function(trial))) < (1 - damping / 4) * length
        # A short step that does not help has met round-off.
        shorter = jnp.where(length > epsilon() ** 0.5 * jnp.linalg.norm(x), damping / 4, 0.0)
        damping = jnp.where(is_better, jnp.minimum(4 * damping, 1.0), shorter)
        return jnp.where(is_better, trial, x), damping, count + 1

    start = x, jnp.ones((), x.dtype), jnp.int32(0)
    return jax.lax.while_loop(
        lambda search: (search[1] >= _LEAST_DAMPING) & (search[2] < _MOST_ITERATIONS),
        improve,
        start,
    )[0]


def _solve_linear(linear: Map, right: Array) -> Array:
    return jnp.linalg.solve(jax.jacfwd(linear)(jnp.zeros(right.shape, right.dtype)), right)

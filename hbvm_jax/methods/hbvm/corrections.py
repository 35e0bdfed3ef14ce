"""The correction that makes an HBVM step conserve further invariants L.

Let φ_j be the Legendre coefficients of ∇L along the step. Then L changes by the line integral h Σ
φ_j·Z_j, and subtracting a constant w from y′ lowers that by h φ₀·w. The correction is the shortest
w that cancels the change in each L and is orthogonal to the mean gradient of H. Like that change,
it has order 2s. See Brugnano and Iavernaro, Line Integral Methods for Conservative Problems (2016).

The gradients are orthogonalised, the most independent first. One that is nearly in the span of the
others, as on a soliton or a circular orbit, is left out. Its invariant then follows from theirs, to
second order in the error of the step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...systems.fields.field import FieldSystem
from ...systems.invariants import invariants_at
from ...systems.system import Modes, Scalar, Values
from ...tracing.transforms import dots, epsilon, scaled_rows
from ..legendre import Rows, mix, mix_in_loop, quadrature
from .stages import StageEquation

PerInvariant = Float[Array, " invariants"]

# If gradients meet at an angle σ, their linearisation is valid within a relative distance of about
# σ. A correction may go this share of that distance.
_TRUSTED_SHARE = 0.05
# The Gram-Schmidt loop is unrolled for up to this many invariants.
_UNROLLED = 4


class Conditions(NamedTuple):
    """Independent combinations of the invariants. One that is left out has a row of zeros."""

    combinations: Float[Array, "invariants invariants"]
    #: The round-off of each invariant.
    noise: PerInvariant

    def within_noise(self, change: PerInvariant, factor: Scalar | float) -> Array:
        noise = jnp.sum(jnp.abs(self.combinations) * self.noise[None], axis=1)
        return jnp.abs(jnp.sum(self.combinations * change[None], axis=1)) <= factor * noise

    def with_drift(self, change: PerInvariant, drift: PerInvariant) -> PerInvariant:
        """Add the round-off of earlier steps to `change`, so that it is corrected too."""
        # A larger drift is not round-off: a continued run may conserve other functions.
        drift = jnp.where(jnp.abs(drift) * epsilon() ** 0.3 < self.noise, drift, 0.0)
        return change + jax.lax.stop_gradient(jnp.clip(drift, -4 * self.noise, 4 * self.noise))


class Correction(NamedTuple):
    rate: Modes
    conditions: Conditions
    #: The smallest angle at which gradients count as independent.
    least_angle: Scalar


class Start(NamedTuple):
    """y₀ on the grid, and its invariants."""

    values: Values
    invariants: PerInvariant

    @classmethod
    def of(cls, equation: StageEquation) -> "Start":
        values = equation.system.to_values(jnp.sum(equation.start, axis=0))
        return cls(values, invariants_at(equation.system, equation.interval.start, values))


def invariants_after(equation: StageEquation, increment: Modes) -> PerInvariant:
    (y, compensation), system = equation.start, equation.system
    values = system.to_values(y + (compensation + increment))
    return invariants_at(system, equation.interval.start + equation.h, values)


def correction_from(
    equation: StageEquation,
    coefficients: Rows,
    remainder: Rows,
    start: Start,
    drift: PerInvariant,
    least_angle: Scalar,
) -> Correction:
    """Compute the next correction from an approximate root of `equation`."""
    system, h, y = equation.system, equation.h, equation.start[0]
    rates = equation.state_rates(coefficients, remainder)
    values, residual = system.to_values(rates), equation.residual_of_rates(coefficients, remainder)
    gradients, unsolved = _line_integrals(equation, start.values, values, residual)
    final = invariants_at(system, equation.interval.start + h, start.values + h * values[0])
    sizes = (jnp.abs(y) + jnp.abs(h * rates[0]))[None]
    noise = epsilon() * (jnp.abs(final) + dots(jnp.abs(gradients), sizes))

    # Each part of the state is corrected in proportion to its size, so that units do not matter.
    scale, extent = _scales(equation, jnp.concatenate([y[None] + h * rates[:1] / 2, h * rates]))
    mean = equation.mean_gradient(coefficients, remainder)
    energy = jax.grad(system.metric.inner, 1)(mean, mean)[None]
    directions, combinations, angles = _orthogonalized(
        scale * energy, scale * gradients, least_angle
    )
    conditions = jax.lax.stop_gradient(Conditions(combinations, noise))
    # Adding the residual term gives the change at the exact root, to second order.
    change = conditions.with_drift(final - start.invariants + h * unsolved, drift)
    current = jnp.zeros_like(y) if equation.correction is None else equation.correction
    needed, applied = (
        jnp.sum(combinations * x[None], axis=1)
        for x in (change, h * dots(gradients, current[None]))
    )
    is_noise = conditions.within_noise(jax.lax.stop_gradient(change), 0.5)
    lengths = applied + needed - jax.lax.stop_gradient(jnp.where(is_noise, needed, 0.0))

    # The correction itself turns the gradients, so it must be small compared with their angles.
    reach = jax.lax.stop_gradient(
        jnp.max(jnp.tril(jnp.tile(jnp.abs(lengths), (len(angles), 1))), 1)
    )
    too_long = ~(reach <= _TRUSTED_SHARE * angles * extent)
    least_angle = jnp.maximum(least_angle, 1.5 * jnp.max(jnp.where(too_long, angles, 0.0)))
    kept = angles > least_angle
    shift = scale[0] * jnp.sum(scaled_rows(jnp.where(kept, lengths, 0.0), directions), axis=0)
    conditions = conditions._replace(
        combinations=jnp.where(kept[:, None], conditions.combinations, 0.0)
    )
    return Correction(shift / jnp.where(h == 0, 1.0, h), conditions, least_angle)


def _line_integrals(
    equation: StageEquation, origin: Values, rates: Rows, residual: Rows
) -> tuple[Float[Array, "invariants ..."], PerInvariant]:
    """φ₀ and Σ φ_j·`residual`_j. They only steer the iteration, so a coarse rule is enough."""
    system, y, rule = equation.system, equation.start[0], quadrature(len(rates) + 1, len(rates))
    nodes = origin[None] + equation.h * (mix_in_loop(rule.integrate, rates) + rates[:1] / 2)
    t = equation.interval.start + equation.h * jnp.asarray(0.5 + rule.offsets, y.dtype)
    gradients = jax.vmap(jax.jacrev(lambda x, t: invariants_at(system, t, x)))(nodes, t)
    # An invariant such as a norm has no gradient at zero.
    gradients = jnp.where(jnp.isfinite(gradients), gradients, 0.0)
    to_modes = jax.vmap(jax.vjp(system.to_values, y)[1])
    if isinstance(system, FieldSystem):
        # One transform then serves both sums.
        (gradients,) = jax.vmap(to_modes)(mix(rule.project, gradients))
        mean = gradients[0]
    else:
        (mean,) = to_modes(mix_in_loop(rule.project[:1], gradients)[0])
        residual = mix_in_loop(rule.project.T, system.to_values(residual))
    terms = (gradients if equation.momentum is None else gradients[:, :, 0]) * residual[:, None]
    return mean, jnp.sum(terms, axis=(0, *range(2, terms.ndim)))


def _scales(equation: StageEquation, path: Rows) -> tuple[Float[Array, "1 ..."], Scalar]:
    """The size of each entry of the state along `path`, and the state's length in those units."""
    scale = jnp.sum(equation.system.metric.magnitude(path, leading=equation.degree), axis=0)
    scale = scale.reshape(*scale.shape, *[1] * (path.ndim - 1 - scale.ndim))
    scale = jnp.broadcast_to(scale, path.shape[1:])
    scaled = jax.lax.stop_gradient(path[0] / jnp.where(scale > 0, scale, 1.0))
    return scale[None], jnp.sqrt(jnp.sum(scaled**2))


def _orthogonalized(
    energy: Float[Array, "1 ..."], gradients: Float[Array, "m ..."], least_angle: Scalar
) -> tuple[Float[Array, "m ..."], Float[Array, "m m"], Float[Array, " m"]]:
    """Orthonormalise `gradients` against `energy` and each other, by Gram-Schmidt with pivoting.

    Return the unit vectors, their coefficients in the gradients, and the sine of the angle between
    each pivot and the span of the earlier vectors.
    """
    count = len(gradients)
    # The vectors, and their coefficients in the original gradients.
    Vectors = tuple[Float[Array, "m ..."], Float[Array, "m m"]]

    def lengths(rows: Vectors) -> Array:
        squares = dots(rows[0], rows[0])
        return jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1.0)), 0.0)

    def normalized(rows: Vectors, least: Scalar | float = 0.0) -> Vectors:
        norms = lengths(rows)
        factors = jnp.where(norms > least, 1 / jnp.where(norms > least, norms, 1.0), 0.0)
        return scaled_rows(factors, rows[0]), scaled_rows(factors, rows[1])

    def without(rows: Vectors, unit: Vectors) -> Vectors:
        shares = dots(rows[0], unit[0])
        return rows[0] - scaled_rows(shares, unit[0]), rows[1] - scaled_rows(shares, unit[1])

    def take_longest(rows: Vectors, _: None) -> tuple[Vectors, tuple[Array, Array, Scalar]]:
        angles = jax.lax.stop_gradient(lengths(rows))
        longest = jnp.argmax(angles)
        unit = normalized((rows[0][longest][None], rows[1][longest][None]), least_angle)
        return without(rows, unit), (unit[0][0], unit[1][0], jnp.max(angles))

    identity = jnp.eye(count, dtype=gradients.dtype)
    rows = without(normalized((gradients, identity)), normalized((energy, 0 * identity[:1])))
    return jax.lax.scan(take_longest, rows, length=count, unroll=count <= _UNROLLED)[1]

"""The frame in which a state is at rest, and the test of whether it is.

A stationary state may move along a symmetry: y(t) = exp(tG)y, with G = Σ μᵢGᵢ. Each Gᵢ turns the
phase of a complex field, or is the flow of a field's mass, which moves a KdV field along. In the
frame that moves with it, the equation is y′ = f(y) − Gy. That has constant coefficients only if G
is a symmetry, which means f′(w)Gw = Gf(w) at every state w. See Marsden and Ratiu, "Introduction to
Mechanics and Symmetry" (1999), on relative equilibria.
"""

from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..systems.system import Scalar
from ..tracing.transforms import epsilon, fraction, replace, times, without_derivative
from .phase_space import PhaseSpace, Vector, time_zero, tiny

Rates = Float[Array, " generators"]

# The condition of symmetry has this weight in the fit of μ, so it only decides what the state
# leaves open: the rates of the fields that are empty.
_WEIGHT_OF_SYMMETRY = 1e-2


class Frame(eqx.Module):
    space: PhaseSpace
    #: The weights of a residual, which keep round-off in the shortest waves from dominating it.
    weights: Vector
    #: How far each generator is from being a symmetry, in the units of a state.
    defects: Float[Array, "generators n"]
    #: The rates to take if neither the state nor the symmetry determines them.
    defaults: Rates

    @classmethod
    def around(cls, space: PhaseSpace, z: Vector, phases: Rates | None = None) -> Self:
        """`phases` has a default rate for the phase of each complex field."""
        fixed, z = without_derivative((space, z))
        weights, count = fixed.smoothing(z), sum(map(len, _generators(space)))
        defaults = jnp.zeros(count, z.dtype)
        if phases is not None:
            defaults = defaults.at[: len(phases)].set(without_derivative(phases))
        if not count:
            return cls(space, weights, jnp.zeros((0, len(z)), z.dtype), defaults)

        change = fixed.vector(fixed.system.metric.perturbation(fixed.modes(z)))
        probe = z + change * _norm(z) / _norm(change) / 8
        rate, jacobian = jax.linearize(lambda z: fixed.rate(z, time_zero()), probe)

        def defect(rates: Rates) -> Vector:
            return jacobian(_motion(fixed, rates, probe)) - _motion(fixed, rates, rate)

        frequency = _norm(weights * jacobian(fixed.noise() * probe)) / (_norm(probe) + tiny())
        defects = times(weights, jax.vmap(defect)(jnp.eye(count, dtype=z.dtype)))
        return cls(space, weights, jnp.nan_to_num(defects / (frequency + tiny())), defaults)

    def motions(self, z: Vector) -> Float[Array, "generators n"]:
        """Gᵢz for each generator."""
        if not len(self.defaults):
            return self.defects
        units = jnp.eye(len(self.defaults), dtype=z.dtype)
        return jax.vmap(lambda unit: _motion(self.space, unit, z))(units)

    def rates(self, z: Vector) -> Rates:
        """The μ with which `z` is nearest to being at rest, by least squares."""
        if not len(self.defaults):
            return self.defaults
        motions = times(self.weights, self.motions(z))
        matrix = jnp.concatenate([motions, _WEIGHT_OF_SYMMETRY * self.defects], axis=1)
        wanted = jnp.concatenate([self.weights * self.space.rate(z, time_zero()), 0 * z])
        inverse = jnp.linalg.pinv(matrix, rtol=4 * epsilon() ** 0.5)
        return self.defaults + (wanted - self.defaults @ matrix) @ inverse

    def rate(self, z: Vector, rates: Rates) -> Vector:
        """The right-hand side of the equation in the frame that moves at these `rates`."""
        rate = self.space.rate(z, time_zero())
        return rate - _motion(self.space, rates, z) if len(rates) else rate

    def linearized(self, z: Vector, rates: Rates, change: Vector) -> Vector:
        return jax.jvp(lambda z: self.rate(z, rates), (z,), (change,))[1]


class Stationarity(NamedTuple):
    holds: Bool[Array, ""]
    #: The L² norm of the rate of change in the moving frame.
    residual: Scalar
    #: The residual, relative to the forces that cancel in it.
    error: Scalar


def stationarity(frame: Frame, z: Vector) -> Stationarity:
    rates, noise, tolerance = frame.rates(z), frame.space.noise(), epsilon() ** (1 / 3)

    def measure(z: Vector) -> tuple[Scalar, Scalar, Vector]:
        rate, jacobian = jax.linearize(lambda z: frame.rate(z, rates), z)
        # Random signs keep the terms of the force from cancelling.
        forces = _norm(frame.weights * jacobian(jnp.sign(noise) * z))
        forces += _norm(frame.weights * _motion(frame.space, rates, z)) if len(rates) else 0.0
        return _norm(frame.weights * rate), forces, frame.weights * jacobian(noise)

    # No force cancels at the origin. So a state that is zero but for noise is judged at the origin
    # itself, provided that the linearised equation is the same there.
    rounded = jnp.where(jnp.abs(z) <= epsilon() ** 0.55, 0.0, z)
    residuals, forces, products = jax.lax.map(measure, jnp.stack([z, rounded]))
    errors = fraction(residuals, forces)
    change = fraction(_norm(products[1] - products[0]), _norm(products[0]))
    error = jnp.fmin(errors[0], jnp.maximum(errors[1], change))

    # Aliasing breaks the symmetry of translation by about the error of the grid.
    aliasing = frame.space.grid_error(z, time_zero()) if _is_translated(frame.space) else 0.0
    asymmetry = fraction(_norm(rates @ frame.defects), forces[0])
    is_symmetry = asymmetry <= tolerance + jnp.minimum(64 * aliasing, 1e-2)
    residual = jnp.where(is_symmetry, _norm(frame.rate(z, rates)), _residual_of_symmetry(frame, z))
    return Stationarity((error <= tolerance) & is_symmetry, residual, error)


def _residual_of_symmetry(frame: Frame, z: Vector) -> Scalar:
    """The least residual in a frame that moves along a true symmetry."""
    strict = replace(frame, defects=frame.defects * 1e4)
    return _norm(frame.rate(z, strict.rates(z)))


def _generators(space: PhaseSpace) -> tuple[list[int], list[int]]:
    """The fields of the state whose phase may turn, and those whose mass may move them."""
    if not space.is_field:
        return [], []
    is_complex = space.field.formulation.state.is_complex
    # For Schrödinger's equation the flow of the mass is the phase again.
    has_flows = not (space.field.separable or space.field.is_complex)
    return np.flatnonzero(is_complex).tolist(), list(range(len(is_complex))) * has_flows


def _is_translated(space: PhaseSpace) -> bool:
    return bool(_generators(space)[1]) and not all(space.field.formulation.state.is_complex)


def _motion(space: PhaseSpace, rates: Rates, z: Vector) -> Vector:
    """Gz."""
    (turning, moving), owners = _generators(space), space.field.formulation.state.owners
    rows = z.reshape(len(owners), -1)
    turned = [jnp.zeros_like(rows[0])] * len(owners)
    for i, field in enumerate(turning):
        real = owners.index(field)
        turned[real], turned[real + 1] = rates[i] * rows[real + 1], -rates[i] * rows[real]
    motion = jnp.concatenate(turned)
    if moving:
        motion += space.flow((rates[len(turning) + np.array(owners), None] * rows).ravel())
    return motion


def _norm(vector: Vector) -> Scalar:
    return jnp.linalg.norm(vector)

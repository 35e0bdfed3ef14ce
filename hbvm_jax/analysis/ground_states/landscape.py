"""The function to minimise: the energy H of a state at rest, at t = 0.

A field of given mass is confined to a sphere in L². Gradients and Hessians are projected on its
tangent space, and a step returns to it by normalisation. See Absil, Mahony and Sepulchre,
"Optimization Algorithms on Matrix Manifolds" (2008).
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...spaces.mode_matrix import multiply
from ...systems.fields.field import FieldSystem
from ...systems.system import Modes, Scalar, System, Values, along_components
from ...tracing.transforms import epsilon
from ..phase_space import time_zero

PerField = Float[Array, " fields"]
LinearMap = Callable[[Modes], Modes]

# A difference of energies is significant if it exceeds their round-off by this factor.
_SIGNIFICANT = 1024


class Point(NamedTuple):
    x: Modes
    energy: Scalar
    #: The size of the terms of the energy, which may cancel in their sum.
    terms: Scalar
    #: The projected gradient δH/δx − λx.
    gradient: Modes
    #: The Lagrange multipliers λ. That of an unconstrained field is zero.
    multipliers: PerField
    #: The L² norm of `gradient`.
    residual: Scalar


class Landscape(eqx.Module):
    """H as a function of x, the modes of the position or, if H is not separable, of the state."""

    system: System
    #: The constant term that a forcing adds to the gradient.
    load: Modes | None = None
    #: The radius of each field's sphere, and whether the field is confined to that sphere.
    radii: PerField | None = None
    constrained: tuple[bool, ...] = eqx.field(default=(), static=True)
    #: Whether all the fields lie on one sphere together. Its radius is then repeated in `radii`.
    shares_mass: bool = eqx.field(default=False, static=True)

    @property
    def is_field(self) -> bool:
        return isinstance(self.system, FieldSystem)

    @property
    def field(self) -> FieldSystem:
        return cast(FieldSystem, self.system)

    def at_rest(self, x: Modes) -> Modes:
        return jnp.stack([x, jnp.zeros_like(x)]) if self.system.separable else x

    def norm(self, x: Modes) -> Scalar:
        return jnp.sqrt(self.system.metric.inner(x, x))

    def energy(self, x: Modes) -> Scalar:
        energy = self.system.energies(self.at_rest(x), time_zero())[1]
        return energy if self.load is None else energy + self.system.metric.inner(self.load, x)

    def gradient(self, x: Modes) -> Modes:
        gradient = self.system.full_gradient(x, time_zero())
        return gradient if self.load is None else gradient + self.load

    def local_gradient(self, values: Values) -> Values:
        """The gradient without its linear part Λx."""
        return self.system.gradient(values, time_zero())

    def linear_gradient(self, x: Modes) -> Modes:
        return multiply(self.field.stiffness(), x) if self.is_field else jnp.zeros_like(x)

    def point(self, x: Modes) -> Point:
        """Evaluate H and its gradient at the point on the spheres that is nearest to `x`."""
        x = self.normalized(x)
        energy, gradient = self.energy(x), self.gradient(x)
        multipliers, gradient = self._radial_part(x, gradient), self.tangent(x, gradient)
        terms = jnp.abs(energy) + jnp.abs(self.system.metric.inner(x, self.linear_gradient(x)))
        return Point(x, energy, terms, gradient, multipliers, self.norm(gradient))

    def hessian(self, point: Point) -> LinearMap:
        """The Hessian of the Lagrangian, as a linear map of tangent vectors."""
        _, second = jax.linearize(self.gradient, point.x)
        if self.radii is None:
            return second
        return lambda v: self.tangent(point.x, second(v) - self.scaled(point.multipliers, v))

    def normalized(self, x: Modes) -> Modes:
        if self.radii is None:
            return x
        factors = self.radii / jnp.sqrt(_nonzero(self.inners(x, x)))
        return self.scaled(jnp.where(np.array(self.constrained), factors, 1.0), x)

    def tangent(self, x: Modes, v: Modes) -> Modes:
        """Project `v` on the tangent space at `x`, which must lie on the spheres."""
        if self.radii is None:
            return v
        is_empty = np.array(self.constrained) & (self.radii == 0)
        return self.scaled(
            jnp.where(is_empty, 0.0, 1.0), v - self.scaled(self._radial_part(x, v), x)
        )

    def inners(self, a: Modes, b: Modes) -> PerField:
        """∫ a·b over the sphere of each field."""
        parts = jax.vmap(self.system.metric.inner)(self.by_component(a), self.by_component(b))
        return self.by_sphere(self.by_field(parts))

    def by_sphere(self, parts: Float[Array, "fields ..."]) -> Float[Array, "fields ..."]:
        """Give each field the sum over all the fields that share its mass."""
        return jnp.broadcast_to(parts.sum(axis=0), parts.shape) if self.shares_mass else parts

    def by_component(self, array: Array) -> Float[Array, "components ..."]:
        """Give modes or values a leading axis of components, even if there is only one."""
        return array if self.field.components.shape else array[None]

    def by_field(self, parts: Float[Array, "components ..."]) -> Float[Array, "fields ..."]:
        """Add up the components of each field, which are its real and imaginary parts."""
        owners = self.field.components.owners
        return jnp.stack(
            [parts[owners.index(i) :][: owners.count(i)].sum(axis=0) for i in sorted(set(owners))]
        )

    def scaled(self, factors: PerField, array: Array) -> Array:
        """Multiply the modes or the values of each field by its own factor."""
        components = self.field.components
        spread = jnp.stack([factors[i] for i in components.owners]).reshape(components.shape)
        return along_components(spread, array.ndim) * array

    def noise(self, x: Modes, seed: int = 0) -> Values:
        """Reproducible random values of size about one, which have no symmetry."""
        shape = jax.eval_shape(self.system.to_values, x).shape
        return jnp.asarray(np.random.default_rng(seed).standard_normal(shape), x.dtype)

    def _radial_part(self, x: Modes, v: Modes) -> PerField:
        if self.radii is None:
            return jnp.zeros(0, x.dtype)
        return jnp.where(
            np.array(self.constrained), self.inners(x, v) / _nonzero(self.radii**2), 0.0
        )


def energy_change(landscape: Landscape, start: Point, end: Point) -> tuple[Scalar, Scalar]:
    """Return the change of energy, and its estimate from the gradients by the trapezoidal rule.

    The first is set to zero if it is lost in round-off.
    """
    change = end.energy - start.energy
    is_lost = jnp.abs(change) < _SIGNIFICANT * epsilon() * start.terms
    by_slopes = landscape.system.metric.inner(start.gradient + end.gradient, end.x - start.x) / 2
    return jnp.where(is_lost, 0.0, change), by_slopes


def _nonzero(squares: PerField) -> Array:
    return jnp.where(squares == 0, 1.0, squares)

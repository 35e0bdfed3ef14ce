"""A system's states as plain vectors, whose dot product is the L² inner product."""

import math
from typing import Any, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..results.labels import Labels
from ..spaces.basis import per_mode_shape
from ..spaces.independent_modes import IndependentModes, independent_modes
from ..systems.fields.field import FieldSystem
from ..systems.system import Modes, Scalar, System
from ..tracing import arguments
from ..tracing.transforms import fraction, real_dtype, times

Vector = Float[Array, " n"]

# The size of each row of the Hessian is estimated from this many products with noise.
_PROBES = 8


class PhaseSpace(eqx.Module):
    """The coordinates of a staged system. Those of q come before those of p."""

    system: System
    #: The shape of the system's own array of modes.
    shape: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, system: System, state: PyTree) -> Self:
        return cls(system, jax.eval_shape(type(system).pack, system, state).shape)

    @property
    def is_field(self) -> bool:
        return isinstance(self.system, FieldSystem)

    @property
    def field(self) -> FieldSystem:
        return cast(FieldSystem, self.system)

    @property
    def is_canonical(self) -> bool:
        """Whether a state is a pair of a position and its momentum."""
        return len(self.system.names) == 2

    @property
    def is_damped(self) -> bool:
        force = self.field.force if self.is_field else None
        return force is not None and force.damping is not None

    @property
    def components(self) -> int:
        """The number of real fields. The coordinates of each follow those of the one before."""
        return self.field.formulation.state.size

    @property
    def independent(self) -> IndependentModes:
        return independent_modes(self.field.space.basis)

    @property
    def size(self) -> int:
        if not self.is_field:
            return math.prod(self.shape)
        return self.components * len(self.independent.chosen)

    @property
    def labels(self) -> Labels:
        kind, shape = (self.field.space.kind, self.field.space.shape) if self.is_field else ("", ())
        return Labels(type(self.system).__name__, kind, "", "", self.system.names, shape, False)

    @property
    def grid(self) -> tuple[Float[Array, " points"], ...]:
        return tuple(map(jnp.asarray, self.field.space.lines)) if self.is_field else ()

    def is_autonomous(self) -> bool:
        shapes: Any = arguments.shaped(*self.shape), arguments.shaped()
        return self.system.is_autonomous(*shapes)

    def vector(self, y: Modes) -> Vector:
        if not self.is_field:
            return y.ravel()
        rows = y.reshape(self.components, -1)[:, self.independent.chosen]
        return jnp.sqrt(self.field.space.cell) * times(self.independent.norms, rows).ravel()

    def modes(self, z: Vector) -> Modes:
        if not self.is_field:
            return z.reshape(self.shape)
        rows = z.reshape(self.components, -1)[:, self.independent.sources]
        y = times(self.independent.factors, rows) / jnp.sqrt(self.field.space.cell)
        return y.reshape(self.shape)

    def pack(self, state: PyTree) -> Vector:
        return self.vector(self.system.pack(state))

    def state(self, z: Vector, t: Scalar) -> PyTree:
        return self.system.state_at(self.modes(z), t)

    def perturbation(self, change: Vector) -> PyTree:
        """A change of the state in the user's form. It leaves the boundary values alone."""
        return self.system.unpack(self.modes(change))

    def rate(self, z: Vector, t: Scalar) -> Vector:
        return self.vector(self.system.rate(self.modes(z), t))

    def flow(self, z: Vector) -> Vector:
        """The constant skew map that turns the gradient of H into the rate of change."""
        if not self.is_canonical:
            return self.vector(self.system.flow(self.modes(z)))
        q, p = jnp.split(z, 2)
        return jnp.concatenate([p, -q])

    def energy(self, z: Vector, t: Scalar) -> Scalar:
        return self.system.energies(self.modes(z), t)[0]

    def grid_error(self, z: Vector, t: Scalar) -> Scalar:
        """The error that the grid leaves in a state, relative to its largest value."""
        return fraction(*self.system.spatial_error(self.system.position(self.modes(z)), t))

    def squared_wavenumbers(self) -> Vector:
        """The eigenvalue of −Δ for each coordinate of a field, and zero for particles."""
        if not self.is_field:
            return jnp.zeros(self.size)
        space = self.field.space
        squares = jnp.broadcast_to(space.eigenvalues(), per_mode_shape(space.basis)).ravel()
        return jnp.tile(squares[self.independent.entries], self.components)

    def smoothing(self, z: Vector) -> Vector:
        """Weights that fall like 1/k² beyond the wavenumbers of the state `z`."""
        if not self.is_field:
            return jnp.ones_like(z)
        squares = self.squared_wavenumbers()
        longest = max(1.0 * axis.points for axis in self.field.space.basis.axes)
        least = (np.pi / (longest * jnp.max(jnp.array(self.field.space.spacing)))) ** 2
        typical = least + jnp.sum(squares * z**2) / jnp.maximum(jnp.sum(z**2), tiny())
        return typical / (typical + squares)

    def noise(self, *rows: int, seed: int = 0) -> Float[Array, "*rows n"]:
        """Normally distributed numbers, which are the same in every run."""
        key = jax.random.key(seed, impl="threefry2x32")
        return jax.random.normal(key, (*rows, self.size), real_dtype())

    def balanced_units(self, z: Vector, t: Scalar, slowest: Any) -> Vector:
        """A unit for each coordinate, in which an oscillation near `z` is about circular.

        q is measured in 1/√(mω) and p in √(mω), with ω no lower than `slowest`. This change of
        units is canonical. Without it, a length in phase space would depend on the user's units.
        """
        if not self.is_canonical:
            return jnp.ones_like(z)
        half = np.repeat(np.eye(2, dtype=z.dtype), self.size // 2, axis=1)

        def rows(noise: Vector) -> tuple[Vector, Vector]:
            # The curvature may vanish by accident at z itself.
            _, jacobian = jax.linearize(lambda z: self.rate(z, t), z * (1 + noise / 64))
            by_q, by_p = jnp.nan_to_num(jax.vmap(jacobian)(times(noise, jnp.asarray(half))))
            return jnp.split(by_q, 2)[1], jnp.split(by_p, 2)[0]

        stiffness, mobility = map(_root_mean_square, jax.lax.map(rows, self.noise(_PROBES)))
        is_known = mobility > 0
        mobility = jnp.where(is_known, mobility, 1.0)
        frequency = jnp.sqrt(stiffness * mobility + slowest**2)
        unit = jnp.sqrt(jnp.where(is_known, mobility / frequency, 1.0))
        return jnp.concatenate([unit, 1 / unit])


def _root_mean_square(samples: Float[Array, "samples n"]) -> Vector:
    squares = jnp.mean(samples**2, axis=0)
    return jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1.0)), 0.0)


def tiny() -> float:
    return float(np.finfo(real_dtype()).tiny)


def time_zero() -> Scalar:
    return jnp.zeros((), real_dtype())

"""How well the frequencies are known, given the errors of the state and of the grid."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...systems.system import Scalar
from ...tracing.transforms import epsilon
from ..eigenvalues import Eigenpairs, Rows, symmetry_breaking, uncertainties
from ..phase_space import PhaseSpace, Vector, time_zero, tiny
from ..stationary import Frame
from .linearization import Linearization
from .symmetries import rigid_motions

# A mode is a rigid motion of the state if it has this overlap with one.
_OVERLAP = 0.95
# The residual of a kink lies on the kink, but is measured against the forces in the whole domain.
_DILUTION = 1024


class Errors(NamedTuple):
    """The relative errors of the linearised equation."""

    common: Scalar
    #: The error for a mode that only moves or turns the state, which a grid pins more strongly.
    pinning: Scalar
    #: An orthonormal basis of those motions, filled up with zeros.
    motions: Float[Array, "motions n"]

    @classmethod
    def of(cls, frame: Frame, z: Vector, residual: Scalar) -> Self:
        """`residual` is relative to the forces."""
        space = frame.space
        if not space.is_field:
            return cls(residual, residual, jnp.zeros((0, len(z)), z.dtype))
        grid_error, axes = space.grid_error(z, time_zero()), space.field.space.basis.axes
        common = residual + symmetry_breaking(grid_error)
        # Finite differences may stand for a lattice, whose pinning is real.
        is_spectral = all(axis.is_spectral for axis in axes)
        pinning = common + _DILUTION * residual + is_spectral * jnp.fmin(16 * grid_error, 1e-2)
        # A zero mode may turn the phase as it moves the state.
        rows = jnp.concatenate([rigid_motions(space, z, grid_error), frame.motions(z)])
        return cls(common, pinning, _orthonormal(rows * _position(space)[None]))

    def of_eigenvalues(
        self, linear: Linearization, apply: Callable[[Rows], Rows], pairs: Eigenpairs
    ) -> Float[Array, " k"]:
        positions = pairs.right * _position(linear.frame.space)[None]
        overlaps = jnp.linalg.norm(positions @ self.motions.T, axis=1)
        is_rigid = overlaps > _OVERLAP * jnp.linalg.norm(positions, axis=1)
        errors = jnp.where(is_rigid, self.pinning, self.common)

        # An entry of A may be a difference of large terms, which show when the state changes.
        def products(size: Scalar) -> Rows:
            state = linear.state * (1 + size * (1 + linear.frame.space.noise() / 2))
            return Linearization(linear.frame, state, linear.rates * (1 - size)).products(
                pairs.right
            )

        _, hidden = jax.jvp(products, (time_zero(),), (time_zero() + 1,))
        return uncertainties(apply, pairs, errors, jnp.nan_to_num(hidden, posinf=0.0, neginf=0.0))


def _position(space: PhaseSpace) -> Vector:
    """One for the coordinates of q, or for all of them if there is no p."""
    return 1.0 * (jnp.arange(space.size) < space.size // (2 if space.is_canonical else 1))


def _orthonormal(rows: Float[Array, "k n"]) -> Float[Array, "k n"]:
    if not len(rows):
        return rows
    rows /= jnp.maximum(jnp.linalg.norm(rows, axis=1, keepdims=True), tiny())
    _, sizes, basis = jnp.linalg.svd(rows, full_matrices=False)
    return jnp.where(sizes[:, None] > epsilon() ** 0.25, basis, 0.0)

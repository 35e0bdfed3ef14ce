"""The motions of a field that cost no energy in the continuum, but do on a grid."""

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...systems.system import Scalar
from ...tracing.transforms import epsilon, scrambled
from ..phase_space import PhaseSpace, Vector, time_zero

# A smoothed state has exp(−this) of its amplitude left in the shortest waves.
_SMOOTHING = 32


def rigid_motions(space: PhaseSpace, z: Vector, grid_error: Scalar) -> Float[Array, "motions n"]:
    """The translations and rotations of the state. Those that are no symmetry of H are zero."""
    axes = [i for i, axis in enumerate(space.field.space.basis.axes) if axis.dimension == 1]
    rows = [_translation(space, z, i) for i in axes]
    rows += [_rotation(space, z, i, j, grid_error) for i, j in itertools.combinations(axes, 2)]
    return jnp.stack(rows) if rows else jnp.zeros((0, len(z)), z.dtype)


def _translation(space: PhaseSpace, z: Vector, axis: int) -> Vector:
    field, t = space.field, time_zero()
    values = field.lifted(field.to_values(field.position(space.modes(z))), t)
    along = axis - len(field.space.shape)
    force, moved = field.slope(values, t), field.slope(jnp.roll(values, 1, along), t)
    change = jnp.max(jnp.abs(moved - jnp.roll(force, 1, along)))
    is_symmetry = change <= 1024 * epsilon() * jnp.max(jnp.abs(force))
    return is_symmetry * _applied(space, lambda u: field.space.diff(u, axis), z)


def _rotation(space: PhaseSpace, z: Vector, first: int, second: int, grid_error: Scalar) -> Vector:
    grid, squares = space.field.space, space.squared_wavenumbers()

    def turned(u: Array) -> Array:
        return grid.grid[first] * grid.diff(u, second) - grid.grid[second] * grid.diff(u, first)

    # The torque is taken on an irregular state in the same place, which the grid resolves well.
    shortest = (jnp.pi / jnp.max(jnp.array(grid.spacing))) ** 2
    probe = _applied(space, lambda u: u * (1 + scrambled(u.shape, z.dtype)), z)
    probe *= jnp.exp(-_SMOOTHING * squares / shortest)
    terms = jax.grad(space.energy)(probe, time_zero()) * _applied(space, turned, probe)
    allowed = jnp.clip(grid_error, epsilon() ** 0.5, 1e-4)
    is_symmetry = jnp.abs(jnp.sum(terms)) <= allowed * jnp.sum(jnp.abs(terms))
    return is_symmetry * _applied(space, turned, z)


def _applied(space: PhaseSpace, operator: Callable[[Array], Array], z: Vector) -> Vector:
    return space.pack(jax.tree.map(operator, space.state(z, time_zero())))

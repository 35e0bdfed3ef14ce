"""Collapse: at a fixed mass, an attraction that gains more from narrowing than dispersion loses.

A grid bounds that energy from below, so the search ends in a spike, or in a local minimum.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..systems.system import Values
from ..tracing.transforms import epsilon, real_dtype
from .landscape import Landscape, PerField, Point
from .preconditioner import diagonal

# ∫Q² for the positive solution of ΔQ − Q + Q^(1 + 4/d) = 0, by dimension d: the critical mass.
CRITICAL_MASS = {1: math.sqrt(3) * math.pi / 2, 2: 11.70089652, 3: 63.78311578}
# A density at which only the highest power of a potential counts.
_DENSE = {"float64": 1e30, "float32": 1e8}
# The change between neighbouring points, relative to the peak, that no resolved state has: with an
# attraction, and without.
_STEEP, _SHEER = 0.5, 0.9


def is_spike(landscape: Landscape, point: Point) -> Bool[Array, ""]:
    """Whether a field of given mass is about one cell wide."""
    field, x = landscape.field, point.x
    values = field.to_values(x)
    rows = landscape.rows(field.lifted(values, jnp.zeros((), x.dtype)))

    def peaks(rows: Array) -> PerField:
        squares = landscape.by_field(rows**2)
        return jnp.sqrt(squares.reshape(len(squares), -1).max(axis=1, initial=0.0))

    jumps = jnp.stack([peaks(jnp.diff(rows, axis=i)) for i in range(1, rows.ndim)]).max(axis=0)
    # This is 2∫ρ²f″, in which a trap has no part.
    force, change = jax.jvp(landscape.local_gradient, (values,), (values,))
    stiffening = field.total(values * (change - force))
    is_attractive = -2 * stiffening > jnp.abs(field.inner(x, landscape.linear_gradient(x)))
    limit = jnp.where(is_attractive, _STEEP, _SHEER)
    return jnp.any(np.array(landscape.held) & (jumps > limit * peaks(rows)))


def is_supercritical(landscape: Landscape, masses: PerField) -> Bool[Array, ""]:
    """Whether one field, or all together, would collapse on a grid that is fine enough.

    With Λ = ck² and f′ = −gρ^σ at large ρ, they do if σd > 2, and above a critical mass if σd = 2.
    Nothing is concluded for another dispersion, or for an interaction that is not local.
    """
    field = landscape.field
    dimension = sum(axis.dimension for axis in field.space.basis.axes)
    tensions, density = _tensions(landscape), _DENSE[real_dtype().name]
    owners = field.components.owners
    real_parts = np.array([i == owners.index(owner) for i, owner in enumerate(owners)])
    shape = (*field.components.shape, *field.space.shape)
    ones = jnp.ones(shape, real_dtype())
    real = (real_parts.reshape(-1, *[1] * len(field.space.shape)) * landscape.rows(ones)).reshape(
        shape
    )
    somewhere = np.random.default_rng(0).random(field.space.shape) < 0.5

    def attraction(values: Values, rho: float) -> Float[Array, "*grid"]:
        """−f′."""
        force = landscape.local_gradient(math.sqrt(rho) * values)
        return -landscape.rows(force * values).sum(axis=0) / math.sqrt(rho)

    def collapses(shares: PerField) -> Bool[Array, ""]:
        mass = shares.sum()
        shares /= jnp.where(mass > 0, mass, 1.0)
        values = landscape.scaled(jnp.sqrt(shares), real)
        tension = jnp.sum(shares * tensions) * jnp.all((shares == 0) | (tensions > 0))
        low, high = attraction(values, density), attraction(values, 4 * density)
        alone = attraction(jnp.where(np.broadcast_to(somewhere, shape), values, 0.0), density)
        is_local = jnp.all(~somewhere | ~(jnp.abs(alone - low) > 1e-3 * jnp.abs(low).max()))
        critical = 4 ** (2 / dimension) * low
        threshold = tension * (density * CRITICAL_MASS.get(dimension, np.inf)) ** (2 / dimension)
        is_heavy = (high > 0.999 * critical) & (low * mass ** (2 / dimension) > threshold)
        return is_local & (tension > 0) & jnp.any((low > 0) & ((high > 1.001 * critical) | is_heavy))

    groups = np.unique(np.vstack([np.eye(len(masses)), np.ones(len(masses))]), axis=0)
    return jnp.any(jax.lax.map(collapses, jnp.asarray(groups, masses.dtype) * masses[None]))


def _tensions(landscape: Landscape) -> PerField:
    """For each field, c if Λ = ck² + a constant, and otherwise zero."""
    field = landscape.field
    squares = field.space.eigenvalues().reshape(1, -1)
    symbol = diagonal(landscape).reshape(field.components.size, -1)
    squares, symbol = squares - squares.min(), symbol - symbol.min(axis=1, keepdims=True)
    slopes = symbol.max(axis=1, keepdims=True) / squares.max()
    is_laplacian = jnp.abs(symbol - slopes * squares) <= 1024 * epsilon() * slopes * squares.max()
    owners = field.components.owners
    tensions = jnp.where(is_laplacian.all(axis=1), slopes[:, 0], 0.0)
    return tensions[np.unique(owners, return_index=True)[1]]

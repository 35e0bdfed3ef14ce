"""Tests that an energy has no lower bound, although the search has found a local minimum.

They can miss such an energy, as must any test that samples finitely many points.

In a collapse, an attractive field of fixed mass narrows without limit. On a grid its energy does
have a lower bound, so the search ends in a spike or in a local minimum. The critical mass is from
Weinstein, "Nonlinear Schrödinger equations and sharp interpolation estimates", Commun. Math. Phys.
87 (1983).
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...results.status import Code
from ...spaces.mode_matrix import ModeMatrix
from ...systems import HamiltonianField
from ...systems.system import Scalar, Values
from ...tracing.transforms import epsilon, real_dtype
from ..phase_space import time_zero
from .landscape import Landscape, PerField, Point
from .preconditioner import stiffness_diagonal

# A ray is sampled at this many points, each three times as far away as the one before.
_RAY_POINTS = 10
_MOST_AXES, _RANDOM_RAYS = 64, 8
#: ∫Q² for the positive solution of ΔQ − Q + Q^(1 + 4/d) = 0, by dimension d.
CRITICAL_MASS = {1: math.sqrt(3) * math.pi / 2, 2: 11.70089652, 3: 63.78311578}
# At this density, only the highest power in a potential matters.
_LARGE_DENSITY = {"float64": 1e30, "float32": 1e8}
# A state is unresolved if neighbouring points differ by this fraction of its peak. The first limit
# applies if the attraction is strong enough for a collapse, and the second otherwise.
_JUMP_IF_ATTRACTIVE, _JUMP_OTHERWISE = 0.5, 0.9
# A density counts as concentrated if its peak is this many times its mean.
_CONCENTRATED = 20


def falls_along_a_ray(landscape: Landscape, point: Point) -> Bool[Array, ""]:
    """Whether the energy falls ever faster along an axis, the diagonal or a random direction."""
    system = landscape.system
    values = system.to_values(point.x)
    rays = _rays(landscape, values)
    first = epsilon() ** -0.4 * jnp.maximum(jnp.max(jnp.abs(values)), 1.0)

    def falls(ray: Array) -> Bool[Array, ""]:
        direction = system.to_modes(jnp.broadcast_to(ray, values.shape))
        if landscape.radii is not None:
            direction = landscape.scaled(
                jnp.where(np.array(landscape.constrained), 0.0, 1.0), direction
            )

        def further(state: tuple[Int[Array, ""], Scalar, Array]) -> tuple[Array, Scalar, Array]:
            index, last, _ = state
            fall = point.energy - landscape.energy(point.x + first * 3.0**index * direction)
            has_overflowed = (fall == jnp.inf) | jnp.isnan(fall) & (index > _RAY_POINTS // 3)
            return index + 1, fall, (fall > 2 * last) | has_overflowed

        start = jnp.zeros_like(first), jnp.zeros_like(first), jnp.bool_(True)
        return jax.lax.while_loop(
            lambda state: state[2] & (state[0] < _RAY_POINTS) & (state[1] < jnp.inf), further, start
        )[2]

    return jnp.any(jax.lax.map(falls, rays))


def has_negative_stiffness(landscape: Landscape) -> Bool[Array, ""]:
    """Whether the energy decreases without bound for short waves or for large momenta."""
    field, found = landscape.field, jnp.bool_(False)
    if field.semilinear:
        symbol = stiffness_diagonal(landscape).reshape(field.components.size, -1)
        squares = field.space.eigenvalues().ravel()
        finest, slowest = symbol[:, jnp.argmax(squares)], symbol[:, jnp.argmin(squares)]
        found = jnp.any((finest <= symbol.min(axis=1)) & (finest < jnp.minimum(slowest, 0.0)))
    if field.separable and isinstance(field, HamiltonianField):
        inverse_mass = ModeMatrix.of(field.flow_matrix(), field.components.size, field.space.basis)
        values = jnp.linalg.eigvalsh(jnp.moveaxis(inverse_mass.dense(), (0, 1), (-2, -1)))
        found |= values.min() < -64 * epsilon() * values.max()
    return found


def _rays(landscape: Landscape, values: Values) -> Array:
    """The directions to test. For a field they are uniform, so they add no gradient energy."""
    grid = len(landscape.field.space.shape) if landscape.is_field else 0
    shape = values.shape[: values.ndim - grid]
    size = int(np.prod(shape))
    rays = np.eye(min(size, _MOST_AXES), size)
    if size > 1:
        random = np.random.default_rng(0).standard_normal((_RANDOM_RAYS, size))
        rays = np.vstack([rays, np.ones(size), random])
    return jnp.asarray(np.vstack([rays, -rays]).reshape(-1, *shape, *[1] * grid), values.dtype)


class Criticality(NamedTuple):
    """What the growth of the potential proves about collapse. Often both flags are false."""

    #: Narrowing the field lowers the energy without bound.
    is_supercritical: Bool[Array, ""]
    #: The field cannot collapse, whatever its mass.
    is_subcritical: Bool[Array, ""]


def criticality(landscape: Landscape, masses: PerField) -> Criticality:
    """Classify the nonlinearity, for each field alone and for all the fields together.

    Let Λ = ck² in d dimensions, and f′ = −gρ^σ at large ρ. A field collapses at any mass if σd > 2,
    and above a critical mass if σd = 2. Nothing is concluded for another dispersion or for a
    nonlocal interaction.
    """
    field = landscape.field
    dimension = sum(axis.dimension for axis in field.space.basis.axes)
    coefficients, density = _laplacian_coefficients(landscape), _LARGE_DENSITY[real_dtype().name]
    ones = field.components.pack([jnp.ones(field.space.shape)] * len(masses))
    somewhere = np.random.default_rng(0).random(field.space.shape) < 0.5

    def attraction(values: Values, rho: float) -> Float[Array, "*grid"]:
        """−f′(ρ), at the density `rho`."""
        force = landscape.local_gradient(math.sqrt(rho) * values)
        return -landscape.by_component(force * values).sum(axis=0) / math.sqrt(rho)

    def of_group(shares: PerField) -> Criticality:
        mass = shares.sum()
        shares /= jnp.where(mass > 0, mass, 1.0)
        values = landscape.scaled(jnp.sqrt(shares), ones)
        low, high = attraction(values, density), attraction(values, 4 * density)
        alone = attraction(jnp.where(np.broadcast_to(somewhere, ones.shape), values, 0.0), density)
        is_local = ~jnp.any(somewhere & (jnp.abs(alone - low) > 1e-3 * jnp.abs(low).max()))
        is_known = is_local & jnp.all((shares == 0) | (coefficients > 0))

        power = 2 / dimension
        is_slower, is_faster = high < 0.999 * 4**power * low, high > 1.001 * 4**power * low
        limit = jnp.sum(shares * coefficients) * CRITICAL_MASS.get(dimension, np.inf) ** power
        is_too_heavy = (high > 0) & ~is_slower & (low / density**power * mass**power > limit)
        return Criticality(
            is_known & jnp.any((low > 0) & (is_faster | is_too_heavy)),
            is_known & jnp.all((low <= 0) | is_slower),
        )

    groups = np.unique(np.vstack([np.eye(len(masses)), np.ones(len(masses))]), axis=0)
    if landscape.shares_mass:
        groups /= groups.sum(axis=1, keepdims=True)
    found = jax.lax.map(of_group, jnp.asarray(groups, masses.dtype) * masses[None])
    return Criticality(
        found.is_supercritical.any(), found.is_subcritical.all() & all(landscape.constrained)
    )


def spike_code(landscape: Landscape, point: Point, known: Criticality) -> Int[Array, ""]:
    """The cause if only the grid keeps a field of given mass from narrowing further, or else OK."""
    field, x = landscape.field, point.x
    values = field.to_values(x)
    parts = landscape.by_component(field.lifted(values, time_zero()))

    def peaks(parts: Array) -> PerField:
        squares = landscape.by_sphere(landscape.by_field(parts**2))
        return squares.reshape(len(squares), -1).max(axis=1, initial=0.0)

    # This equals −2∫ρ²f″, to which an external potential does not contribute.
    force, change = jax.jvp(landscape.local_gradient, (values,), (values,))
    attraction = field.metric.total(values * (force - change))
    kinetic = jnp.abs(field.metric.inner(x, landscape.linear_gradient(x)))

    jumps = jnp.stack([peaks(jnp.diff(parts, axis=i)) for i in range(1, parts.ndim)]).max(axis=0)
    steepest = jnp.where(
        (attraction > kinetic / 2) & ~known.is_subcritical, _JUMP_IF_ATTRACTIVE, _JUMP_OTHERWISE
    )
    is_spike = jumps > steepest**2 * peaks(parts)
    # Grid points cluster at an origin or a boundary, where a spike can span several of them. By the
    # virial theorem, the cubic attraction of a true minimum in a 3D trap is at most 1.6 times the
    # kinetic term.
    is_narrow = peaks(parts) * field.metric.volume(x) > _CONCENTRATED * landscape.inners(x, x)
    is_spike |= known.is_supercritical & is_narrow & (attraction > 2 * kinetic)
    cause = jnp.where(attraction > epsilon() ** 0.5 * point.terms, Code.COLLAPSE, Code.RUNAWAY)
    return jnp.where(jnp.any(np.array(landscape.constrained) & is_spike), cause, Code.OK)


def _laplacian_coefficients(landscape: Landscape) -> PerField:
    """Return c for each field whose Λ is ck² plus a constant, and zero for any other field."""
    field = landscape.field
    squares = field.space.eigenvalues().reshape(1, -1)
    symbol = stiffness_diagonal(landscape).reshape(field.components.size, -1)
    squares, symbol = squares - squares.min(), symbol - symbol.min(axis=1, keepdims=True)
    slopes = symbol.max(axis=1, keepdims=True) / squares.max()
    is_laplacian = jnp.abs(symbol - slopes * squares) <= 1024 * epsilon() * slopes * squares.max()
    coefficients = jnp.where(is_laplacian.all(axis=1), slopes[:, 0], 0.0)
    return coefficients[np.unique(field.components.owners, return_index=True)[1]]

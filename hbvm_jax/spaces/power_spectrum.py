"""The periodogram |∫ u exp(−ik·x) dx|²/V of a periodic field, averaged over shells in |k|.

A shell contains −k whenever it contains k. So the real FFT suffices, with the weights of Parseval's
identity, and the power of a complex field is the sum of the powers of its two parts.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact, Int

from ..results.spectrum import Spectrum
from ..tracing import arguments
from ..tracing.transforms import concrete, epsilon, one_or_nan, times
from .fourier import FourierBasis
from .wavenumbers import fundamentals, magnitudes

Bins = int | Sequence[float] | Float[ArrayLike, " edges"] | None


def shell_spectrum(
    basis: FourierBasis, spacing: Sequence[Any], u: Inexact[Array, "*rows_and_grid"], bins: Bins
) -> Spectrum:
    if any((sharding := jax.typeof(u).sharding).spec):
        # JAX can neither transform nor scatter along an explicit axis of a user's mesh.
        u = jax.sharding.reshard(u, sharding.update(spec=jax.sharding.PartitionSpec()))
    least = fundamentals(basis, spacing)
    if bins is None:
        edges = _default_edges(basis, least)
    elif isinstance(bins, Sequence) or np.ndim(bins) > 0:
        edges = _given_edges(bins)
    else:
        count = arguments.integer("bins, as a number of shells,", bins, 1)
        edges = _largest(basis, least) * jnp.linspace(0, 1, count + 1)
    return _averaged(basis, u, least, edges, math.prod(spacing))


def _largest(basis: FourierBasis, least: Float[Array, " axes"]) -> Float[Array, ""]:
    """The |k| of the mode in the corner of the grid."""
    return jnp.linalg.norm(least * jnp.asarray(basis.modes, least.dtype))


@functools.partial(jax.jit, static_argnums=0)
def _default_edges(basis: FourierBasis, least: Float[Array, " axes"]) -> Float[Array, " edges"]:
    """A shell for the mean alone, and then one about each multiple of 2π/L.

    If the sides of the box differ, the width lies between their values of 2π/L. The number of
    shells depends only on the number of points, because the sides may be traced.
    """
    least, widths = jax.lax.stop_gradient(least), math.hypot(*basis.modes)
    upper = (jnp.arange(round(widths), dtype=least.dtype) + 1.5) * _largest(basis, least) / widths
    edges = jnp.concatenate([jnp.array([0, least.min() / 2]), upper])
    # A long box has gaps in |k| that are wider than a shell. The edges then move, so that each
    # shell has one of the modes on a path through the grid.
    path, numbers = _path_to_corner(basis, least), jnp.arange(len(edges))
    below = jnp.searchsorted(path + _slack(path, least), edges).astype(numbers.dtype)
    wanted = numbers + jnp.maximum(jax.lax.cummin(below - numbers, reverse=True), 0)
    return jnp.where(wanted == below, edges, (path[wanted - 1] + path[wanted]) / 2)


def _path_to_corner(basis: FourierBasis, least: Float[Array, " axes"]) -> Float[Array, " steps"]:
    """|k| on the way from the mean to the corner, along the axes from the longest side down."""
    order = jnp.argsort(least)
    modes = jnp.asarray(basis.modes, least.dtype)[order, None]
    steps = jnp.arange(sum(basis.modes) + 1, dtype=least.dtype)[None]
    numbers = jnp.clip(steps - (jnp.cumsum(modes, axis=0) - modes), 0, modes)
    return jnp.linalg.norm(numbers * least[order, None], axis=0)


def _given_edges(bins: Any) -> Float[Array, " edges"]:
    edges = arguments.numbers("bins", bins)
    if edges.ndim != 1 or len(edges) < 2:
        raise ValueError(
            "bins must be a number of shells, or a list of at least two edges in |k|; got shape "
            f"{edges.shape}."
        )
    rises = (edges[:-1] < edges[1:]).all()
    if (known := concrete(rises)) is None:
        return edges * one_or_nan(rises)
    if not known:
        raise ValueError("The edges in bins must increase strictly: sort them, and drop repeats.")
    return edges


@functools.partial(jax.jit, static_argnums=0)
def _averaged(
    basis: FourierBasis,
    u: Inexact[Array, "*rows_and_grid"],
    least: Float[Array, " axes"],
    edges: Float[Array, " edges"],
    cell: Float[ArrayLike, ""],
) -> Spectrum:
    # Without the barrier, XLA would spend seconds on folding the shells into constants.
    k, rank = magnitudes(basis, jax.lax.optimization_barrier(least)), len(basis.axes)
    parts = jnp.stack([u.real, u.imag]) if jnp.iscomplexobj(u) else u[None]
    points = math.prod(basis.shape)
    power = cell / points * jnp.sum(basis.to_modes(parts) ** 2, axis=(0, -rank - 1))
    # A coefficient of the real FFT stands for one mode or for two.
    copies = np.rint(basis.weights[0] * points)
    shells, count = _shell_numbers(k, least, edges), len(edges) - 1
    modes, k, power = (_sums(times(copies, x), shells, count) for x in (jnp.ones_like(k), k, power))
    share = one_or_nan(jnp.isfinite(edges).all()) / jnp.maximum(modes, 1)
    k = jnp.where(modes > 0, k * share, (edges[:-1] + edges[1:]) / 2)
    # An empty shell of a field that has failed must be NaN like the others.
    is_finite = jnp.isfinite(u).all(axis=range(-rank, 0))
    return Spectrum(k, times(share, power) * one_or_nan(is_finite)[..., None])


def _shell_numbers(
    k: Float[Array, "*modes"], least: Float[Array, " axes"], edges: Float[Array, " edges"]
) -> Int[Array, "*modes"]:
    """The shell of each mode, or the number of shells if it lies in none.

    As in `np.histogram`, a shell includes its lower edge, and the last one also its upper edge.
    """
    k, slack, edges = jax.lax.stop_gradient((k, _slack(k, least), edges))
    shells = jnp.searchsorted(edges[:-1], k + slack, side="right") - 1
    return jnp.where((shells >= 0) & (k - slack <= edges[-1]), shells, len(edges) - 1)


def _slack(k: Float[Array, "*modes"], least: Float[Array, " axes"]) -> Float[Array, "*modes"]:
    """Edges often are wavenumbers of the grid, and round-off must not choose the side of those."""
    return jnp.minimum(8 * epsilon() * k, least.min() / 8)


def _sums(
    values: Float[Array, "*rows_and_modes"], shells: Int[Array, "*modes"], count: int
) -> Float[Array, "*rows shells"]:
    def scattered(values: Array, shells: Array) -> Array:
        totals = jnp.zeros((*values.shape[: -shells.ndim], count), values.dtype)
        return totals.at[..., shells].add(values, mode="drop")

    if shells.ndim == 1:
        return scattered(values, shells)
    # Each slice along y is summed by itself. The modes of a sharded run are divided that way, and
    # one long running sum would lose most digits of a float32.
    return jax.vmap(scattered, (values.ndim - shells.ndim + 1, 1))(values, shells).sum(axis=0)

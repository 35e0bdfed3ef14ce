"""The plane waves of a periodic grid, which random fields and power spectra share.

Their wavenumbers are k = 2πj/L along each axis, also with finite differences. Every mode of the
grid counts, even one above the degree of a Fourier space, as it does in a derivative.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..parallel import spread
from ..results.labels import COORDINATES
from ..tracing.transforms import real_dtype
from .basis import Basis
from .fourier import FourierBasis
from .periodic import PeriodicAxis


def plane_waves(name: str, basis: Basis, remedy: str) -> FourierBasis:
    """All the Fourier modes on the grid of `basis`, which must be periodic along every axis."""
    sides = zip(COORDINATES, basis.axes, strict=False)
    if bounded := ["r" if axis.dimension > 1 else x for x, axis in sides if not axis.periodic]:
        remedy = "" if "r" in bounded else f" {remedy}"
        raise ValueError(
            f"{name} needs a space that is periodic along every axis, but this one has a boundary "
            f"along {' and '.join(bounded)}, so its modes are not plane waves. Use "
            f"FourierGalerkin, or FiniteDifference without left and right.{remedy}"
        )
    return _complete(tuple(axis.points for axis in basis.axes))


def fundamentals(basis: FourierBasis, spacing: Sequence[Any]) -> Float[Array, " axes"]:
    """The least wavenumber along each axis, 2π/L."""
    sides = zip(basis.shape, spacing, strict=True)
    return jnp.asarray([2 * np.pi / (points * dx) for points, dx in sides], real_dtype())


def magnitudes(basis: FourierBasis, least: Float[Array, " axes"]) -> Float[Array, "*modes"]:
    """|k| for each coefficient of the real FFT, from the `least` wavenumber along each axis."""
    lines = (jnp.asarray(j[0], least.dtype) * least[i] for i, j in enumerate(basis.indices))
    return root(spread(functools.reduce(jnp.add, map(jnp.square, lines))))


def root(square: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The square root, with a derivative of zero where `jnp.sqrt` has an infinite one."""
    vanishes = square == 0
    return jnp.where(vanishes, 0.0, jnp.sqrt(jnp.where(vanishes, 1.0, square)))


@functools.cache
def _complete(shape: tuple[int, ...]) -> FourierBasis:
    return FourierBasis(tuple(PeriodicAxis(points, points // 2) for points in shape))

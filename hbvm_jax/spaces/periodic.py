"""A periodic axis, whose Fourier modes diagonalise both spectral and central derivatives.

References:
    Fornberg, "Generation of finite difference formulas on arbitrarily spaced grids", 1988, for the
        central stencils whose symbols appear here.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..tracing.transforms import times
from .axis import Axis, Lines, Numbers

# The modes above this fraction of the highest one serve to estimate the truncation error.
_TAIL_START = 7 / 8


@dataclasses.dataclass(frozen=True)
class PeriodicAxis(Axis):
    """An axis with the modes exp(iθj), for |θ| ≤ 2π·`modes`/`points`."""

    points: int
    modes: int
    #: The order of the central stencil, or None for spectral derivatives.
    order: int | None = None
    periodic = True

    @property
    def cells(self) -> float:
        return self.points

    @property
    def nodes(self) -> Float[np.ndarray, " points"]:
        return np.arange(self.points, dtype=float)

    @property
    def is_spectral(self) -> bool:
        return self.order is None

    def eigenvalues(self, j: Numbers) -> np.ndarray:
        angle = 2 * np.pi * j / self.points
        if self.order is None:
            return angle**2
        # The central stencil truncates the series of θ² in z = 4 sin²(θ/2).
        series = [0, *(2 / (i * i * math.comb(2 * i, i)) for i in range(1, self.order // 2 + 1))]
        return np.polyval(series[::-1], 4 * np.sin(angle / 2) ** 2)

    def wavenumbers(self, j: Numbers) -> np.ndarray:
        """Return κ such that the first derivative multiplies mode j by iκ."""
        wavenumber = angle = 2 * np.pi * j / self.points
        if self.order is not None:
            series = [1 / ((2 * i + 1) * math.comb(2 * i, i)) for i in range(self.order // 2)]
            wavenumber = np.sin(angle) * np.polyval(series[::-1], 4 * np.sin(angle / 2) ** 2)
        # The derivative of the Nyquist cosine vanishes on the grid.
        return np.where(2 * abs(j) == self.points, 0.0, wavenumber)

    def mode_errors(self, j: Numbers) -> np.ndarray:
        """Return a stencil's relative error in each eigenvalue, or mark the spectral tail."""
        if self.order is None:
            return abs(j) >= max(_TAIL_START * self.modes, 1)
        exact = dataclasses.replace(self, order=None).eigenvalues(j)
        return (exact - self.eigenvalues(j)) / np.where(exact > 0, exact, 1.0)

    def symbol(self, j: Numbers, order: int) -> np.ndarray:
        """Return the multiplier of the derivative, without the factor i of an odd `order`."""
        return (-self.eigenvalues(j)) ** (order // 2) * (self.wavenumbers(j) if order % 2 else 1)

    def real_modes(self) -> tuple[Float[np.ndarray, "points modes"], Numbers]:
        cosines = np.arange(self.modes + 1)
        sines = cosines[(cosines > 0) & (2 * cosines < self.points)]
        angles = 2 * np.pi * (np.outer(self.nodes, cosines) % self.points) / self.points
        modes = np.hstack([np.cos(angles), np.sin(angles[:, sines])])
        return modes / np.linalg.norm(modes, axis=0), np.append(cosines, sines)

    def derivative(self, values: Lines, order: int) -> Lines:
        return self._multiplied(self.symbol(self._rfft_numbers, order) * 1j ** (order % 2), values)

    def interpolation(self, positions: Float[Array, " m"]) -> Float[Array, "m points"]:
        phases = jnp.asarray(2 * np.pi * self._rfft_numbers / self.points, positions.dtype)
        angles = jnp.outer(positions, phases)
        return jnp.fft.irfft(jax.lax.complex(jnp.cos(angles), -jnp.sin(angles)), self.points)

    def errors(self, values: Lines) -> Lines:
        return self._multiplied(self.mode_errors(self._rfft_numbers), values)

    @property
    def _rfft_numbers(self) -> Numbers:
        return np.arange(self.points // 2 + 1)

    def _multiplied(self, factors: np.ndarray, values: Lines) -> Lines:
        return jnp.fft.irfft(times(factors, jnp.fft.rfft(values)), self.points)

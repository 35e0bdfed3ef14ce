"""An axis with two ends, and its sine or cosine modes."""

import dataclasses
import math
from typing import NoReturn

import jax
import jax.numpy as jnp
import jax.scipy.fft
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from ..tracing.transforms import largest, times
from .basis import Errors, Numbers, Pointwise, odd_between_ends


@dataclasses.dataclass(frozen=True)
class IntervalAxis:
    """The three-point stencil between two ends.

    A Dirichlet end lies one spacing from its nearest point. A Neumann end lies half a spacing
    away, which centres the difference that imposes the flux and so keeps second order.
    """

    points: int
    left_fixed: bool
    right_fixed: bool

    @property
    def fixed_ends(self) -> int:
        return self.left_fixed + self.right_fixed

    @property
    def modes(self) -> int:
        return self.points - 1

    @property
    def cells(self) -> float:
        return self.points + self.fixed_ends / 2

    @property
    def offset(self) -> float:
        return 1.0 if self.left_fixed else 0.5

    def eigenvalues(self, j: Numbers) -> np.ndarray:
        return 4 * np.sin(np.pi * (j + self.fixed_ends / 2) / self.cells / 2) ** 2

    def wavenumbers(self, j: Numbers) -> NoReturn:
        raise odd_between_ends()


@dataclasses.dataclass(frozen=True)
class IntervalBasis:
    """The orthonormal sines or cosines of one axis."""

    axis: IntervalAxis
    label = ""
    periodic = False

    @property
    def axes(self) -> tuple[IntervalAxis]:
        return (self.axis,)

    @property
    def indices(self) -> tuple[Numbers]:
        # With mixed ends the transform yields the modes in descending order.
        return (np.arange(self.axis.points)[:: -1 if self.axis.fixed_ends == 1 else 1],)

    @property
    def weights(self) -> np.ndarray:
        return np.ones(1)

    @property
    def amplitudes(self) -> np.ndarray:
        return np.full(1, math.sqrt(2 / self.axis.points))

    def to_modes(self, values: Float[Array, "*rows n"]) -> Float[Array, "*rows n"]:
        if self.axis.fixed_ends == 0:
            return jax.scipy.fft.dct(values, norm="ortho")
        return self._sines(self._alternate(self._from_fixed_end(values)))

    def to_grid(self, modes: Float[Array, "*rows n"]) -> Float[Array, "*rows n"]:
        if self.axis.fixed_ends == 0:
            return jax.scipy.fft.idct(modes, norm="ortho")
        return self._from_fixed_end(self._alternate(self._sines(modes)))

    def as_spectrum(self, modes: Float[Array, "*modes"]) -> Inexact[Array, "..."]:
        return modes

    def as_modes(self, spectrum: Inexact[Array, "..."]) -> Float[Array, "*modes"]:
        return spectrum

    def times_i(self, modes: Float[Array, "*modes"]) -> NoReturn:
        raise odd_between_ends()

    def convolved(
        self, values: Float[Array, "*rows n"], real: Array, imaginary: Array
    ) -> Float[Array, "*rows n"]:
        return self.to_grid(times(real, self.to_modes(values)))

    def complex_to_spectrum(self, values: Complex[Array, "*grid"]) -> Complex[Array, "*grid"]:
        return jax.lax.complex(*self.complex_to_modes(values))

    def complex_to_modes(self, values: Complex[Array, "*grid"]) -> Float[Array, "2 ..."]:
        return self.to_modes(jnp.stack([values.real, values.imag]))

    def complex_to_grid(self, spectrum: Complex[Array, "*grid"]) -> Complex[Array, "*grid"]:
        return jax.lax.complex(*self.to_grid(jnp.stack([spectrum.real, spectrum.imag])))

    def symbol(self, even: Float[Array, "..."], *, is_complex: bool) -> Float[Array, "..."]:
        return even

    def errors(self, modes: Float[Array, "..."], change: Float[Array, "..."]) -> Errors:
        # The stencil is off by Δx²·u_xxxx/12, and so u by Δx²·u_xx/12. That is read on the grid,
        # because the data at the ends fill every mode.
        values = self.to_grid(jnp.stack([change, modes]))
        bends = jnp.pad(jnp.diff(values, 2) / 12, [(0, 0)] * (values.ndim - 1) + [(1, 1)])
        return largest(*(bends if self.axis.points > 2 else values), values[1])

    def aliasing(self, force: Pointwise, modes: Float[Array, "..."]) -> Float[Array, ""]:
        return jnp.zeros((), modes.dtype)

    def _sines(self, values: Float[Array, "*rows n"]) -> Float[Array, "*rows n"]:
        """The orthogonal, symmetric matrix (2/√P) sin(2π i j / P), for i, j = 1, …, n."""
        period = 2 * self.axis.points + self.axis.fixed_ends
        padding = [(0, 0)] * (values.ndim - 1) + [(1, period - self.axis.points - 1)]
        spectrum = jnp.fft.rfft(jnp.pad(values, padding))
        return spectrum.imag[..., 1 : self.axis.points + 1] * (-2 / math.sqrt(period))

    def _alternate(self, values: Float[Array, "*rows n"]) -> Float[Array, "*rows n"]:
        """sin θj = ±sin (π − θ)j turns the quarter waves of mixed ends into whole ones."""
        if self.axis.fixed_ends == 2:
            return values
        even = jnp.broadcast_to(np.arange(self.axis.points) % 2 == 0, values.shape)
        return jnp.where(even, values, -values)

    def _from_fixed_end(self, values: Float[Array, "*rows n"]) -> Float[Array, "*rows n"]:
        return values if self.axis.left_fixed else values[..., ::-1]

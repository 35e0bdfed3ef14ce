"""Eigenvectors of the discrete Laplacians, as fast transforms on a grid of unit spacing.

A transform acts on the trailing axes of a real array and returns a real array. Fourier
coefficients are split into real and imaginary parts, because mixing stages is then a real matrix
product and derivatives need no complex calculus.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Protocol

import jax
import jax.numpy as jnp
import jax.scipy.fft
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from ..support.transforms import largest, times, totals

#: The error in the change of a field, the error in the field, and its size.
Errors = tuple[Float[Array, ""], ...]
Pointwise = Callable[[Float[Array, "*grid"]], Float[Array, "*grid"]]

# The modes from this fraction of the highest on stand for those beyond it.
_TAIL = 7 / 8


class Basis(Protocol):
    @property
    def shape(self) -> tuple[int, ...]:
        """Points along each axis."""

    @property
    def cells(self) -> tuple[float, ...]:
        """The length of each side, in spacings."""

    @property
    def offset(self) -> float:
        """The distance from the lower end to the first point, in spacings."""

    @property
    def weights(self) -> np.ndarray:
        """w such that Σ u v over the grid is Σ w û v̂ over the modes."""

    @property
    def amplitudes(self) -> np.ndarray:
        """The largest value on the grid that a coefficient of one gives each mode."""

    @property
    def eigenvalues(self) -> tuple[np.ndarray, ...]:
        """Of minus the second difference along each axis, broadcastable against the modes."""

    def to_modes(self, values: Float[Array, "*rows_and_grid"]) -> Float[Array, "..."]: ...

    def to_grid(self, modes: Float[Array, "*rows_and_modes"]) -> Float[Array, "..."]: ...

    def as_spectrum(self, modes: Float[Array, "*modes"]) -> Inexact[Array, "..."]:
        """The modes of a real field, with any real and imaginary parts joined."""

    def as_modes(self, spectrum: Inexact[Array, "..."]) -> Float[Array, "*modes"]: ...

    def complex_to_spectrum(self, values: Complex[Array, "*grid"]) -> Complex[Array, "*grid"]: ...

    def complex_to_grid(self, spectrum: Complex[Array, "*grid"]) -> Complex[Array, "*grid"]: ...

    def complex_to_modes(self, values: Complex[Array, "*grid"]) -> Float[Array, "2 ..."]:
        """The modes of the real and of the imaginary part."""

    def symbol(self, even: Float[Array, "..."], *, is_complex: bool) -> Float[Array, "..."]:
        """A multiplier of the modes, even in each wavenumber, laid out like a field's spectrum."""

    def errors(self, modes: Float[Array, "..."], change: Float[Array, "..."]) -> Errors:
        """What the grid gets wrong of a field, and of a `change` in it."""

    def aliasing(self, force: Pointwise, modes: Float[Array, "..."]) -> Float[Array, ""]:
        """How much of a field's `force` lies beyond the modes, if `errors` can overlook that."""


@dataclasses.dataclass(frozen=True)
class FourierBasis:
    """exp(iθj), with |θ| ≤ 2π·`modes`/points; `order` is that of the stencil, None if spectral."""

    shape: tuple[int, ...]
    modes: tuple[int, ...]
    order: int | None = None
    offset: float = 0.0

    @property
    def cells(self) -> tuple[float, ...]:
        return self.shape

    @functools.cached_property
    def _indices(self) -> tuple[np.ndarray, ...]:
        """Signed mode numbers along each axis, after a leading axis for the two parts."""
        full = [(np.arange(n) + n // 2) % n - n // 2 for n in self.shape[:-1]]
        return np.ix_([0], *full, np.arange(self.shape[-1] // 2 + 1))[1:]

    @functools.cached_property
    def weights(self) -> np.ndarray:
        # The real transform omits the conjugate of each mode but the mean and the Nyquist mode.
        last = self._indices[-1]
        return np.where(2 * last % self.shape[-1] == 0, 1.0, 2.0) / math.prod(self.shape)

    @property
    def amplitudes(self) -> np.ndarray:
        return self.weights

    @functools.cached_property
    def eigenvalues(self) -> tuple[np.ndarray, ...]:
        angles = [2 * np.pi * j / n for j, n in zip(self._indices, self.shape, strict=True)]
        if self.order is None:
            return tuple(angle**2 for angle in angles)
        # The central stencil truncates the series of θ² in z = 4 sin²(θ/2).
        series = [0, *(2 / (j * j * math.comb(2 * j, j)) for j in range(1, self.order // 2 + 1))]
        return tuple(np.polyval(series[::-1], 4 * np.sin(angle / 2) ** 2) for angle in angles)

    @functools.cached_property
    def wavenumbers(self) -> tuple[np.ndarray, ...]:
        """κ such that the first derivative along each axis multiplies by iκ."""
        result = []
        for j, n in zip(self._indices, self.shape, strict=True):
            wavenumber = angle = 2 * np.pi * j / n
            if self.order is not None:
                series = [1 / ((2 * i + 1) * math.comb(2 * i, i)) for i in range(self.order // 2)]
                wavenumber = np.sin(angle) * np.polyval(series[::-1], 4 * np.sin(angle / 2) ** 2)
            # The derivative of the Nyquist cosine vanishes on the grid.
            result.append(np.where(2 * abs(j) == n, 0.0, wavenumber))
        return tuple(result)

    def times_i(self, modes: Float[Array, "*rows_and_modes"]) -> Float[Array, "*rows_and_modes"]:
        real, imaginary = jnp.unstack(modes, axis=self._parts)
        return jnp.stack([-imaginary, real], self._parts)

    def to_modes(self, values: Float[Array, "*rows_and_grid"]) -> Float[Array, "..."]:
        spectrum = jax.lax.fft(values, jax.lax.FftType.RFFT, self.shape)
        return self._truncated(self.as_modes(spectrum))

    def to_grid(self, modes: Float[Array, "*rows_and_modes"]) -> Float[Array, "..."]:
        return jax.lax.fft(self.as_spectrum(modes), jax.lax.FftType.IRFFT, self.shape)

    def as_spectrum(self, modes: Float[Array, "*modes"]) -> Inexact[Array, "..."]:
        return jax.lax.complex(*jnp.unstack(modes, axis=self._parts))

    def as_modes(self, spectrum: Inexact[Array, "..."]) -> Float[Array, "*modes"]:
        return jnp.stack([spectrum.real, spectrum.imag], self._parts)

    def complex_to_spectrum(self, values: Complex[Array, "*grid"]) -> Complex[Array, "*grid"]:
        spectrum = jnp.fft.fftn(values)
        indices = np.ix_(*(np.minimum(np.arange(n), n - np.arange(n)) for n in self.shape))
        for index, highest in zip(indices, self.modes, strict=True):
            if highest < index.max():
                spectrum = jnp.where(index <= highest, spectrum, 0.0)
        return spectrum

    def complex_to_grid(self, spectrum: Complex[Array, "*grid"]) -> Complex[Array, "*grid"]:
        return jnp.fft.ifftn(spectrum)

    def complex_to_modes(self, values: Complex[Array, "*grid"]) -> Float[Array, "2 ..."]:
        # One transform serves both parts, because the spectrum of a real field is Hermitian.
        spectrum, half = self.complex_to_spectrum(values), self.shape[-1] // 2 + 1
        opposite = jnp.roll(jnp.flip(spectrum), 1, range(spectrum.ndim))
        a, b = spectrum[..., :half], opposite[..., :half]
        parts = jnp.stack([a.real + b.real, a.imag - b.imag, a.imag + b.imag, b.real - a.real])
        return parts.reshape(2, 2, *a.shape) / 2

    def symbol(self, even: Float[Array, "..."], *, is_complex: bool) -> Float[Array, "..."]:
        (half,) = even
        mirrored = half[..., (self.shape[-1] - 1) // 2 : 0 : -1]
        return jnp.concatenate([half, mirrored], axis=-1) if is_complex else half

    def errors(self, modes: Float[Array, "..."], change: Float[Array, "..."]) -> Errors:
        first, *rest = (jnp.asarray(error, modes.dtype) for error in self._mode_errors)
        errors = functools.reduce(jnp.maximum, rest, first)
        modes = times(self.amplitudes, modes)
        if self.order is None:
            return jnp.zeros((), modes.dtype), *totals(times(errors, modes), modes)
        # An eigenvalue that is off by some fraction moves its mode at a rate that is off as much.
        return totals(times(errors, times(self.amplitudes, change)), times(errors, modes), modes)

    @functools.cached_property
    def _mode_errors(self) -> list[np.ndarray]:
        """Along each axis: the relative error of the eigenvalue, or one in a spectrum's tail."""
        if self.order is None:
            sides = zip(self._indices, self.modes, strict=True)
            return [abs(j) >= max(_TAIL * highest, 1) for j, highest in sides]
        exact = dataclasses.replace(self, order=None).eigenvalues
        pairs = zip(self.eigenvalues, exact, strict=True)
        return [(true - ours) / np.where(true > 0, true, 1.0) for ours, true in pairs]

    def aliasing(self, force: Pointwise, modes: Float[Array, "..."]) -> Float[Array, ""]:
        # The harmonics of a periodic pattern can pass over the tail. Between the points, the
        # force then differs from its interpolant.
        if self.order is not None:
            return jnp.zeros((), modes.dtype)
        # Three copies of the field: as it is, moved by part of a spacing, and by a whole one. The
        # parts differ between the axes, so that they cannot cancel along a diagonal.
        spectrum = self.as_spectrum(modes)[None]
        turns = [
            np.exp(2j * np.pi * np.reshape([0, part, 1], (3, *[1] * (modes.ndim - 1))) * j / n)
            for part, j, n in zip((0.5, 0.3, 0.4), self._indices, self.shape, strict=False)
        ]
        turn = functools.reduce(jnp.multiply, [x.astype(spectrum.dtype) for x in turns])
        values = jax.lax.fft(turn * spectrum, jax.lax.FftType.IRFFT, self.shape)
        forces = jax.lax.fft(jax.vmap(force)(values), jax.lax.FftType.RFFT, self.shape)
        here, between, beyond = map(self.as_modes, forces * turn.conj())
        differences = between - self._truncated(here), beyond - here
        missed, varied = totals(*(times(self.amplitudes, x) for x in differences))
        # A force that depends on the place differs more after a whole spacing, and is not judged.
        return jnp.where(missed > 4 * varied, missed, 0.0)

    def _truncated(self, modes: Float[Array, "..."]) -> Float[Array, "..."]:
        for index, highest in zip(self._indices, self.modes, strict=True):
            if highest < abs(index).max():
                modes = jnp.where(jnp.broadcast_to(abs(index) <= highest, modes.shape), modes, 0.0)
        return modes

    @property
    def _parts(self) -> int:
        return -len(self.shape) - 1


@dataclasses.dataclass(frozen=True)
class IntervalBasis:
    """Orthonormal sines or cosines for the three-point stencil between two ends.

    A Dirichlet end lies one spacing from its nearest point. A Neumann end lies half a spacing
    away, which centres the difference that imposes the flux and so keeps second order.
    """

    points: int
    left_fixed: bool
    right_fixed: bool

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.points,)

    @property
    def cells(self) -> tuple[float, ...]:
        return (self.points + self._fixed_ends / 2,)

    @property
    def offset(self) -> float:
        return 1.0 if self.left_fixed else 0.5

    @property
    def weights(self) -> np.ndarray:
        return np.ones(1)

    @property
    def amplitudes(self) -> np.ndarray:
        return np.full(1, math.sqrt(2 / self.points))

    @functools.cached_property
    def eigenvalues(self) -> tuple[np.ndarray, ...]:
        angles = np.pi * (np.arange(self.points) + self._fixed_ends / 2) / self.cells[0]
        # With mixed ends the transform yields the modes in descending order.
        return (4 * np.sin(angles[:: -1 if self._fixed_ends == 1 else 1] / 2) ** 2,)

    def to_modes(self, values: Float[Array, "*rows n"]) -> Float[Array, "*rows n"]:
        if self._fixed_ends == 0:
            return jax.scipy.fft.dct(values, norm="ortho")
        return self._sines(self._alternate(self._from_fixed_end(values)))

    def to_grid(self, modes: Float[Array, "*rows n"]) -> Float[Array, "*rows n"]:
        if self._fixed_ends == 0:
            return jax.scipy.fft.idct(modes, norm="ortho")
        return self._from_fixed_end(self._alternate(self._sines(modes)))

    def as_spectrum(self, modes: Float[Array, "*modes"]) -> Inexact[Array, "..."]:
        return modes

    def as_modes(self, spectrum: Inexact[Array, "..."]) -> Float[Array, "*modes"]:
        return spectrum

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
        return largest(*(bends if self.points > 2 else values), values[1])

    def aliasing(self, force: Pointwise, modes: Float[Array, "..."]) -> Float[Array, ""]:
        return jnp.zeros((), modes.dtype)

    @property
    def _fixed_ends(self) -> int:
        return self.left_fixed + self.right_fixed

    def _sines(self, values: Float[Array, "*rows n"]) -> Float[Array, "*rows n"]:
        """The orthogonal, symmetric matrix (2/√P) sin(2π i j / P), for i, j = 1, …, n."""
        period = 2 * self.points + self._fixed_ends
        padding = [(0, 0)] * (values.ndim - 1) + [(1, period - self.points - 1)]
        spectrum = jnp.fft.rfft(jnp.pad(values, padding))
        return spectrum.imag[..., 1 : self.points + 1] * (-2 / math.sqrt(period))

    def _alternate(self, values: Float[Array, "*rows n"]) -> Float[Array, "*rows n"]:
        """sin θj = ±sin (π − θ)j turns the quarter waves of mixed ends into whole ones."""
        if self._fixed_ends == 2:
            return values
        even = jnp.broadcast_to(np.arange(self.points) % 2 == 0, values.shape)
        return jnp.where(even, values, -values)

    def _from_fixed_end(self, values: Float[Array, "*rows n"]) -> Float[Array, "*rows n"]:
        return values if self.left_fixed else values[..., ::-1]

"""Periodic axes, and their Fourier modes."""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from ..tracing.transforms import times, totals
from .basis import Errors, Numbers, Pointwise

# The modes from this fraction of the highest on stand for those beyond it.
_TAIL = 7 / 8


@dataclasses.dataclass(frozen=True)
class PeriodicAxis:
    """exp(iθj), with |θ| ≤ 2π·`modes`/points; `order` is that of the stencil, None if spectral."""

    points: int
    modes: int
    order: int | None = None
    offset: float = 0.0

    @property
    def cells(self) -> float:
        return self.points

    def eigenvalues(self, j: Numbers) -> np.ndarray:
        angle = 2 * np.pi * j / self.points
        if self.order is None:
            return angle**2
        # The central stencil truncates the series of θ² in z = 4 sin²(θ/2).
        series = [0, *(2 / (i * i * math.comb(2 * i, i)) for i in range(1, self.order // 2 + 1))]
        return np.polyval(series[::-1], 4 * np.sin(angle / 2) ** 2)

    def wavenumbers(self, j: Numbers) -> np.ndarray:
        wavenumber = angle = 2 * np.pi * j / self.points
        if self.order is not None:
            series = [1 / ((2 * i + 1) * math.comb(2 * i, i)) for i in range(self.order // 2)]
            wavenumber = np.sin(angle) * np.polyval(series[::-1], 4 * np.sin(angle / 2) ** 2)
        # The derivative of the Nyquist cosine vanishes on the grid.
        return np.where(2 * abs(j) == self.points, 0.0, wavenumber)

    def errors(self, j: Numbers) -> np.ndarray:
        """The relative error of the eigenvalue, or one in a spectrum's tail."""
        if self.order is None:
            return abs(j) >= max(_TAIL * self.modes, 1)
        true = dataclasses.replace(self, order=None).eigenvalues(j)
        return (true - self.eigenvalues(j)) / np.where(true > 0, true, 1.0)


@dataclasses.dataclass(frozen=True)
class FourierBasis:
    """Periodic axes, under one real FFT. Its modes begin with an axis for the two parts."""

    axes: tuple[PeriodicAxis, ...]
    periodic = True

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.points for axis in self.axes)

    @property
    def modes(self) -> tuple[int, ...]:
        return tuple(axis.modes for axis in self.axes)

    @property
    def label(self) -> str:
        return f" modes={self.modes}"

    @functools.cached_property
    def indices(self) -> tuple[np.ndarray, ...]:
        full = [(np.arange(n) + n // 2) % n - n // 2 for n in self.shape[:-1]]
        return np.ix_([0], *full, np.arange(self.shape[-1] // 2 + 1))[1:]

    @functools.cached_property
    def weights(self) -> np.ndarray:
        # The real transform omits the conjugate of each mode but the mean and the Nyquist mode.
        last = self.indices[-1]
        return np.where(2 * last % self.shape[-1] == 0, 1.0, 2.0) / math.prod(self.shape)

    @property
    def amplitudes(self) -> np.ndarray:
        return self.weights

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

    def convolved(
        self, values: Float[Array, "*rows_and_grid"], real: Array, imaginary: Array
    ) -> Float[Array, "*rows_and_grid"]:
        spectrum = jax.lax.fft(values, jax.lax.FftType.RFFT, self.shape)
        symbol = jax.lax.complex(*jnp.broadcast_arrays(real, imaginary))
        product = times(symbol.reshape(symbol.shape[1:]), spectrum)
        return jax.lax.fft(product, jax.lax.FftType.IRFFT, self.shape)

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
        sides = zip(self.axes, self.indices, strict=True)
        first, *rest = (jnp.asarray(axis.errors(j), modes.dtype) for axis, j in sides)
        errors = functools.reduce(jnp.maximum, rest, first)
        modes = times(self.amplitudes, modes)
        if self._is_spectral:
            return jnp.zeros((), modes.dtype), *totals(times(errors, modes), modes)
        # An eigenvalue that is off by some fraction moves its mode at a rate that is off as much.
        return totals(times(errors, times(self.amplitudes, change)), times(errors, modes), modes)

    def aliasing(self, force: Pointwise, modes: Float[Array, "..."]) -> Float[Array, ""]:
        # The harmonics of a periodic pattern can pass over the tail. Between the points, the
        # force then differs from its interpolant.
        if not self._is_spectral:
            return jnp.zeros((), modes.dtype)
        # Three copies of the field: as it is, moved by part of a spacing, and by a whole one. The
        # parts differ between the axes, so that they cannot cancel along a diagonal.
        spectrum = self.as_spectrum(modes)[None]
        turns = [
            np.exp(2j * np.pi * np.reshape([0, part, 1], (3, *[1] * (modes.ndim - 1))) * j / n)
            for part, j, n in zip((0.5, 0.3, 0.4), self.indices, self.shape, strict=False)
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
        for index, highest in zip(self.indices, self.modes, strict=True):
            if highest < abs(index).max():
                modes = jnp.where(jnp.broadcast_to(abs(index) <= highest, modes.shape), modes, 0.0)
        return modes

    @property
    def _is_spectral(self) -> bool:
        return self.axes[0].order is None

    @property
    def _parts(self) -> int:
        return -len(self.shape) - 1

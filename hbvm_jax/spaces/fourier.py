"""A box that is periodic along every axis, where the FFT allows some short cuts."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..tracing.transforms import times, totals
from .basis import Basis, Errors, Modes, Pointwise, Values
from .periodic import PeriodicAxis

ComplexValues = Complex[Array, "*rows_and_grid"]


@dataclasses.dataclass(frozen=True)
class FourierBasis(Basis):
    """Its axes are all spectral, or all have stencils."""

    axes: tuple[PeriodicAxis, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.points for axis in self.axes)

    @property
    def modes(self) -> tuple[int, ...]:
        return tuple(axis.modes for axis in self.axes)

    @property
    def label(self) -> str:
        return f" modes={self.modes}"

    def convolved(self, values: Values, real: Array, imaginary: Array) -> Values:
        # All the modes of the grid are kept, as they are by a derivative.
        symbol = jax.lax.complex(*jnp.broadcast_arrays(real, imaginary))
        return self._irfft(times(symbol.reshape(symbol.shape[1:]), self._rfft(values)))

    def complex_to_spectrum(self, values: ComplexValues) -> ComplexValues:
        spectrum = self._fft(values, jax.lax.FftType.FFT)
        indices = np.ix_(*(np.minimum(np.arange(n), n - np.arange(n)) for n in self.shape))
        for index, highest in zip(indices, self.modes, strict=True):
            if highest < index.max():
                kept = jnp.broadcast_to(index <= highest, spectrum.shape)
                spectrum = jnp.where(kept, spectrum, 0.0)
        return spectrum

    def complex_to_grid(self, spectrum: ComplexValues) -> ComplexValues:
        return self._fft(spectrum, jax.lax.FftType.IFFT)

    def complex_to_modes(self, values: ComplexValues) -> Float[Array, "2 ..."]:
        # One transform serves both parts, because the spectrum of a real field is Hermitian.
        spectrum, half = self.complex_to_spectrum(values), self.shape[-1] // 2 + 1
        opposite = _negated(spectrum, range(-len(self.axes), 0))
        a, b = spectrum[..., :half], opposite[..., :half]
        real = jnp.stack([a.real + b.real, a.imag - b.imag], self._parts)
        imaginary = jnp.stack([a.imag + b.imag, b.real - a.real], self._parts)
        return jnp.stack([real, imaginary]) / 2

    def symbol(self, even: Float[Array, "..."], *, is_complex: bool) -> Float[Array, "..."]:
        half = jnp.squeeze(even, self._parts)
        if not is_complex:
            return half
        mirrored = half[..., (self.shape[-1] - 1) // 2 : 0 : -1]
        return jnp.concatenate([half, _negated(mirrored, range(-len(self.axes), -1))], axis=-1)

    def errors(self, modes: Modes, change: Modes, lift: Values | None) -> Errors:
        sides = zip(self.axes, self.indices, strict=True)
        first, *rest = (jnp.asarray(axis.mode_errors(j), modes.dtype) for axis, j in sides)
        errors = functools.reduce(jnp.maximum, rest, first)
        modes = times(self.amplitudes, modes)
        if self.axes[0].is_spectral:
            return jnp.zeros((), modes.dtype), *totals(times(errors, modes), modes)
        # An eigenvalue that is off by some fraction moves its mode at a rate that is off as much.
        return totals(times(errors, times(self.amplitudes, change)), times(errors, modes), modes)

    def aliasing(self, force: Pointwise, modes: Modes) -> Float[Array, ""]:
        # The harmonics of a periodic pattern can pass over the tail. Between the points, the
        # force then differs from its interpolant.
        if not self.axes[0].is_spectral:
            return jnp.zeros((), modes.dtype)
        # Three copies of the field: as it is, moved by part of a spacing, and by a whole one. The
        # parts differ between the axes, so that they cannot cancel along a diagonal.
        spectrum = self.as_spectrum(modes)[None]
        turns = [
            np.exp(2j * np.pi * np.reshape([0, part, 1], (3, *[1] * (modes.ndim - 1))) * j / n)
            for part, j, n in zip((0.5, 0.3, 0.4), self.indices, self.shape, strict=False)
        ]
        turn = functools.reduce(jnp.multiply, [x.astype(spectrum.dtype) for x in turns])
        forces = self._rfft(jax.vmap(force)(self._irfft(turn * spectrum)))
        here, between, beyond = map(self.as_modes, forces * turn.conj())
        differences = between - self._truncated(here), beyond - here
        missed, varied = totals(*(times(self.amplitudes, x) for x in differences))
        # A force that depends on the place differs more after a whole spacing, and is not judged.
        return jnp.where(missed > 4 * varied, missed, 0.0)


def _negated(spectrum: Array, axes: range) -> Array:
    """`spectrum`, with k and −k exchanged along the `axes`."""
    return jnp.roll(jnp.flip(spectrum, axes), 1, axes) if axes else spectrum

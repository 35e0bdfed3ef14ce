"""Derivatives of a field in the direction of its fast modes.

A smooth solution leaves those modes empty, so its steps need not resolve them. A Jacobian does not:
it is right only if hω is small for every frequency ω of the grid. If the steps for that are
affordable, the generic direction of the error test is white noise, and every direction is right.
A run that can repeat itself takes those steps only when the derivative has proved to be rough.

Otherwise the generic direction is as smooth as the solution. The direction that the user has really
taken then passes through a check, which warns if it is rougher. That check is linear, so reverse
mode transposes it, and it sees the gradient in place of the tangent. A rough gradient does no harm
if the initial data can only change smoothly, which is known if they are given as functions.
"""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..methods.method import Method
from ..methods.step import Flag
from ..results.accuracy import AccuracyWarning
from ..systems.fields.field import FieldSystem
from ..systems.fields.jacobian import squared_frequencies
from ..systems.system import Modes, Scalar
from ..tracing.transforms import batch_max, fraction, times
from .adaptive import AdaptiveSteps

# The fast modes are resolved if that evaluates the force at no more than this many numbers in all,
# which takes a second or two on one core.
_AFFORDABLE = 2**26
# The steps may turn out this many times as short as predicted, and must still fit in `max_steps`.
_RESERVE = 4
# Spectra are compared above each of this many frequencies, which are half an octave apart.
_BANDS = 16
# The check warns if it expects an error of this many times tol.
_MOST_ERROR = 100


class FastModes(NamedTuple):
    system: FieldSystem
    #: The frequency of each mode, on a scale from zero for the slowest to one for the fastest.
    pitch: Modes
    #: The longest step that resolves them all, and whether the run will do so.
    longest: Scalar
    are_resolved: Flag
    tol: Scalar

    @classmethod
    def of(
        cls,
        system: FieldSystem,
        method: Method,
        controller: AdaptiveSteps,
        t: Scalar,
        y: Modes,
        span: Scalar,
        most_steps: Scalar | float,
    ) -> "FastModes":
        frequencies = jnp.sqrt(squared_frequencies(system, y, t))
        frequencies -= jnp.min(frequencies)
        highest, tolerance = jnp.max(frequencies), controller.tolerance
        phase = tolerance.phase * method.error_estimator(system).most_substeps
        longest = phase / jnp.maximum(highest, jnp.finfo(y.dtype).tiny ** 0.5)
        affordable = _AFFORDABLE / (method.traits(system).forces_per_step * y.size)
        are_resolved = span / longest <= jnp.minimum(affordable, most_steps / _RESERVE)
        are_resolved |= controller.h_max <= longest
        return cls(
            system, fraction(frequencies, highest), longest, are_resolved, tolerance.relative
        )

    @property
    def followed(self) -> Modes:
        """One for the upper half of the frequencies if they are resolved, and otherwise zero."""
        return (self.are_resolved & (self.pitch > 0.5)).astype(self.pitch.dtype)

    def white_noise(self, y: Modes) -> Modes:
        """A generic change of `y`, of size one, with all its modes."""
        white = self.system.to_modes(self.system.to_values(self.system.metric.noise(y)))
        return white / self.system.metric.magnitude(white)

    def is_rougher(self, change: Modes, direction: Modes, factor: float) -> Flag:
        """Whether `change` has this `factor` more than `direction` above some frequency."""
        tails = self._tails(jax.lax.stop_gradient(change))
        return jnp.any(tails > factor * (self._tails(direction) + self.tol))

    def covers(self, values: Array | None, direction: Modes) -> Flag:
        """Whether steps that suit `direction` are known to suit a change like these `values`."""
        if values is None:
            return jnp.bool_(False)
        return jnp.any(values != 0) & ~self.is_rougher(
            self._as_modes(values), direction, _MOST_ERROR
        )

    def checked(
        self,
        tangent: Array,
        direction: Modes,
        *,
        on_grid: bool = False,
        is_smooth: Flag | bool = False,
    ) -> Array:
        """`tangent`, with a warning if it is rougher than the `direction` of the error test."""
        is_safe = self.are_resolved | is_smooth

        def check(_: object, change: Array) -> Array:
            modes = self._as_modes(change) if on_grid else change
            is_rough = ~is_safe & self.is_rougher(modes, direction, _MOST_ERROR)
            longest = -batch_max(-self.longest)
            jax.lax.cond(
                batch_max(is_rough), lambda: jax.debug.callback(_warn, longest), lambda: None
            )
            return change

        # This solves x = tangent. JAX calls `check` in forward mode and in reverse mode alike.
        return jax.lax.custom_linear_solve(lambda x: x, tangent, check, symmetric=True)

    def _as_modes(self, values: Array) -> Modes:
        """The modes of a field whose every component is this array on the grid."""
        system, real = self.system, jnp.real(values) + jnp.imag(values)
        field = jnp.sum(real, range(real.ndim - len(system.space.shape))).astype(self.pitch.dtype)
        return system.to_modes(jnp.broadcast_to(field, (*system.components.shape, *field.shape)))

    def _tails(self, modes: Modes) -> Float[Array, " bands"]:
        """The share of `modes` above each of a row of frequencies."""
        magnitude = self.system.metric.magnitude
        cuts = 0.5 ** (jnp.arange(1, _BANDS + 1, dtype=modes.dtype) / 2)
        tails = jax.lax.map(lambda cut: magnitude(times(self.pitch > cut, modes)), cuts)
        return fraction(tails, magnitude(modes))


def _warn(longest: Scalar) -> None:
    warnings.warn(
        "The derivative may be inaccurate. It involves fast modes of the field, and the steps that "
        "resolve those are too many to take unasked. To take them, pass "
        f"h_max={0.9 * float(longest):.2g}, and raise any max_steps to match. Or use fewer points. "
        "A gradient by the parameters of smooth data is not affected, and does not warn if the "
        "data are given as functions of x.",
        AccuracyWarning,
        stacklevel=1,
    )

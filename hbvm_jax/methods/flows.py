"""The two exact flows of a field: the potential's kick, and the drift of the linear part.

Both work on complex spectra, because with no stages to mix nothing is gained by splitting them into
real and imaginary parts, and every pass over the grid counts.
"""

import abc
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact

from ..spaces.mode_matrix import ModeMatrix
from ..systems import HamiltonianField, Schrodinger
from ..systems.field import FieldSystem
from ..systems.system import Modes, Scalar
from ..tracing.transforms import select, times
from .legendre import quadrature
from .method import Memory

#: What the linear flow multiplies the modes by.
Propagator = Inexact[Array, "..."]
#: The time at a fraction of a drift.
Clock = Callable[[Any], Scalar]


class Flows(abc.ABC):
    """A state is whatever `enter` returns."""

    def __init__(self, system: FieldSystem) -> None:
        self.system, self.basis = system, system.space.basis

    @abc.abstractmethod
    def start(self, t: Scalar, y: Modes) -> Memory:
        """What the first kick of a step takes from the last one of the step before."""

    @abc.abstractmethod
    def enter(self, y: Modes, memory: Memory) -> Any: ...

    @abc.abstractmethod
    def leave(self, state: Any) -> tuple[Modes, Memory]: ...

    @abc.abstractmethod
    def propagator(self, duration: Scalar) -> Propagator: ...

    @abc.abstractmethod
    def kick(self, state: Any, t: Scalar, duration: Scalar) -> tuple[Any, Scalar]:
        """The new state, and ∂H/∂t."""

    @abc.abstractmethod
    def drift(self, state: Any, propagator: Propagator, clock: Clock, duration: Scalar) -> Any: ...

    @abc.abstractmethod
    def _rotate(self, spectrum: Any, propagator: Propagator) -> Any: ...

    @abc.abstractmethod
    def _displaced(self, position: Modes, force: Modes) -> Array:
        """The spectrum at `position`, plus the rate of change that the gradient `force` gives."""

    def _power(self, values: Array, t: Scalar) -> Scalar:
        power = self.system.power(values, t)
        return jnp.zeros_like(t) if power is None else power

    def _driven(self, spectrum: Any, propagator: Propagator, clock: Clock, duration: Scalar) -> Any:
        """The linear flow, with the data at the ends. They are too stiff for a kick."""
        source, stiffness = self.system.source(clock(0.5)), self.system.stiffness()
        if source is None:
            return self._rotate(spectrum, propagator)
        # Constant data only move the centre of each oscillation. The rest is Duhamel's integral.
        compliance = jnp.where(stiffness > 0, 1 / jnp.where(stiffness > 0, stiffness, 1.0), 0.0)
        centre, zero = -times(compliance, source), jnp.zeros_like(source)

        def response(fraction: Scalar) -> Array:
            rest = cast(Modes, self.system.source(clock(fraction))) + times(stiffness, centre)
            later = self.propagator(duration * (1 - fraction))
            return jnp.asarray(self._rotate(self._displaced(zero, rest), later))

        rule, equilibrium = quadrature(3, 1), self._displaced(centre, zero)
        responses = jax.vmap(response, out_axes=-1)(jnp.asarray(0.5 + rule.offsets, zero.dtype))
        integral = times(duration, jnp.sum(times(rule.project[0], responses), axis=-1))
        free = jnp.asarray(self._rotate(jnp.asarray(spectrum) - equilibrium, propagator))
        return equilibrium + free + integral


class WaveFlows(Flows):
    """The state is the spectra of u and u_t."""

    def start(self, t: Scalar, y: Modes) -> Memory:
        values = self.system.to_values(y[0])
        gradient = self.basis.as_spectrum(self.system.to_modes(self.system.gradient(values, t)))
        return {"gradient": gradient, "power": self._power(values, t)}

    def enter(self, y: Modes, memory: Memory) -> Any:
        return *map(self.basis.as_spectrum, y), memory

    def leave(self, state: Any) -> tuple[Modes, Memory]:
        q, p, memory = state
        return jnp.stack([self.basis.as_modes(q), self.basis.as_modes(p)]), memory

    def propagator(self, duration: Scalar) -> Float[Array, "2 ..."]:
        """cos ωτ and sin(ωτ)/ω."""
        squares = self._squares()
        moving, growing = squares != 0, squares < 0
        frequencies = jnp.sqrt(jnp.where(moving, jnp.abs(squares), 1.0))
        cosine, sine = jnp.cos(frequencies * duration), jnp.sin(frequencies * duration)
        if self.system.quadratic is not None:
            growth = jnp.where(growing, frequencies * duration, 0.0)
            cosine, sine = select(growing, (jnp.cosh(growth), jnp.sinh(growth)), (cosine, sine))
        return jnp.stack(
            [jnp.where(moving, cosine, 1.0), jnp.where(moving, sine / frequencies, duration)]
        )

    def kick(self, state: Any, t: Scalar, duration: Scalar) -> tuple[Any, Scalar]:
        q, p, memory = state
        return (q, p - _scale(duration, memory["gradient"]), memory), memory["power"]

    def drift(self, state: Any, propagator: Propagator, clock: Clock, duration: Scalar) -> Any:
        q, p = self._driven(state[:2], propagator, clock, duration)
        return q, p, self.start(clock(1.0), self.basis.as_modes(q)[None])

    def _rotate(self, spectrum: Any, propagator: Propagator) -> Any:
        (q, p), (cosine, sine) = spectrum, propagator
        return _scale(cosine, q) + _scale(sine, p), _scale(cosine, p) - _scale(
            self._squares() * sine, q
        )

    def _displaced(self, position: Modes, force: Modes) -> Array:
        return self.basis.as_spectrum(jnp.stack([position, -force]))

    def _squares(self) -> Float[Array, "..."]:
        return self.basis.symbol(self.system.stiffness(), is_complex=False)


class SchrodingerFlows(Flows):
    """The state is ψ on the grid."""

    system: Schrodinger

    def start(self, t: Scalar, y: Modes) -> Memory:
        return {"psi": self.system.unpack(y)}

    def enter(self, y: Modes, memory: Memory) -> Any:
        return memory["psi"]

    def leave(self, state: Any) -> tuple[Modes, Memory]:
        return self.basis.complex_to_modes(state), {"psi": state}

    def propagator(self, duration: Scalar) -> Complex[Array, "..."]:
        angles = self.basis.symbol(self.system.stiffness(), is_complex=True) * duration
        return jax.lax.complex(jnp.cos(angles), -jnp.sin(angles))

    def kick(self, state: Any, t: Scalar, duration: Scalar) -> tuple[Any, Scalar]:
        angle = self.system.frequency(state.real**2 + state.imag**2, t) * duration
        turned = state * jax.lax.complex(jnp.cos(angle), -jnp.sin(angle))
        # The power of an end, unlike the potential's, depends on the phase.
        midway = (state + turned) / 2 if self.system.walls else state
        return turned, self._power(jnp.stack([midway.real, midway.imag]), t)

    def drift(self, state: Any, propagator: Propagator, clock: Clock, duration: Scalar) -> Any:
        spectrum = self.basis.complex_to_spectrum(state)
        return self.basis.complex_to_grid(self._driven(spectrum, propagator, clock, duration))

    def _rotate(self, spectrum: Any, propagator: Propagator) -> Any:
        return propagator * spectrum

    def _displaced(self, position: Modes, force: Modes) -> Array:
        return jax.lax.complex(*(position + self.system.flow(force)))


def flows_of(system: Any) -> Flows | None:
    if not isinstance(system, FieldSystem) or isinstance(system, HamiltonianField):
        return None
    is_scalar = system.formulation is None or system.components.size == 1 + system.is_complex
    if not is_scalar or isinstance(system.quadratic, ModeMatrix):
        return None
    if isinstance(system, Schrodinger):
        return SchrodingerFlows(system)
    return WaveFlows(system) if system.separable else None


def _scale(factor: Float[Array, "..."], spectrum: Inexact[Array, "..."]) -> Inexact[Array, "..."]:
    """A real multiple, at half the cost of a complex one."""
    if jnp.iscomplexobj(spectrum):
        return jax.lax.complex(factor * spectrum.real, factor * spectrum.imag)
    return factor * spectrum

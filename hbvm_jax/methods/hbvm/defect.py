"""The error of an HBVM step, estimated from its defect.

The step's polynomial σ misses the equation by f(σ) − σ′ ≈ d·P_s, the first Legendre term that was
left out. The flow Φ of the linearised equation carries this defect to the end of the step, and only
its own coefficient of P_s survives the integral. So the local error is about h·Φ_s·d, where both
factors have order s. This is the argument by which Brugnano, Iavernaro and Trigiante prove the
order 2s, in A simple framework for the derivation and analysis of effective one-step methods for
ODEs, Appl. Math. Comput. 218 (2012). Φ_s has two sources, and the larger one is taken:

- A constant Jacobian A gives c·(hA)^s, where c is the coefficient of P_s in t^s/s!.
- A Jacobian that varies is about as smooth as the force, whose coefficients are known.

The defect is sampled at Lobatto nodes. These include the ends of the step and lie between the Gauss
nodes, so no kink escapes both rules, and their difference measures the error of the quadrature.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...systems.metric import Sizes
from ...systems.system import Dynamics, Modes, Scalar
from ...tracing.transforms import epsilon, largest, times
from ..error_estimator import ErrorEstimate, ErrorEstimator, LocalError
from ..legendre import Quadrature, Rows, coupling, leading_coefficient, lobatto
from ..step import Interval, Memory, Step
from .local_error import ode_error
from .stages import Solved, StageEquation

#: Coefficients of the force that are below this many roundings of the largest one are noise.
NOISE = 8

#: Carries an impulse to the end of the step, given the smoothness of the force.
Propagation = Callable[[Modes, Float[Array, "..."]], Modes]


class Defect(NamedTuple):
    #: The coefficients 0, …, s of the nonlinear force, and then the error of the first one.
    force: Float[Array, "s+2 ..."]
    #: The coefficient of P_s in the state of a field, if the method drops the linear force on it.
    state: Modes | None
    #: How far each component moves, which turns the size of its force into an energy.
    travel: Sizes
    #: The errors of the quadrature in ∫ force·σ′ and in the work, and their round-off.
    force_work: Scalar
    time_work: Scalar
    energy_noise: Scalar


@dataclasses.dataclass
class DefectEstimator(ErrorEstimator[Solved, Defect]):
    """The estimator for ordinary differential equations."""

    system: Dynamics
    #: The method's adaptive step.
    step: Callable[[Interval, Modes, Modes, Memory], Step[Solved]]
    k: int
    s: int
    efficient_iterations: int

    def __post_init__(self) -> None:
        self.energy_order = 2 * self.k
        # A low degree has cheap steps, and needs many of them for anything that happens. But a
        # high degree can take the whole collision of two particles in one.
        self.stride = {1: 11, 2: 7, 3: 5}.get(self.s, 1)

    def checked_step(
        self, interval: Interval, y: Modes, compensation: Modes, memory: Memory
    ) -> tuple[Step[Solved], Defect]:
        step = self.step(interval, y, compensation, memory)
        return step, self._measure(step.details, step.work)

    def estimate(
        self, interval: Interval, y: Modes, memory: Memory, evidence: Defect
    ) -> ErrorEstimate:
        propagation = functools.partial(self._by_jacobian, interval, y)
        return self._errors(interval.length, evidence, propagation)

    def local_error(
        self, interval: Interval, y: Modes, memory: Memory, step: Step[Solved]
    ) -> LocalError:
        return ode_error(step.details, self.s)

    def _lobatto(self) -> Quadrature:
        return lobatto(max(self.k, self.s + 1), self.s + 1)

    def _measure(self, solved: Solved, work: Scalar) -> Defect:
        equation, s, rule = solved.equation, self.s, self._lobatto()
        system, h = equation.system, equation.h
        rates, kept = solved.coefficients[:s], solved.remainder[:s]
        values = system.to_values(rates)
        stages = equation.stages(values, rule)
        force, power = equation.projected_gradient(stages, rule), equation.power(stages, rule)
        # Only two coefficients are transformed, because the work can be summed over the grid.
        missed, gradient = equation.missed_work(rates, kept, stages, force, rule)
        first, last = system.to_modes(force[::s])
        noise = self._energy_noise(equation, values, gradient)
        if power is not None:
            noise = with_noise_of_work(noise, equation, power)
        rows = jnp.concatenate([kept, last[None], (first - kept[0])[None]])
        travel = system.metric.sizes(jax.lax.stop_gradient(h * sum(map(jnp.abs, rates[:2]))))
        return Defect(rows, None, travel, h * missed, equation.work(power, rule) - work, noise)

    def _energy_noise(self, equation: StageEquation, rates: Rows, force: Rows) -> Scalar:
        """The round-off in the energy, from that of the force and that of the stages."""
        position, (mean, slope) = jnp.abs(equation.position_values[0]), jnp.abs(force[:2])
        travel = jnp.sum(jnp.abs(equation.h * rates[:2]), axis=0)
        terms = self._rounded_terms(position, travel, mean, slope)
        return epsilon() * equation.system.metric.total(terms)

    def _rounded_terms(self, position: Array, travel: Array, mean: Array, slope: Array) -> Array:
        return (2 * travel + position / 2) * (mean + slope)

    def _errors(self, h: Scalar, defect: Defect, propagation: Propagation) -> ErrorEstimate:
        system, s = self.system, self.s
        sizes = system.metric.sizes(defect.force)
        rounding = epsilon() * jnp.max(sizes[:-1], axis=0)
        noise = NOISE * rounding
        signals = zip(1 - _ratio(noise, sizes[s - 1 :]), defect.force[s - 1 :], strict=True)
        earlier, last, missed = (times(signal, row) for signal, row in signals)

        kick, smoothness = self._impulse(h, last, earlier), _smoothness(sizes[:-1], noise)
        error = propagation(kick, smoothness) + jnp.abs(self._impulse(h, missed, missed))
        error = system.metric.sizes(error)
        varies = jnp.any((jnp.max(sizes[1:-1], axis=0) > noise) & (smoothness < 0.1))
        if self.k == s:
            # Gauss collocation promises nothing about the energy.
            return ErrorEstimate(error, varies, jnp.zeros_like(h), defect.energy_noise)
        # A force with cancellation is noisier still. Once it is this well resolved, no shorter
        # step would improve the energy.
        last_work, rounded_work = largest(defect.travel * sizes[s], defect.travel * rounding)
        resolved = last_work <= epsilon() ** -0.25 * rounded_work
        energy = jnp.where(resolved, 0.0, defect.force_work) + defect.time_work
        return ErrorEstimate(error, varies, jnp.abs(energy), defect.energy_noise)

    def _impulse(self, h: Scalar, force: Modes, earlier: Modes) -> Modes:
        """The change of y by a force. If separable, q′ misses the integral of `earlier`."""
        if not self.system.separable:
            return h * self.system.flow(force)
        return -h * jnp.stack([h * coupling(self.s) * self.system.flow(earlier), force])

    def _by_jacobian(
        self, interval: Interval, y: Modes, kick: Modes, smoothness: Float[Array, "..."]
    ) -> Modes:
        s, t, tiny = self.s, interval.time(0.0), jnp.finfo(y.dtype).tiny
        _, jacobian = jax.linearize(lambda y: self.system.rate(y, t), y)
        factor = interval.length * leading_coefficient(s) ** (1 / s)
        carried = jax.lax.fori_loop(0, s, lambda _, v: factor * jacobian(v), kick)
        # The components are compared by what they change in H, because their units differ.
        weights = self.system.energy_gradient(y, t)
        after, before = largest(weights * carried, weights * kick)
        # A motion that the step does not resolve responds less to a force, the faster it is.
        gain = after / jnp.maximum(before, tiny)
        unresolved = jnp.abs(kick) / jnp.where(jnp.isfinite(gain), gain ** (1 / s), 1.0)
        resolved = jnp.maximum(jnp.abs(carried), times(smoothness, jnp.abs(kick)))
        return jnp.where(gain <= 1, resolved, unresolved)


def with_noise_of_work(noise: Scalar, equation: StageEquation, power: Float[Array, " k"]) -> Scalar:
    """Add the round-off in the integral of the `power` to that of the energy."""
    noise += time_resolution(equation) * jnp.sum(jnp.abs(jnp.diff(power))) / 2
    return noise + 2 * epsilon() * jnp.abs(equation.h) * jnp.max(jnp.abs(power))


def time_resolution(equation: StageEquation) -> Scalar:
    """The rounding error in the times of the nodes."""
    return epsilon() * (jnp.abs(equation.t) + jnp.abs(equation.h))


def _smoothness(sizes: Float[Array, "s+1 ..."], noise: Float[Array, "..."]) -> Float[Array, "..."]:
    """The last coefficient of the force, relative to the force's variation over the step."""
    s = len(sizes) - 1
    first = 1 if s >= 4 else 0
    before, last = _ratio(sizes[-2:], jnp.max(sizes[first:], axis=0) + noise)
    if s == 1:
        return last
    # A coefficient may vanish by symmetry, and so is also predicted from the one before it.
    return jnp.maximum(last, before ** ((s - first) / (s - first - 1)) / 4)


def _ratio(a: Float[Array, "..."], b: Float[Array, "..."]) -> Float[Array, "..."]:
    """a/b, but at most one, with the trailing axes aligned."""
    a, b = jnp.broadcast_arrays(a, b)
    return jnp.where(a < b, a / jnp.where(a < b, b, 1.0), 1.0)

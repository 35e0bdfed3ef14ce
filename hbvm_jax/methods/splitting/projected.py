"""Splitting in which every step is projected onto the level set of the energy.

A fixed step is one step of a scheme. An adaptive step consists of several substeps, and only the
last has its error estimated. The others are guarded by the distance from the level set before the
projection, which is a lower bound on the error of the whole step.
"""

from typing import NamedTuple, Self, cast

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...systems.fields.field import FieldSystem
from ...systems.metric import Sizes
from ...systems.system import Dynamics, Modes, Scalar, System
from ...tracing.sines import cosine_and_sine
from ...tracing.transforms import epsilon, replace, times, without_derivative
from ..error_estimator import ErrorEstimate, ErrorEstimator, LocalError
from ..interpolant import Allowance
from ..method import Method, Traits
from ..step import Count, Flag, Interval, Memory, Step
from ..step_doubling import StepDoubling, divide_error
from .flows import flows_of
from .force_gradient import KICKS, ForceGradient, LinearFit
from .interpolant import Marching
from .levels import first_memory, projected_step
from .resonance import is_resonant
from .schemes import Composition, Scheme, weights
from .substeps import MOST_SUBSTEPS, polynomial_through, take_substeps

# A substep gets this share of a step's tolerance, so that the error of a run is usually below tol.
_TOLERANCE_SHARE = 0.25
# Round-off in `Check.difference` reaches about a third of this many times ε.
_ROUNDINGS = 48
# A wave turns by about a radian in this many substeps.
_RADIAN = 4


class ProjectedSplitStep(Method):
    """The method that `SplitStep(order, project=True)` stands for."""

    is_adaptive: bool = eqx.field(static=True)

    def __init__(self, order: int) -> None:
        self.order, self.is_adaptive = order, True

    def __repr__(self) -> str:
        return f"SplitStep(order={self.order}, project=True)"

    def prepared(self, system: Dynamics, h: Scalar) -> Self:
        return replace(self, is_adaptive=False)

    def traits(self, system: Dynamics) -> Traits:
        field = cast(FieldSystem, system)
        stages = KICKS if self._has_force_gradient(field) else weights(field, self.order)[1]
        forces = len(stages) * (MOST_SUBSTEPS // 2 if self.is_adaptive else 1)
        return Traits(
            conserves_energy=True,
            conserves_invariants=True,
            forces_per_step=forces,
            interpolates=True,
        )

    def start(self, system: Dynamics, t: Scalar, y: Modes) -> Memory:
        return first_memory(cast(FieldSystem, system), t, y)

    def restart(self, system: Dynamics, t: Scalar, y: Modes, memory: Memory) -> Memory:
        return memory

    def step(
        self, system: Dynamics, interval: Interval, y: Modes, compensation: Modes, memory: Memory
    ) -> Step[None]:
        scheme = self.scheme(system, interval, y)
        state, propagators = scheme.initial_state(interval, y), scheme.propagators(interval.length)
        state, work = scheme.advance(state, propagators, interval, unroll=False)
        end = scheme.modes_of(state)
        return projected_step(scheme.flows.system, interval, y, end, work, memory)[0]

    def error_estimator(self, system: Dynamics) -> ErrorEstimator:
        kind = _SubstepEstimator if self.is_adaptive else _FixedStepEstimator
        return kind(self, system)

    def dense_output(
        self, system: Dynamics, interval: Interval, y: Modes, step: Step
    ) -> Float[Array, "rows ..."]:
        if not self.is_adaptive:
            return super().dense_output(system, interval, y, step)
        return polynomial_through(self.scheme(system, interval, y), interval, y, step.increment)

    def interpolant(
        self,
        system: System,
        interval: Interval,
        y: Modes,
        memory: Memory,
        step: Step,
        allowance: Allowance,
    ) -> Marching:
        scheme = self.scheme(system, interval, y)
        return Marching(scheme, interval, _count(interval), y, y + step.increment, memory)

    def is_unstable(
        self, system: System, t: Scalar, y: Modes, memory: Memory, h: Scalar, error: Scalar
    ) -> Flag:
        if self.is_adaptive:
            return jnp.bool_(False)
        return is_resonant(cast(FieldSystem, system), t, y, error + memory["removed"], error)

    def scheme(self, system: Dynamics, interval: Interval, y: Modes) -> Scheme:
        field = cast(FieldSystem, system)
        if not self._has_force_gradient(field):
            return Composition(flows_of(field, cosine_and_sine), self.order)
        if self.is_adaptive:
            fit = LinearFit.fitted(field, interval.time(0.0), y)
        else:
            # A fit depends on the solution, so it would destroy the symmetry of a fixed step.
            fit = LinearFit(jnp.zeros((), y.dtype), jnp.zeros((), y.dtype))
        return ForceGradient(field, cosine_and_sine, fit)

    def _has_force_gradient(self, system: FieldSystem) -> bool:
        return self.order == 6 and ForceGradient.suits(system)


class Check(NamedTuple):
    """The measurements from which an adaptive step estimates the error of one substep."""

    #: The difference between the last substep and two of half its length.
    difference: Modes
    #: The distance from the level set before the projection, per substep.
    distance: Sizes
    phase: Scalar


class _SubstepEstimator(ErrorEstimator[Modes, Check]):
    """The estimator for adaptive steps, which keep `Check.difference` as their `details`."""

    most_substeps = MOST_SUBSTEPS

    def __init__(self, method: ProjectedSplitStep, system: Dynamics) -> None:
        self._method, self._system = method, cast(FieldSystem, system)

    def checked_step(
        self, interval: Interval, y: Modes, compensation: Modes, memory: Memory
    ) -> tuple[Step[Modes], Check]:
        count, scheme = _count(interval), self._method.scheme(self._system, interval, y)
        end, work, difference, phase = take_substeps(scheme, interval, y, count)
        step, distance = projected_step(scheme.flows.system, interval, y, end, work, memory)
        details = without_derivative(difference)
        check = Check(difference, distance / count.astype(y.dtype), phase)
        return cast(Step[Modes], step)._replace(details=details), check

    def estimate(
        self, interval: Interval, y: Modes, memory: Memory, evidence: Check
    ) -> ErrorEstimate:
        system, metric, t = self._system, self._system.metric, interval.time(0.0)
        h, rotation = _substep(interval), self._rotation(interval, y)
        error = metric.sizes(self._beyond_round_off(evidence.difference, interval, y))
        noise = _roundings(rotation) * system.in_common_units(metric.sizes(y), y, _RADIAN * h)
        error, zero = jnp.maximum(error, evidence.distance - noise), jnp.zeros_like(h)
        varies = jnp.any(system.gradient(system.to_values(system.position(y)), t) != 0)
        return ErrorEstimate(
            error / _TOLERANCE_SHARE, varies, zero, zero, evidence.phase, jnp.max(rotation)
        )

    def local_error(
        self, interval: Interval, y: Modes, memory: Memory, step: Step[Modes]
    ) -> LocalError:
        error = self._beyond_round_off(step.details, interval, y)
        count = _count(interval).astype(y.dtype)
        substep = interval.length / count, y, step.increment / count
        secular, _ = divide_error(self._system, *substep, error)
        return LocalError(count * secular, jnp.abs(self._system.position(step.details)))

    def hidden_energy_error(self, memory: Memory) -> Scalar:
        return memory["most_removed"]

    def _rotation(self, interval: Interval, y: Modes) -> Sizes:
        """The angle by which the phase of each field turns in a substep."""
        rate = self._system.rotation(y, interval.time(0.0))
        return _substep(interval) * (0.0 if rate is None else jnp.abs(rate))

    def _beyond_round_off(self, difference: Modes, interval: Interval, y: Modes) -> Modes:
        """The part of `difference` above round-off, which transforms spread over all the modes."""
        own, size = map(self._system.metric.root_mean_squares, (difference, y))
        size = self._system.in_common_units(size, y, _RADIAN * _substep(interval))
        rounding = _roundings(self._rotation(interval, y))
        beyond = jnp.abs(difference) - times(rounding, jnp.abs(y) + size)
        # The round-off of a uniform field gathers in a few modes, and is small only in the mean.
        return jnp.where(own <= times(rounding, size), 0.0, jnp.maximum(beyond, 0.0))


class _FixedStepEstimator(StepDoubling):
    def hidden_energy_error(self, memory: Memory) -> Scalar:
        return memory["most_removed"]


def _count(interval: Interval) -> Count:
    return jnp.int32(MOST_SUBSTEPS) if interval.substeps is None else interval.substeps


def _substep(interval: Interval) -> Scalar:
    return jnp.abs(interval.length) / _count(interval).astype(interval.length.dtype)


def _roundings(rotation: Sizes) -> Sizes:
    """The relative round-off of a substep. A large angle of `rotation` is rounded too."""
    return epsilon() * (_ROUNDINGS + 4 * rotation)

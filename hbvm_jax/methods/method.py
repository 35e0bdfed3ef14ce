"""The protocol through which the time loop sees a method."""

import abc
import math
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..systems.system import Dynamics, Modes, Scalar, System
from .error_estimator import ErrorEstimator
from .interpolant import Allowance, Interpolant
from .step import Flag, Interval, Memory, Step
from .step_doubling import StepDoubling


class Traits(NamedTuple):
    """What is known of a method before it runs. The defaults suit an explicit method."""

    #: Whether an energy error above round-off deserves a warning.
    conserves_energy: bool = False
    #: Whether the method conserves `Dynamics.invariants`.
    conserves_invariants: bool = False
    #: Whether it gains from having a trap in the linear part, even at a costlier transform.
    solves_linear_part: bool = False
    #: Roughly how often a step evaluates the force.
    forces_per_step: int = 1
    #: How many arrays of the size of the position a step solves for.
    unknowns: int = 0
    #: Whether it has an `interpolant`, with which output times share the work of an adaptive step.
    interpolates: bool = False
    #: The keys in the memory that only start an iteration, and so may be out of date.
    predictor: frozenset[str] = frozenset()


class Method(eqx.Module):
    """A one-step method. A subclass sets `order` and defines `step`; the rest has defaults."""

    order: int = eqx.field(static=True)

    @abc.abstractmethod
    def step(
        self, system: Dynamics, interval: Interval, y: Modes, compensation: Modes, memory: Memory
    ) -> Step:
        """One step from `y`. The `compensation` holds what rounding has dropped from `y`."""

    def start(self, system: Dynamics, t: Scalar, y: Modes) -> Memory:
        """The memory for the first step."""
        return {}

    def restart(self, system: Dynamics, t: Scalar, y: Modes, memory: Memory) -> Memory:
        """The memory after a jump in H, which makes the forces of earlier steps useless."""
        return self.start(system, t, y)

    def for_system(self, system: Dynamics) -> "Method":
        """The method to use for `system`, usually this one. Raise if it cannot solve that."""
        return self

    def prepared(self, system: Dynamics, h: Scalar) -> Self:
        """This method, with whatever its steps can share if they all have the length `h`."""
        return self

    def without_dense_output(self) -> Self:
        """This method, for adaptive steps within which nothing is sought."""
        return self

    def traits(self, system: Dynamics) -> Traits:
        return Traits()

    def error_estimator(self, system: Dynamics) -> ErrorEstimator:
        return StepDoubling(self, system)

    def dense_output(
        self, system: Dynamics, interval: Interval, y: Modes, step: Step
    ) -> Float[Array, "rows ..."]:
        """h times the Legendre coefficients of y′ within `step`, on which events are sought.

        The default is cubic Hermite interpolation: see Hairer, Nørsett and Wanner, Solving
        Ordinary Differential Equations I, II.6.
        """
        times = interval.time(jnp.arange(2, dtype=y.dtype))
        first, last = interval.length * jax.vmap(system.rate)(
            jnp.stack([y, y + step.increment]), times
        )
        curved = (first + last - 2 * step.increment) / math.sqrt(20)
        return jnp.stack([step.increment, (last - first) / math.sqrt(12), curved])

    def interpolant(
        self,
        system: System,
        interval: Interval,
        y: Modes,
        memory: Memory,
        step: Step,
        allowance: Allowance,
    ) -> Interpolant:
        """The solution within the accepted `step` from `y`, if `Traits.interpolates` says so."""
        raise NotImplementedError(f"{self!r} has no interpolant.")

    def is_unstable(
        self, system: System, t: Scalar, y: Modes, memory: Memory, h: Scalar, error: Scalar
    ) -> Flag:
        """Whether fixed steps of length `h` have ruined `y`, whose energy error is `error`."""
        return jnp.bool_(False)

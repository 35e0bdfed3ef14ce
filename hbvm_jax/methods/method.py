"""The protocol through which the time loop sees a method."""

import abc
import math
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..results.status import Code
from ..systems.system import Dynamics, Modes, Scalar, System
from ..tracing.transforms import epsilon, select
from .local_error import LocalError, from_difference

#: What a method keeps from one step for the next. Saved solutions store it under these names.
Memory = dict[str, Array]
Count = Int[Array, ""]
Flag = Bool[Array, ""]


class Interval(NamedTuple):
    """The time that a step covers. Its length may be negative, or zero."""

    start: Scalar
    length: Scalar
    #: The times between which H is smooth, if it jumps.
    limits: tuple[Scalar, Scalar] | None = None
    #: Whether the length is the one given to `Method.prepared`.
    regular: Flag | bool = False
    #: How many steps the run has taken before it.
    steps_before: Int[Array, ""] | None = None
    #: The relative error that the innermost derivative of the step may have, if not round-off.
    tangent_tol: Scalar | None = None
    #: How many equal substeps to take, if the method has them. By default, as many as it allows.
    substeps: Count | None = None

    def time(self, fraction: Float[Array, "*nodes"] | float) -> Float[Array, "*nodes"]:
        """When H is evaluated for a node at `fraction` of the step."""
        return within(self.limits, self.start + self.length * fraction)


class Step(NamedTuple):
    increment: Modes
    #: ∫ ∂H/∂t over the step, and what damping and forcing add.
    work: Scalar
    memory: Memory
    code: Count
    iterations: Count
    #: Whatever `Method.local_error` can use.
    details: Any = None
    #: What rounding has dropped from `increment`.
    dropped: Modes | None = None


class ErrorEstimate(NamedTuple):
    #: The local error, as `Dynamics.magnitude` gives it.
    error: Float[Array, "..."]
    #: Whether the force was seen to vary smoothly. If not, a vanishing error says nothing of a
    #: longer step.
    varies: Flag
    #: The error that the quadrature made in the energy, and how much of that may be round-off.
    energy: Scalar
    energy_noise: Scalar
    #: The angle by which the solution turns in one substep, if the method has them.
    phase: Scalar | None = None


class Method(eqx.Module):
    order: int = eqx.field(static=True)

    @abc.abstractmethod
    def start(self, system: Dynamics, t: Scalar, y: Modes) -> Memory: ...

    @abc.abstractmethod
    def step(
        self, system: Dynamics, interval: Interval, y: Modes, compensation: Modes, memory: Memory
    ) -> Step:
        """The step from the state `y + compensation`."""

    @property
    def predictor(self) -> frozenset[str]:
        """The entries of the memory that only start an iteration, and so may be out of date."""
        return frozenset()

    def restart(self, system: Dynamics, t: Scalar, y: Modes, memory: Memory) -> Memory:
        """The memory, without the forces of earlier steps."""
        return self.start(system, t, y)

    def prepared(self, system: Dynamics, h: Scalar) -> Self:
        """This method, with whatever its steps of length `h` can share."""
        return self

    def checked_step(
        self, system: Dynamics, interval: Interval, y: Modes, compensation: Modes, memory: Memory
    ) -> tuple[Step, Any]:
        """The step, and its defect for `estimate`. The defect's tangent is the tangent's defect.

        A method with no estimate of its own uses Richardson's: one step checks two half steps.
        """
        steps, memory = self._substeps(system, interval, y, compensation, memory, whole=True)
        increment = steps.increment[1] + steps.increment[2]
        iterations = jnp.sum(steps.iterations, dtype=jnp.int32)
        code, defect = jnp.max(steps.code), increment - steps.increment[0]
        return Step(increment, jnp.sum(steps.work[1:]), memory, code, iterations, defect), defect

    def local_error(
        self, system: Dynamics, interval: Interval, y: Modes, memory: Memory, step: Step
    ) -> LocalError:
        """What `step` adds to the error of its run. By Richardson, unless a method knows better."""
        if step.details is None:
            halves, _ = self._substeps(system, interval, y, jnp.zeros_like(y), memory, whole=False)
            error = (halves.increment[0] + halves.increment[1] - step.increment) * 2**self.order
        else:
            error = step.details
        error /= 2**self.order - 1
        return from_difference(system, interval.length, y, step.increment, error)

    def dense_output(
        self, system: Dynamics, interval: Interval, y: Modes, step: Step
    ) -> Float[Array, "rows ..."]:
        """h times the Legendre coefficients of y′ in `step`. By default, of Hermite's cubic."""
        times = interval.time(jnp.arange(2, dtype=y.dtype))
        first, last = interval.length * jax.vmap(system.rate)(
            jnp.stack([y, y + step.increment]), times
        )
        curved = (first + last - 2 * step.increment) / math.sqrt(20)
        return jnp.stack([step.increment, (last - first) / math.sqrt(12), curved])

    def steps_per_error_sample(self, system: Dynamics) -> int:
        """How seldom to ask for `local_error`, so that it adds little to the cost of a run."""
        # A prime keeps the samples out of phase with a period that is a round number of steps.
        return 307 if self.order == 2 else 127

    @abc.abstractmethod
    def forces_per_step(self, system: Dynamics) -> int:
        """Roughly how often a step evaluates and transforms the force."""

    @property
    def unknown_rows(self) -> int:
        """How many arrays like the position a step solves for."""
        return 0

    @property
    def most_substeps(self) -> int:
        """Above one, an adaptive step has `Interval.substeps`, and `estimate` is for one."""
        return 1

    def hidden_energy_error(self, memory: Memory) -> Scalar | float:
        """The largest energy error that the run would have had without its projections."""
        return 0.0

    @property
    def conserves_energy(self) -> bool:
        return False

    @property
    def conserves_invariants(self) -> bool:
        """Whether it heeds `Dynamics.invariants`."""
        return False

    @property
    def solves_linear_part(self) -> bool:
        """Whether it gains from having more of the equation in Λ, even at a dearer transform."""
        return False

    def _substeps(
        self,
        system: Dynamics,
        interval: Interval,
        y: Modes,
        compensation: Modes,
        memory: Memory,
        *,
        whole: bool,
    ) -> tuple[Step, Memory]:
        """Two half steps, stacked after the `whole` step if that is wanted; and the last memory."""
        memory = self.restart(system, interval.time(0.0), y, memory)

        def substep(
            last: tuple[Modes, Memory], fractions: Float[Array, "2"]
        ) -> tuple[tuple[Modes, Memory], Step]:
            offset, length = interval.length * fractions
            part = Interval(interval.start + offset, length, interval.limits)
            change, recent = select(fractions[0] == 0, (jnp.zeros_like(y), memory), last)
            step = self.step(system, part, y + change, compensation, recent)
            return (step.increment, step.memory), step._replace(memory={})

        parts = jnp.array([[0, 1], [0, 0.5], [0.5, 0.5]], y.dtype)
        (_, memory), steps = jax.lax.scan(substep, (y, memory), parts if whole else parts[1:])
        return steps, memory

    def estimate(
        self, system: Dynamics, interval: Interval, y: Modes, memory: Memory, defect: Any
    ) -> ErrorEstimate:
        """The errors of the step from `y` that left `defect`."""
        difference, zero = system.magnitude(defect), jnp.zeros_like(interval.length)
        difference = jnp.maximum(difference - 4 * epsilon() * system.magnitude(y), 0.0)
        return ErrorEstimate(difference / (2**self.order - 1), jnp.bool_(False), zero, zero)

    @property
    def energy_order(self) -> int:
        """The order of `ErrorEstimate.energy`."""
        return self.order

    def efficient_iterations(self, system: Dynamics) -> int:
        """The most that a step should need, where its length can be chosen."""
        return 1

    def for_system(self, system: Dynamics) -> "Method":
        """This method, or what it amounts to for `system`. One that it cannot solve is refused."""
        return self

    def is_unstable(
        self, system: System, t: Scalar, y: Modes, memory: Memory, h: Scalar, error: Scalar
    ) -> Flag:
        """Whether steps of length `h` have spoilt `y`, whose energy error is `error`."""
        return jnp.bool_(False)


def within(
    limits: tuple[Scalar, Scalar] | None, t: Float[Array, "*nodes"]
) -> Float[Array, "*nodes"]:
    """`t`, moved to the near side of a jump. Its derivative is kept."""
    if limits is None:
        return t
    return jax.lax.stop_gradient(jnp.clip(t, *limits)) + (t - jax.lax.stop_gradient(t))


def code_unless(fine: Array, code: int | Count) -> Count:
    return jnp.where(fine, jnp.int32(Code.OK), jnp.asarray(code, jnp.int32))

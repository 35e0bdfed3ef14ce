"""What a method is told of one step, and what it returns."""

from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..results.status import Code
from ..systems.system import Modes, Scalar
from .rounding import add_compensated

#: What a method keeps from one step for the next. Saved solutions store it under these keys.
Memory = dict[str, Array]
Count = Int[Array, ""]
Flag = Bool[Array, ""]
#: What a method keeps of a step for its own dense output and error estimate.
Details = TypeVar("Details")


class Interval(NamedTuple):
    """The time that a step covers. Its length may be negative or zero."""

    start: Scalar
    length: Scalar
    #: The times between which H is smooth, if it jumps.
    limits: tuple[Scalar, Scalar] | None = None
    #: Whether the length is the one that was given to `Method.prepared`.
    regular: Flag | bool = False
    #: How many steps the run has taken before this one.
    steps_before: Int[Array, ""] | None = None
    #: The relative tolerance of an adaptive step, and the exact energy at its start.
    tol: Scalar | None = None
    energy: Scalar | None = None
    #: The relative error that the innermost derivative of the step may have, if not round-off.
    tangent_tol: Scalar | None = None
    #: The relative error at which an iteration may stop, also for a derivative, if not round-off.
    iteration_tol: Scalar | None = None
    #: How many equal substeps to take, if the method has them. By default, as many as it allows.
    substeps: Count | None = None

    def time(self, fraction: Float[Array, "*nodes"] | float) -> Float[Array, "*nodes"]:
        """The time at which to evaluate H at this `fraction` of the step."""
        return within(self.limits, self.start + self.length * fraction)


class Step(NamedTuple, Generic[Details]):
    #: The change of y. The time loop adds it with compensated summation.
    increment: Modes
    #: ∫ ∂H/∂t over the step, plus the work of damping and forcing.
    work: Scalar
    memory: Memory
    #: A status code. An adaptive step that fails is tried again with a shorter length.
    code: Count
    iterations: Count
    details: Details
    #: What rounding has dropped from `increment`.
    dropped: Modes | None = None

    def added_to(self, y: Modes, compensation: Modes) -> tuple[Modes, Modes]:
        """The state after this step, and its compensation."""
        dropped = compensation if self.dropped is None else compensation + self.dropped
        return add_compensated(y, dropped, self.increment)


def explicit_step(
    increment: Modes, work: Scalar | float = 0.0, memory: Memory | None = None
) -> Step[None]:
    """The result of a step that needs no iteration, and fails only by overflow."""
    code = code_unless(jnp.all(jnp.isfinite(increment)), Code.NOT_FINITE)
    work = jnp.asarray(work, increment.dtype)
    return Step(increment, work, memory or {}, code, jnp.int32(0), None)


def within(
    limits: tuple[Scalar, Scalar] | None, t: Float[Array, "*nodes"]
) -> Float[Array, "*nodes"]:
    """`t`, moved to the near side of a jump in H. Its derivative is unchanged."""
    if limits is None:
        return t
    return jax.lax.stop_gradient(jnp.clip(t, *limits)) + (t - jax.lax.stop_gradient(t))


def code_unless(fine: Array, code: int | Count) -> Count:
    return jnp.where(fine, jnp.int32(Code.OK), jnp.asarray(code, jnp.int32))

"""The protocol through which the time loop sees a method."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ..support.status import Code
from ..systems.system import Dynamics, Modes, Scalar, System

#: What a method keeps from one step for the next. Saved solutions store it under these names.
Memory = dict[str, Array]
Count = Int[Array, ""]


class Step(NamedTuple):
    increment: Modes
    #: ∫ ∂H/∂t over the step.
    work: Scalar
    memory: Memory
    code: Count
    iterations: Count
    #: The relative energy error that the quadrature made, if the step was audited.
    defect: Scalar


class Method(eqx.Module):
    order: int = eqx.field(static=True)

    @abc.abstractmethod
    def start(self, system: Dynamics, t: Scalar, y: Modes) -> Memory: ...

    @abc.abstractmethod
    def step(
        self,
        system: Dynamics,
        t: Scalar,
        y: Modes,
        compensation: Modes,
        memory: Memory,
        h: Scalar,
        *,
        audit: bool = False,
    ) -> Step:
        """The step of length `h` from the state `y + compensation`. `h` may be zero."""

    @property
    def energy_order(self) -> int:
        """The order of `Step.defect`."""
        return self.order

    def check(self, system: Dynamics) -> None:
        """Refuse a system that the method cannot solve."""

    def is_unstable(
        self, system: System, t: Scalar, y: Modes, memory: Memory, h: Scalar, error: Scalar
    ) -> Bool[Array, ""]:
        """Whether steps of length `h` have spoilt `y`, whose energy error is `error`."""
        return jnp.bool_(False)


def code_unless(fine: Array, code: int | Count) -> Count:
    return jnp.where(fine, jnp.int32(Code.OK), jnp.asarray(code, jnp.int32))

"""A point of a trajectory, with all that the next step needs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ..methods.method import Memory, Method, Step
from ..systems.system import Modes, Scalar, System


class Node(NamedTuple):
    t: Scalar
    y: Modes
    #: What rounding has dropped from `y`; it is fed back into the next step.
    compensation: Modes
    #: The Hamiltonian at the start, plus the work done since: what H should now be.
    budget: Scalar
    budget_compensation: Scalar
    memory: Memory
    #: The signed length of the next whole step.
    h: Scalar
    steps: Int[Array, ""]


def first_node(system: System, method: Method, t: Scalar, y: Modes, h: Scalar) -> Node:
    _, hamiltonian = system.energies(y, t)
    memory = method.start(system, t, y)
    zero = jnp.zeros_like(t)
    return Node(t, y, jnp.zeros_like(y), hamiltonian, zero, memory, h, jnp.zeros((), int))


def take_step(
    system: System, method: Method, node: Node, h: Scalar, *, audit: bool = False
) -> tuple[Node, Step]:
    step = method.step(system, node.t, node.y, node.compensation, node.memory, h, audit=audit)
    y, compensation = add_compensated(node.y, node.compensation, step.increment)
    budget, dropped = add_compensated(node.budget, node.budget_compensation, step.work)
    steps = node.steps + (h != 0).astype(int)
    return Node(node.t + h, y, compensation, budget, dropped, step.memory, node.h, steps), step


def add_compensated(total: Array, compensation: Array, increment: Array) -> tuple[Array, Array]:
    """Compensated summation."""
    increment += compensation
    new = total + increment
    return new, jax.lax.stop_gradient((total - new) + increment)

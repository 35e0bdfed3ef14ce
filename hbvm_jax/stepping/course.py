"""What happens on the way to each saved time, apart from the loops that repeat it.

Whole steps form the trunk of a run, and never depend on the saved times. A time between two nodes
is reached by a side step from the node before it, which is then thrown away.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..methods.method import Count, Method, code_unless
from ..support.staging import Staged
from ..support.status import Code
from ..support.transforms import select
from ..systems.system import Scalar, System
from .control import Control
from .node import Node

Flag = Bool[Array, ""]


class Cursor(NamedTuple):
    trunk: Node
    #: The trunk's last node, or the end of the side steps taken from it.
    tip: Node
    on_trunk: Flag
    #: Whether a side step has ended on the target.
    arrived: Flag
    code: Count
    attempts: Int[Array, ""]
    rejected: Int[Array, ""]
    iterations: Int[Array, ""]


class Record(NamedTuple):
    """What is saved at one time."""

    y: PyTree[Array]
    energy: Scalar
    energy_error: Scalar
    valid: Flag


class Course(eqx.Module):
    system: System
    method: Method
    control: Control
    observe: Staged | None
    t0: Scalar
    #: The saved times, and then the end time.
    targets: Float[Array, " saves+1"]
    #: The value of `Node.steps` at which the run gives up.
    last_step: Int[Array, ""] | None

    @property
    def saves(self) -> int:
        return len(self.targets) - 1

    def pending(self, cursor: Cursor, target: Scalar, *, always_land: bool) -> Flag:
        """Whether another step is needed to reach `target`.

        With `always_land`, even a target on a node takes a side step, of length zero: that step
        carries the derivative with respect to the time.
        """
        going = (cursor.code == Code.OK) & ~cursor.arrived
        return going if always_land else going & self._is_apart(cursor.tip, target)

    def advance(self, cursor: Cursor, target: Scalar, active: Flag) -> Cursor:
        """Attempt one step towards `target`. The result is meaningless unless `active`."""
        tip = cursor.tip
        overshoot = (self.control.next_time(tip) - target) * jnp.sign(tip.h)
        apart = self._is_apart(tip, target)
        whole = active & apart & (overshoot <= self.control.slack(tip, target))
        # Finished members of a batch take steps of length zero, which keep nobody waiting.
        gap = jnp.where(active, target - tip.t, 0.0)
        gap = jnp.where(apart, gap, gap - jax.lax.stop_gradient(gap))

        attempt = self.control.attempt(self.system, self.method, tip, gap, whole)
        node, code = attempt.node, attempt.code
        rejected = cursor.rejected + (~attempt.accepted & (code == Code.OK)).astype(int)
        if self.last_step is not None:
            spent = apart & (tip.steps + cursor.rejected >= self.last_step)
            node, code = select(spent, (tip, jnp.int32(Code.MAX_STEPS)), (node, code))
        on_trunk = cursor.on_trunk & whole
        return Cursor(
            trunk=select(on_trunk, node, cursor.trunk),
            tip=node,
            on_trunk=on_trunk,
            arrived=attempt.accepted & ~whole,
            code=code,
            attempts=cursor.attempts + 1,
            rejected=rejected,
            iterations=cursor.iterations + attempt.iterations.astype(int),
        )

    def record(self, cursor: Cursor, target: Scalar) -> tuple[Cursor, Record]:
        tip = cursor.tip
        state = self.system.unpack(tip.y)
        energy, hamiltonian = self.system.energies(tip.y, tip.t)
        error = (hamiltonian - tip.budget) - tip.budget_compensation
        evidence = self.system, tip.t, tip.y, tip.memory, self.control.unchecked(tip), error
        unstable = self.method.is_unstable(*jax.lax.stop_gradient(evidence))
        verdict = jnp.where(
            unstable, jnp.int32(Code.UNSTABLE), code_unless(jnp.isfinite(error), Code.NOT_FINITE)
        )
        code = jnp.where(cursor.code == Code.OK, verdict, cursor.code)
        saved = state if self.observe is None else self.observe(target, state)
        return cursor._replace(code=code), Record(saved, energy, error, code == Code.OK)

    def rejoin(self, cursor: Cursor) -> Cursor:
        """Leave the side steps behind. A failed run stays where it failed."""
        fresh = cursor._replace(
            tip=cursor.trunk, on_trunk=jnp.bool_(True), arrived=jnp.bool_(False)
        )
        return select(cursor.code == Code.OK, fresh, cursor)

    def blank_records(self, cursor: Cursor, rows: int | None = None) -> Record:
        _, record = jax.eval_shape(Course.record, self, cursor, self.targets[0])
        leading = () if rows is None else (rows,)
        return jax.tree.map(lambda leaf: jnp.zeros((*leading, *leaf.shape), leaf.dtype), record)

    def _is_apart(self, node: Node, target: Scalar) -> Flag:
        return (target - node.t) * jnp.sign(node.h) > self.control.slack(node, target)


def first_cursor(trunk: Node, code: Count) -> Cursor:
    zero = jnp.zeros((), int)
    return Cursor(trunk, trunk, jnp.bool_(True), jnp.bool_(False), code, zero, zero, zero)

"""One attempted step towards a saved time, and what is saved there. `loops` repeats them.

The main steps of a run never depend on the saved times. A time between two of their nodes is
reached by a side step from the node before it, which is then thrown away.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from ..methods.method import Count, Flag, Interval, Method, code_unless, within
from ..results.status import Code
from ..systems.system import Scalar, System
from ..tracing.staging import Staged
from ..tracing.transforms import batch_max, select
from .controller import Controller, Proposal
from .global_error import with_step
from .jumps import Jumps
from .node import Node


class LoopState(NamedTuple):
    #: Where the main steps go on, once the side steps are done.
    main: Node
    current: Node
    #: Whether `current` is the end of a main step.
    on_main: Flag
    #: Whether a side step has ended on the target.
    arrived: Flag
    code: Count
    attempts: Int[Array, ""]
    rejected: Int[Array, ""]
    iterations: Int[Array, ""]

    @classmethod
    def at(cls, node: Node, code: Count) -> "LoopState":
        zero = jnp.zeros((), int)
        return cls(node, node, jnp.bool_(True), jnp.bool_(False), code, zero, zero, zero)

    def with_main_kept(self) -> "LoopState":
        """Call this between a main step and a side step."""
        return self._replace(main=select(self.on_main, self.current, self.main))


class Saved(NamedTuple):
    """What is saved at one time."""

    y: PyTree[Array]
    energy: Scalar
    energy_error: Scalar
    valid: Flag


class Integrator(eqx.Module):
    system: System
    method: Method
    controller: Controller
    jumps: Jumps | None
    observe: Staged | None
    t0: Scalar
    #: The saved times, and then the end time.
    targets: Float[Array, " saves+1"]
    #: The value of `Node.steps` at which the run gives up.
    last_step: Int[Array, ""] | None

    @property
    def saves(self) -> int:
        return len(self.targets) - 1

    def pending(self, state: LoopState, target: Scalar, *, always_land: bool) -> Flag:
        """Whether another step is needed to reach `target`.

        With `always_land`, even a target on a node takes a side step, of length zero: that step
        carries the derivative with respect to the time.
        """
        going = (state.code == Code.OK) & ~state.arrived
        return going if always_land else going & self._is_apart(state.current, target)

    def has_room(self, node: Node, target: Scalar) -> Flag:
        """Whether the next step from `node` ends no later than `target`."""
        return self._fits(node, self._next_step(node)[0].end, target)

    def advance(self, state: LoopState, target: Scalar, active: Flag) -> LoopState:
        """Attempt one step towards `target`. The result is meaningless unless `active`."""
        start = state.current
        (end, length, regular), at_jump, limits = self._next_step(start)
        apart, fits = self._is_apart(start, target), active & self._fits(start, end, target)
        # Finished members of a batch take steps of length zero, which keep nobody waiting.
        gap = jnp.where(active, target - start.t, 0.0)
        gap = jnp.where(apart, gap, gap - jax.lax.stop_gradient(gap))
        end, length = select(fits, (end, length), (start.t + gap, gap))
        cut = at_jump | ~fits
        interval = Interval(start.t, length, limits, regular & ~cut)

        node, accepted, code, step = self.controller.attempt(
            self.system, self.method, start, interval, end, cut
        )
        taken = accepted & apart & active
        node = node._replace(
            errors=with_step(self.system, self.method, start, interval, step, taken)
        )
        if self.jumps is not None:
            node = self._cross(node, interval, at_jump & fits & accepted)
        if self.last_step is not None:
            spent = apart & (start.steps + state.rejected >= self.last_step)
            node, code = select(spent, (start, jnp.int32(Code.MAX_STEPS)), (node, code))
        return LoopState(
            main=state.main,
            current=node,
            on_main=state.on_main & fits,
            arrived=accepted & ~fits,
            code=code,
            attempts=state.attempts + 1,
            rejected=state.rejected + (~accepted & (code == Code.OK)).astype(int),
            iterations=state.iterations + step.iterations.astype(int),
        )

    def save(self, state: LoopState, target: Scalar) -> tuple[LoopState, Saved]:
        node, t = state.current, time_for_energy(self.jumps, state.current.t)
        values = self.system.state_at(node.y, node.t)
        energy, hamiltonian = self.system.energies(node.y, t)
        if self.jumps is not None:
            # At a jump the balance is struck beyond it, and the energy is the user's own.
            energy, _ = self.system.energies(node.y, node.t)
        error, h = node.energy_error(hamiltonian), self.controller.unchecked_length(node)
        evidence = self.system, t, node.y, node.memory, h, error
        unstable = self.method.is_unstable(*jax.lax.stop_gradient(evidence))
        verdict = jnp.where(
            unstable, jnp.int32(Code.UNSTABLE), code_unless(jnp.isfinite(error), Code.NOT_FINITE)
        )
        code = jnp.where(state.code == Code.OK, verdict, state.code)
        row = values if self.observe is None else self.observe(target, values)
        return state._replace(code=code), Saved(row, energy, error, code == Code.OK)

    def back_to_main(self, state: LoopState) -> LoopState:
        """Leave the side steps behind. A failed run stays where it failed."""
        back = state._replace(current=state.main, on_main=jnp.bool_(True), arrived=jnp.bool_(False))
        return select(state.code == Code.OK, back, state)

    def blank_rows(self, state: LoopState, rows: int | None = None) -> Saved:
        _, saved = jax.eval_shape(Integrator.save, self, state, self.targets[0])
        leading = () if rows is None else (rows,)
        return jax.tree.map(lambda leaf: jnp.zeros((*leading, *leaf.shape), leaf.dtype), saved)

    def _next_step(self, node: Node) -> tuple[Proposal, Flag, tuple[Scalar, Scalar] | None]:
        """The controller's step, up to any jump; whether it ends on one; and its limits."""
        proposal = self.controller.propose(node)
        if self.jumps is None:
            return proposal, jnp.bool_(False), None
        jump, limits = self.jumps.piece(node.t)
        at_jump = (jump - proposal.end) * jnp.sign(node.h) <= self.controller.slack(proposal.end)
        end, length = select(at_jump, (jump, jump - node.t), proposal[:2])
        return Proposal(end, length, proposal.regular), at_jump, limits

    def _cross(self, node: Node, interval: Interval, crossing: Flag) -> Node:
        """Pass the jump that `interval` ends on. The state stays, and the change in H is work."""

        def crossed() -> Node:
            before, after = within(interval.limits, node.t), time_for_energy(self.jumps, node.t)
            work = self.system.energies(node.y, after)[1] - self.system.energies(node.y, before)[1]
            memory = self.method.restart(self.system, after, node.y, node.memory)
            return select(crossing, node._replace(memory=memory).with_work(work), node)

        return jax.lax.cond(batch_max(crossing), crossed, lambda: node)

    def _fits(self, node: Node, end: Scalar, target: Scalar) -> Flag:
        overshoot = (end - target) * jnp.sign(node.h)
        return self._is_apart(node, target) & (overshoot <= self.controller.slack(target))

    def _is_apart(self, node: Node, target: Scalar) -> Flag:
        return (target - node.t) * jnp.sign(node.h) > self.controller.slack(target)


def time_for_energy(jumps: Jumps | None, t: Scalar) -> Scalar:
    """`t`, or just beyond it if H jumps there."""
    return t if jumps is None else within(jumps.piece(t).limits, t)

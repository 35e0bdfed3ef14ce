"""How long the steps are: given, or chosen to meet a tolerance."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..methods.method import Count, Method, code_unless
from ..support.status import Code
from ..support.transforms import epsilon, select
from ..systems.system import Modes, Scalar, System
from .node import Node, take_step


class Attempt(NamedTuple):
    node: Node
    accepted: Bool[Array, ""]
    #: Not OK only if the run cannot go on.
    code: Count
    iterations: Count


class Control(eqx.Module):
    #: h or tol, as given.
    setting: Scalar
    #: The one number that the control takes from the start of a run, and keeps when it resumes.
    anchor: Scalar

    @classmethod
    @abc.abstractmethod
    def begin(
        cls, setting: Scalar, system: System, t: Scalar, y: Modes
    ) -> tuple["Control", Scalar]:
        """The control for a run from `y`, and the length of its first step."""

    @abc.abstractmethod
    def next_time(self, node: Node) -> Scalar:
        """Where a whole step from `node` ends."""

    @abc.abstractmethod
    def slack(self, node: Node, target: Scalar) -> Scalar:
        """A node this close to `target` is at it."""

    def unchecked(self, node: Node) -> Scalar:
        """The length of those steps to `node` whose error was not estimated."""
        return jnp.zeros_like(node.h)

    @abc.abstractmethod
    def attempt(
        self, system: System, method: Method, node: Node, h: Scalar, whole: Bool[Array, ""]
    ) -> Attempt:
        """Try a whole step from `node`, or else one of length `h`."""


class FixedSteps(Control):
    """Nodes at t₀ + n·h. The anchor is t₀."""

    @classmethod
    def begin(cls, setting: Scalar, system: System, t: Scalar, y: Modes) -> tuple[Control, Scalar]:
        return cls(setting, t), setting

    def next_time(self, node: Node) -> Scalar:
        return self.anchor + (node.steps + 1).astype(node.h.dtype) * node.h

    def slack(self, node: Node, target: Scalar) -> Scalar:
        rounding = 4 * epsilon() * jnp.maximum(jnp.abs(self.anchor), jnp.abs(target))
        return jnp.minimum(rounding, jnp.abs(node.h) / 1000)

    def unchecked(self, node: Node) -> Scalar:
        return jnp.where(node.steps > 0, node.h, 0.0)

    def attempt(
        self, system: System, method: Method, node: Node, h: Scalar, whole: Bool[Array, ""]
    ) -> Attempt:
        new, step = take_step(system, method, node, jnp.where(whole, node.h, h))
        new = new._replace(t=jnp.where(whole, self.next_time(node), new.t))
        accepted = step.code == Code.OK
        return Attempt(select(accepted, new, node), accepted, step.code, step.iterations)


class ChosenSteps(Control):
    """Step doubling: one step of length h checks two of length h/2, which are kept.

    The error of each component is held below tol·(anchor + its size), where the anchor is the size
    of the initial state or 1, whichever is less. Halving a step divides an error of order p by
    2^p; only 2^(p/2) of that is counted on, because long steps are far from the asymptotic range.
    The quadrature error is held below round-off in the same way.
    """

    @classmethod
    def begin(cls, setting: Scalar, system: System, t: Scalar, y: Modes) -> tuple[Control, Scalar]:
        size = jnp.max(jnp.abs(system.to_values(y)))
        # The first step must not depend on the end time, or a resumed run would differ.
        rate = jnp.max(jnp.abs(system.to_values(system.rate(y, t))))
        known = (size > 0) & (rate > 0)
        h = jnp.where(known, size / jnp.where(known, rate, 1.0), 1.0)
        anchor = jnp.where(size > 0, jnp.minimum(size, 1.0), 1.0)
        return jax.lax.stop_gradient((cls(setting, anchor), jnp.minimum(h, 1.0) / 100))

    def next_time(self, node: Node) -> Scalar:
        return node.t + node.h

    def slack(self, node: Node, target: Scalar) -> Scalar:
        return 4 * epsilon() * jnp.abs(target)

    def attempt(
        self, system: System, method: Method, node: Node, h: Scalar, whole: Bool[Array, ""]
    ) -> Attempt:
        # A length that the clock can add exactly keeps rounding out of t.
        h = jnp.where(whole, jax.lax.stop_gradient(_as_clock_sees(node.t, node.h)), h)

        def substep(state: tuple[Node, Count], index: Count) -> tuple[tuple[Node, Count], tuple]:
            start, code = state
            length = jnp.where(code == Code.OK, jnp.where(index == 0, h, h / 2), 0.0)
            end, step = take_step(system, method, start, length, audit=True)
            state = select(index == 0, start, end), jnp.where(code == Code.OK, step.code, code)
            return state, (end.y, step.defect, step.iterations)

        (new, code), (ends, defects, iterations) = jax.lax.scan(
            substep, (node, jnp.int32(Code.OK)), jnp.arange(3)
        )
        new = new._replace(t=node.t + h)
        accepted, proposal, code = self._decide(
            *jax.lax.stop_gradient((system, method, node, h, ends, defects[0])), code
        )
        # A short side step that passed says nothing against a longer one.
        proposal = jnp.where(accepted & ~whole, node.h, proposal)
        node = select(accepted, new, node)._replace(h=proposal)
        return Attempt(node, accepted, code, jnp.sum(iterations, dtype=jnp.int32))

    def _decide(
        self,
        system: System,
        method: Method,
        node: Node,
        h: Scalar,
        ends: Modes,
        defect: Scalar,
        code: Count,
    ) -> tuple[Bool[Array, ""], Scalar, Count]:
        """Whether to accept the step, the next length, and the status."""
        change, end = system.to_values(jnp.stack([ends[2] - ends[0], ends[2]]))
        allowed = 2 ** (method.order / 2) * self.setting * (self.anchor + jnp.abs(end))
        error = jnp.max(jnp.abs(change) / allowed)
        defect /= max(2 ** (method.energy_order / 2), 64) * epsilon()
        resolution = jnp.maximum(epsilon() * jnp.abs(node.t), jnp.finfo(h.dtype).tiny ** 0.5)
        # Across a jump in the force the quadrature error falls only like h.
        defect = jnp.where(jnp.abs(h) < 1e3 * resolution, 0.0, defect)

        solved = (code == Code.OK) & jnp.isfinite(error + defect)
        accepted = solved & (error <= 1) & (defect <= 1)
        excess = jnp.maximum(
            error ** (1 / (method.order + 1)), defect ** (1 / (method.energy_order + 1))
        )
        proposal = h * jnp.where(solved, 0.85 / jnp.clip(excess, 0.85 / 3, 4.0), 0.4)
        hopeless = ~accepted & (jnp.abs(proposal) < 8 * resolution)
        cause = jnp.where(code == Code.NOT_FINITE, code, jnp.int32(Code.STEP_UNDERFLOW))
        shortest = jnp.maximum(jnp.abs(proposal), 8 * resolution)
        return accepted, jnp.copysign(shortest, node.h), code_unless(~hopeless, cause)


def _as_clock_sees(t: Scalar, h: Scalar) -> Scalar:
    return jax.lax.optimization_barrier(t + h) - t

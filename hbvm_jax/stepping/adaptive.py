"""Steps chosen to meet a tolerance.

The controller is Gustafsson's predictive one (Hairer and Wanner, Solving Ordinary Differential
Equations II, IV.8). Besides the local error, two things can shorten a step: the error of the
quadrature in the energy, and an iteration that converges slowly or not at all.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float

from ..methods.method import Count, ErrorEstimate, Flag, Interval, Method, Step, code_unless
from ..support.status import Code
from ..support.transforms import epsilon, select
from ..systems.system import Modes, Scalar, System
from .controller import Attempt, Controller, Proposal
from .node import Node

#: The name under which reverse mode saves each decision. Made again, one could come out otherwise.
DECISION = "step_size_decision"

# The share of tol that one step may use, so that the error of a whole run is about tol.
_SHARE = 0.25
_SAFETY = 0.85
_MAX_GROWTH = 4.0
_MAX_SHRINKING = 0.25
# An estimate that would allow this much growth is round-off, and shows no trend.
_UNINFORMED = 8.0
# The energy's error shows only once it is near its limit, so the margin that it has forced on the
# step is given back slowly.
_RECOVERY = 1.03
# Where no force varies, steps grow to this part of the time covered, and so meet narrow features.
_FREE_FLIGHT = 0.1


class Excess(NamedTuple):
    """An `ErrorEstimate`, with its errors as multiples of what is allowed."""

    error: Scalar
    varies: Flag
    energy: Scalar


class Decision(NamedTuple):
    accepted: Flag
    h: Scalar
    history: dict[str, Array]
    code: Count


class AdaptiveSteps(Controller):
    """The local error is held below a share of tol·(floor + the size of the state)."""

    tol: Scalar
    #: The size of the initial state, or 1 if that is larger than 1 or zero.
    floor: Scalar
    h_max: Scalar
    #: The change of the system's parameters that drives `Node.tangent`.
    system_tangent: Any = None

    def first_history(self) -> dict[str, Array]:
        zero = jnp.zeros_like(self.tol)
        return {"optimal": zero, "margin": zero + 1, "elapsed": zero, "rejected": jnp.bool_(False)}

    def propose(self, node: Node) -> Proposal:
        t, h = jax.lax.stop_gradient((node.t, jnp.clip(node.h, -self.h_max, self.h_max)))
        # A length that the clock can add exactly keeps rounding out of t.
        length = jax.lax.optimization_barrier(t + h) - t
        return Proposal(node.t + length, length, False)

    def slack(self, target: Scalar) -> Scalar:
        return 4 * epsilon() * jnp.abs(target)

    def attempt(
        self, system: System, method: Method, node: Node, interval: Interval, end: Scalar, cut: Flag
    ) -> Attempt:
        def checked_step(system: System, y: Modes) -> tuple[Step, Any]:
            return method.checked_step(system, interval, y, node.compensation, node.memory)

        def estimate(defect: Any) -> ErrorEstimate:
            return method.estimate(
                *jax.lax.stop_gradient((system, interval, node.y, node.memory, defect))
            )

        if node.tangent is None:
            step, defect = checked_step(system, node.y)
        else:
            primals, tangents = (system, node.y), (self.system_tangent, node.tangent)
            (step, defect), linear = eqx.filter_jvp(checked_step, primals, tangents)
        new = node.after(step, end)
        size = system.magnitude(new.y)
        excess = self._excess(estimate(defect), self.floor + size, node.expected_energy)
        # In the far tail of a pulse a state at rest has no energy to keep.
        at_rest = jnp.all(size <= epsilon() * self.floor)
        excess = excess._replace(energy=jnp.where(at_rest, 0.0, excess.energy))
        if node.tangent is not None:
            tangent = jax.lax.stop_gradient(node.tangent + linear[0].increment)
            new = new._replace(tangent=tangent)
            excess = self._with_tangent(excess, system, estimate(linear[1]), node, tangent)

        # Far below the change in a blow-up.
        small = jnp.all(system.magnitude(step.increment) <= epsilon() ** 0.5 * (self.floor + size))
        effort = step.iterations.astype(end.dtype) / method.efficient_iterations(system)
        evidence = node, interval.length, cut, excess, small, step.code, effort
        decision = _decide(method, *jax.lax.stop_gradient(evidence))
        decision = jax.tree.map(lambda x: checkpoint_name(x, DECISION), decision)
        node = select(decision.accepted, new, node)._replace(h=decision.h, history=decision.history)
        return Attempt(node, decision.accepted, decision.code, step.iterations)

    def _excess(self, estimate: ErrorEstimate, size: Float[Array, "..."], energy: Scalar) -> Excess:
        allowed = _SHARE * self.tol * size
        round_off = epsilon() * jnp.abs(energy) + 2 * estimate.energy_noise
        return Excess(
            jnp.max(estimate.error / allowed),
            estimate.varies,
            estimate.energy / jnp.maximum(round_off, jnp.finfo(energy.dtype).tiny),
        )

    def _with_tangent(
        self, excess: Excess, system: System, estimate: ErrorEstimate, node: Node, tangent: Modes
    ) -> Excess:
        size = system.magnitude(tangent)
        floor = jnp.clip(jnp.max(size), self.floor, 1.0)
        own = self._excess(estimate, floor + size, node.expected_energy)
        error = jnp.where(jnp.isfinite(jnp.sum(size)), own.error, jnp.inf)
        both = Excess(jnp.maximum(excess.error, error), excess.varies | own.varies, excess.energy)
        # A derivative that is lost for good must not stop the solution.
        return select(jnp.all(jnp.isfinite(node.tangent)), both, excess)


def first_step(system: System, t: Scalar, y: Modes) -> tuple[Scalar, Scalar]:
    """A length from the state's own time scale, and `AdaptiveSteps.floor`.

    Neither depends on the end time, or a continued run would differ from a whole one.
    """
    size, rate = jnp.max(
        system.magnitude(jnp.stack([y, system.rate(y, t)]), leading=1).reshape(2, -1), axis=1
    )
    known = (size > 0) & (rate > 0)
    scale = jnp.where(known, size / jnp.where(known, rate, 1.0), 1.0)
    return jnp.minimum(scale, 1.0) * 0.5, jnp.where(size > 0, jnp.minimum(size, 1.0), 1.0)


def _decide(
    method: Method,
    node: Node,
    h: Scalar,
    cut: Flag,
    excess: Excess,
    small: Flag,
    code: Count,
    effort: Scalar,
) -> Decision:
    """`effort` is the number of iterations, over the most that are efficient."""
    h, history = jnp.abs(h), node.history
    shortest = 8 * jnp.maximum(epsilon() * jnp.abs(node.t), jnp.finfo(h.dtype).tiny ** 0.5)
    solved = (code == Code.OK) & jnp.isfinite(excess.error + excess.energy)
    # At a jump in the force the errors fall only like h, and t itself is rounded.
    unavoidable = (code == Code.OK) & (h < 2 * shortest) & small
    accepted = (solved & (excess.error <= 1) & (excess.energy <= 1)) | unavoidable

    factor, history = _next_factor(method, history, h, excess, solved, accepted, effort)
    proposal = jnp.copysign(jnp.maximum(factor * h, shortest), node.h)
    # A step that was cut short and passed says nothing of a longer one.
    kept = node.h, node.history | {"elapsed": history["elapsed"]}
    proposal, history = select(accepted & cut, kept, (proposal, history))
    cause = jnp.where(code == Code.NOT_FINITE, code, jnp.int32(Code.STEP_UNDERFLOW))
    return Decision(accepted, proposal, history, code_unless(accepted | (h >= 2 * shortest), cause))


def _next_factor(
    method: Method,
    history: dict[str, Array],
    h: Scalar,
    excess: Excess,
    solved: Flag,
    accepted: Flag,
    effort: Scalar,
) -> tuple[Scalar, dict[str, Array]]:
    """The next step as a multiple of this one, and the history to keep."""
    tiny = jnp.finfo(h.dtype).tiny
    by_error = _SAFETY * jnp.maximum(excess.error, tiny) ** (-1 / (method.order + 1))
    informed = solved & (by_error < _UNINFORMED)
    # Below half its limit, the energy's error is noise.
    by_energy = 0.93 * jnp.maximum(2 * excess.energy, 1.0) ** (-1 / (method.energy_order + 1))
    by_energy = jnp.where(2 * excess.energy > 1, by_energy, jnp.inf)
    by_iterations = jnp.maximum(jax.lax.rsqrt(jnp.maximum(effort, tiny)), 0.8)

    optimal = jnp.where(informed, by_error * h, 0.0)
    has_trend = informed & accepted & (history["optimal"] > 0)
    trend = jnp.clip(optimal / jnp.where(has_trend, history["optimal"], 1.0), 0.75, 1.0)
    margin = jnp.minimum(jnp.minimum(_RECOVERY * history["margin"], by_energy / by_error), 1.0)
    margin = jnp.where(informed, margin, 1.0)

    factor = by_error * margin * jnp.where(has_trend, trend, 1.0)
    factor = jnp.minimum(factor, jnp.minimum(by_energy, by_iterations))
    # Two rejections in a row mean that the error does not have the method's order: a kink.
    most = jnp.where(history["rejected"], jnp.where(accepted, 1.0, _MAX_SHRINKING), _MAX_GROWTH)
    elapsed = history["elapsed"] + jnp.where(accepted, h, 0.0)
    in_free_flight = jnp.maximum(_FREE_FLIGHT * elapsed / jnp.maximum(h, tiny), 1.0)
    most = jnp.where(informed | excess.varies, most, jnp.minimum(most, in_free_flight))
    factor = jnp.where(solved, jnp.clip(factor, _MAX_SHRINKING, most), 0.4)
    return factor, {
        "optimal": jnp.where(accepted, optimal, history["optimal"]),
        "margin": margin,
        "elapsed": elapsed,
        "rejected": ~accepted,
    }

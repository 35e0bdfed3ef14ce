"""Adaptive steps: the error test of one attempted step.

`tolerance` says what error is allowed, and `step_size` chooses the next step size.
"""

from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array

from ..methods.error_estimator import ErrorEstimate
from ..methods.interpolant import Allowance
from ..methods.method import Method
from ..methods.step import Flag, Interval, Memory, Step
from ..systems.fields.field import FieldSystem
from ..systems.metric import Sizes
from ..systems.system import Modes, Scalar, System
from ..tracing.transforms import DECISION, epsilon, largest, select, without_derivative
from .controller import Attempt, Controller, Proposal
from .global_error import largest_position
from .step_size import Decision, Excess, Trial, decide, first_history, shortest_step
from .step_state import StepState
from .tolerance import Change, Tolerance
from .variational import Variation

# The share of tol that the iteration may leave in `StepState.tangent`, which only sets the steps.
_TANGENT_SHARE = 1e-3
# An output within a step may be off by this many roundings, whatever tol is.
_OUTPUT_ROUNDINGS = 32


class AdaptiveSteps(Controller):
    tolerance: Tolerance
    h_max: Scalar
    #: What drives `StepState.tangent`, while the run is being differentiated.
    variation: Variation | None = None

    def first_history(self) -> dict[str, Array]:
        return first_history(jnp.zeros_like(self.h_max))

    def propose(self, state: StepState) -> Proposal:
        longest = jnp.maximum(self.h_max, shortest_step(state.t))
        t, h = jax.lax.stop_gradient((state.t, jnp.clip(state.h, -longest, longest)))
        # A length whose sum with t is exact keeps rounding errors out of the time.
        length = jax.lax.optimization_barrier(t + h) - t
        return Proposal(state.t + length, length, False)

    def slack(self, target: Scalar) -> Scalar:
        return 4 * epsilon() * jnp.abs(target)

    def halved(self, state: StepState, interval: Interval, wanted: Flag) -> tuple[StepState, Flag]:
        half = jax.lax.stop_gradient(interval.length) / 2
        return state._replace(h=jnp.where(wanted, half, state.h)), jnp.bool_(False)

    def attempt(
        self,
        system: System,
        method: Method,
        state: StepState,
        interval: Interval,
        end: Scalar,
        cut: Flag,
    ) -> Attempt:
        part = interval._replace(
            tol=self.tolerance.relative,
            energy=jax.lax.stop_gradient(state.expected_energy),
            tangent_tol=self._tangent_tol(system, state),
        )

        def checked_step(system: System, y: Modes) -> tuple[Step, Any]:
            estimator = method.error_estimator(system)
            return estimator.checked_step(part, y, state.compensation, state.memory)

        fixed = without_derivative(system)
        estimator = method.error_estimator(fixed)

        def estimate(defect: Any) -> ErrorEstimate:
            return estimator.estimate(
                *jax.lax.stop_gradient((interval, state.y, state.memory, defect))
            )

        if self.variation is None:
            step, defect = checked_step(system, state.y)
        else:
            primals, tangents = (system, state.y), (self.variation.parameters, state.tangent)
            (step, defect), linear = eqx.filter_jvp(checked_step, primals, tangents)
            # None stands for a tangent that is known to vanish.
            increment_tangent, defect_tangent = jax.tree.map(
                lambda value, tangent: jnp.zeros_like(value) if tangent is None else tangent,
                (step.increment, defect),
                (linear[0].increment, linear[1]),
            )
        new = state.after(step, interval.length, end)
        change = Change(*without_derivative((interval, state.y, new.y)))
        amplitudes = self.tolerance.amplitudes(fixed, change)
        excess = self._excess(fixed, change, estimate(defect), amplitudes, state)
        if self.variation is not None:
            before, linear = cast(Modes, state.tangent), estimate(defect_tangent)
            tangent = jax.lax.stop_gradient(before + increment_tangent)
            new = new._replace(tangent=tangent)
            error = self.variation.excess(self.tolerance, fixed, tangent, linear.error, amplitudes)
            both = excess._replace(
                error=jnp.maximum(excess.error, error), varies=excess.varies | linear.varies
            )
            # A derivative that has overflowed must not stop the solution.
            excess = select(jnp.all(jnp.isfinite(before)), both, excess)

        small = self._is_small(fixed, change)
        effort = step.iterations.astype(end.dtype) / estimator.efficient_iterations
        trial = Trial(
            interval, cut, excess, small, step.code, effort, method.order, estimator.energy_order
        )
        decision = checkpoint_name(self._decide(*without_derivative((state, trial))), DECISION)
        state = select(decision.accepted, new, state)._replace(
            h=decision.h, history=decision.history
        )
        return Attempt(state, decision.accepted, decision.code, step)

    def _decide(self, state: StepState, trial: Trial) -> Decision:
        return decide(state, trial)

    def step(
        self,
        system: System,
        method: Method,
        interval: Interval,
        y: Modes,
        compensation: Modes,
        memory: Memory,
    ) -> Step:
        return method.error_estimator(system).checked_step(interval, y, compensation, memory)[0]

    def allowance(self, system: System, interval: Interval, start: Modes, end: Modes) -> Allowance:
        """The error that an output within this step may have. Unlike a step's, it never adds up."""
        system, change = without_derivative((system, Change(interval, start, end)))
        relative = jnp.maximum(self.tolerance.relative, _OUTPUT_ROUNDINGS * epsilon())
        sizes = relative * self.tolerance.amplitudes(system, change)
        return Allowance(relative, jnp.maximum(sizes, self.tolerance.absolute))

    def _tangent_tol(self, system: System, state: StepState) -> Scalar | None:
        # An ODE is tested component by component, and a small component would then be all noise.
        if state.tangent is None or not isinstance(system, FieldSystem):
            return None
        return jnp.minimum(_TANGENT_SHARE * self.tolerance.relative, epsilon() ** 0.25)

    def _excess(
        self,
        system: System,
        change: Change,
        estimate: ErrorEstimate,
        amplitudes: Sizes,
        state: StepState,
    ) -> Excess:
        energy, peak = jax.lax.stop_gradient((state.expected_energy, largest_position(state)))
        round_off = epsilon() * jnp.abs(energy) + 2 * estimate.energy_noise
        in_energy = estimate.energy / jnp.maximum(round_off, jnp.finfo(energy.dtype).tiny)
        # A state at rest, as before a pulse of forcing arrives, has no energy to conserve.
        at_rest = jnp.all(amplitudes <= self.tolerance.absolute)
        return Excess(
            self.tolerance.excess(system, change, estimate.error, amplitudes, peak),
            estimate.varies,
            jnp.where(at_rest, 0.0, in_energy),
            estimate.phase,
            estimate.rotation,
        )

    def _is_small(self, system: System, change: Change) -> Flag:
        """Whether the state has changed by far less than it does in a blow-up."""
        moved, size = largest(*map(system.metric.sizes, (change.end - change.start, change.start)))
        least = jnp.max(self.tolerance.absolute) / epsilon()
        return (moved <= epsilon() ** 0.5 * (size + least)) | (size == 0)

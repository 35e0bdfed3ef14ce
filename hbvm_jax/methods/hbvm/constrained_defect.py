"""The error of a step with constraints, estimated from its defect as in `defect`.

The defect is that of the equation y′ = `rate`(y), whose multipliers are exact. To evaluate that at
every node would take an inverse of A at each. So the step's own multipliers are used, and what they
miss is then found with one inverse, in the middle of the step.
"""

from typing import cast

import jax
import jax.numpy as jnp

from ...systems.particles.manifold import Residuals, State, product
from ...systems.system import Modes, Scalar
from ...tracing.transforms import without_derivative
from ..error_estimator import LocalError
from ..step import Interval, Memory, Step
from .constrained_stages import ConstrainedEquation
from .defect import Defect, DefectEstimator, with_noise_of_work
from .local_error import canonical_error
from .stages import Solved


class ConstrainedDefectEstimator(DefectEstimator):
    def local_error(
        self, interval: Interval, y: Modes, memory: Memory, step: Step[Solved]
    ) -> LocalError:
        equation, *root = step.details
        first = self.system.rate(y, equation.t)
        error = self.system.position(
            canonical_error(equation.h, equation.state_rates(*root), first)
        )
        return LocalError(error, jnp.zeros_like(error))

    def _measure(self, solved: Solved, work: Scalar) -> Defect:
        equation, s, rule = cast(ConstrainedEquation, solved.equation), self.s, self._lobatto()
        h, (rates, multipliers) = equation.h, equation.split(solved.coefficients)
        stages = equation.stages(solved.coefficients, rule)
        forces, departures = equation.split(equation.projected_gradient(stages, rule))
        power = equation.power(stages, rule)

        manifold, y, t = without_derivative(
            (equation.manifold, stages.values[len(stages.values) // 2], equation.interval.time(0.5))
        )
        normals = manifold.normals(y, t)

        def with_exact_multipliers(force: State, departure: Residuals) -> State:
            _, more = jax.jvp(lambda y: manifold.residuals(y, t), (y,), (force,))
            return force + manifold.correction(y, t, normals, departure + more)

        missed_forces = forces[:s] - rates
        defects = jax.vmap(with_exact_multipliers)(
            jnp.stack([forces[s], missed_forces[0]]), departures[::s][::-1]
        )
        # This is ∫ ∇K·σ′ by the other rule: the change of H once the step is back on φ = 0.
        missed = jnp.sum(missed_forces[:, 0] * rates[:, 1] - missed_forces[:, 1] * rates[:, 0])
        # The forces have the round-off of the reactions that cancel in them.
        reactions = product(jnp.abs(normals.of_momentum.T)[None], jnp.abs(multipliers[:2, 1]))
        gradients = jnp.abs(forces[:2, ::-1]).at[:, 0].add(reactions)
        noise = self._energy_noise(equation, rates, gradients)
        if power is not None:
            noise = with_noise_of_work(noise, equation, power)
        travel = jax.lax.stop_gradient(jnp.abs(h) * jnp.sum(jnp.abs(rates[:2]), axis=0))[::-1]
        in_work = equation.work(power, rule) - work
        return Defect(jnp.concatenate([rates, defects]), None, travel, h * missed, in_work, noise)

    def _impulse(self, h: Scalar, force: Modes, earlier: Modes) -> Modes:
        return h * force

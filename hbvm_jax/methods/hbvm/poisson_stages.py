"""The stage equations of a Poisson system, y′ = B(y)∇H(y).

Let g_l be the Legendre coefficients of the gradient, and ρ_jl those of P_l·B. Then

    Z_j = Σ_l ρ_jl g_l.

Every ρ_jl is skew and ρ_jl = ρ_lj, so Σ g_j·Z_j vanishes and H is conserved, whatever rule gives ρ.
With s Gauss nodes, the derivative of the step's polynomial lies in the range of B at each node, so
every quadratic Casimir is conserved too. The code never forms ρ: it applies B to the series of the
gradient at the nodes.

See Cohen and Hairer, Linear energy-preserving integrators for Poisson systems, BIT 51 (2011).
"""

from typing import cast

import jax

from ...systems.particles.poisson import PoissonSystem
from ...systems.system import Modes, Scalar
from ..legendre import Quadrature, Rows, mix_in_loop, quadrature
from .stages import StageEquation, Stages


class PoissonEquation(StageEquation):
    @property
    def is_small(self) -> bool:
        # `jacobian` knows only a constant structure.
        return False

    def projected_force(self, coefficients: Rows) -> Rows:
        rule = quadrature(self.s, self.s)
        stages = self.stages(coefficients, rule)
        return self._apply_structure(stages, rule, self._gradient_series(coefficients))

    def projected_gradient(self, stages: Stages, rule: Quadrature) -> Rows:
        return self._apply_structure(stages, rule, super().projected_gradient(stages, rule))

    def mean_gradient(self, coefficients: Rows, remainder: Rows) -> Modes:
        return self._gradient_series(coefficients)[0]

    def missed_work(
        self, rates: Rows, remainder: Rows, stages: Stages, force: Rows, rule: Quadrature
    ) -> tuple[Scalar, Rows]:
        gradient = super().projected_gradient(stages, rule)
        missed = gradient[: len(rates)] - self._gradient_series(rates)
        return self.system.metric.total(rates * missed), gradient

    def first_force(self) -> Modes:
        return self.system.rate(self.position_values[0], self.t)

    def _gradient_series(self, coefficients: Rows) -> Rows:
        """The Legendre coefficients g of the gradient along the step."""
        return super().projected_gradient(self.stages(coefficients, self.rule), self.rule)

    def _apply_structure(self, stages: Stages, rule: Quadrature, series: Rows) -> Rows:
        gradients = mix_in_loop(rule.evaluate, series)
        rates = jax.vmap(cast(PoissonSystem, self.system).structured)(
            stages.values, self.times(rule), gradients
        )
        return mix_in_loop(rule.project, rates)

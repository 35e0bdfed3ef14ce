"""The stage equations of a Poisson system, y′ = B(y)∇H(y).

With g_l the Legendre coefficients of the gradient and ρ_jl those of P_l·B,

    Z_j = Σ_l ρ_jl g_l.

Every ρ_jl is skew and ρ_jl = ρ_lj, so Σ g_j·Z_j vanishes and H is conserved. The sum is formed
without ρ: B multiplies the series of the gradient at each node, and the products are projected.
"""

import jax

from ..systems.system import Modes, Scalar
from .legendre import Quadrature, mix_in_loop
from .stages import Rows, StageEquation, Stages


class PoissonEquation(StageEquation):
    def projected_gradient(self, stages: Stages, rule: Quadrature) -> Rows:
        series = mix_in_loop(rule.evaluate, super().projected_gradient(stages, rule))
        rates = jax.vmap(self.system.structured)(stages.values, self._times(rule), series)
        return mix_in_loop(rule.project, rates)

    def mean_gradient(self, coefficients: Rows, remainder: Rows) -> Modes:
        return super().projected_gradient(self.stages(coefficients, self.rule), self.rule)[0]

    def missed_work(
        self, rates: Rows, remainder: Rows, stages: Stages, force: Rows, rule: Quadrature
    ) -> tuple[Scalar, Rows]:
        gradient = super().projected_gradient(stages, rule)
        own = super().projected_gradient(self.stages(rates, self.rule), self.rule)
        return self.system.total(rates * (gradient[: len(rates)] - own)), gradient

"""The stage equations of a system with constraints φ = (g, ψ) = 0.

Dirac's equations are y′ = J∇K with K = H + λ·g + μ·ψ, where the multipliers ν = (λ, μ) keep φ
constant: see Hairer, Lubich and Wanner, Geometric Numerical Integration, VII.1. Here ν is a
polynomial of degree s − 1, like the derivative of the step's polynomial σ, and for j < s

    Z_j = ∫ P_j J∇K(σ),        ∫ P_j dφ(σ)/dt = 0.

The condition for j = 0 conserves φ. Since J is skew, H changes by −∫ ν·dφ/dt, and that vanishes
because ν is a combination of those P_j. Both defects are orthogonal to the polynomials of degree
s − 1, which gives the order 2s. The exact motion has μ = 0, and the step has μ = O(hˢ).

A row of the unknowns has the shape (2, n + m). It holds q′ followed by μ, and p′ followed by λ. A
row of the remainder holds J∇K in the place of y′, and the rates of g and ψ in that of μ and λ.
"""

from typing import ClassVar, Self, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...systems.operators import Dense, Operator
from ...systems.particles.canonical import CanonicalSystem
from ...systems.particles.manifold import Manifold, Residuals, State, product
from ...systems.system import Dynamics, Modes, Scalar
from ...tracing.transforms import replace
from ..legendre import Quadrature, Rows, mix_in_loop
from ..step import Interval, Memory
from .convergence import Norm
from .stages import StageEquation, Stages

Row = Float[Array, "2 n+m"]


class ConstrainedEquation(StageEquation):
    #: The root, if the equation is to be linearised there.
    root: Rows | None

    refreshes_remainder: ClassVar[bool] = False

    def __init__(
        self, system: Dynamics, interval: Interval, y: Modes, compensation: Modes, rule: Quadrature
    ) -> None:
        self.system, self.interval, self.rule = system, interval, rule
        self.position = self.position_values = jnp.stack([y, compensation])
        self.momentum = self.correction = self.root = None

    @property
    def manifold(self) -> Manifold:
        return cast(CanonicalSystem, self.system).manifold

    @property
    def degree(self) -> int:
        return 2

    @property
    def is_small(self) -> bool:
        return False

    def zeros(self) -> Rows:
        shape = self.s, 2, self.position.shape[-1] + self.manifold.count
        return jnp.zeros(shape, self.position.dtype)

    def split(self, rows: Array) -> tuple[Float[Array, "*rows 2 n"], Float[Array, "*rows 2 m"]]:
        size = self.position.shape[-1]
        return rows[..., :size], rows[..., size:]

    # From the unknowns to the residual.

    def stages(self, rows: Rows, rule: Quadrature) -> Stages:
        """y at the nodes of `rule`. The `rates` are the unknowns there, with the multipliers."""
        values = super().stages(self.split(rows)[0], rule).values
        return Stages(values, mix_in_loop(rule.evaluate[:, : len(rows)], rows))

    def residual(self, coefficients: Rows, remainder: Rows) -> Rows:
        rates = self.split(coefficients)[0]
        if self.correction is not None:
            rates += self._as_first_row(self.correction)
        forces, departures = self.split(remainder)
        return jnp.concatenate([forces - rates, departures], axis=-1)

    def residual_of_rates(self, coefficients: Rows, remainder: Rows) -> Rows:
        return self.split(self.residual(coefficients, remainder))[0]

    def _force(self, stage: Stages, t: Scalar) -> Row:
        manifold, (rate, multipliers) = self.manifold, self.split(cast(Row, stage.rates))
        gradient = self._gradient(stage.values, t, multipliers)
        departure = manifold.residual_rates(stage.values, t, rate)
        return jnp.concatenate([jnp.stack([gradient[1], -gradient[0]]), departure], axis=-1)

    def _gradient(self, y: State, t: Scalar, multipliers: Residuals) -> State:
        """∇K."""
        _, pullback = jax.vjp(lambda y: self.manifold.residuals(y, t), y)
        return self.manifold.free.energy_gradient(y, t) + pullback(multipliers[::-1])[0]

    def _power(self, stage: Stages, t: Scalar) -> Scalar | None:
        """∂K/∂t, which includes the work of constraints that move."""
        manifold, y = self.manifold, stage.values
        if not manifold.is_timed:
            return None
        _, multipliers = self.split(cast(Row, stage.rates))
        power = jnp.sum(multipliers[::-1] * manifold.residual_rates(y, t, jnp.zeros_like(y)))
        own = manifold.free.power(manifold.free.position(y), t)
        return power if own is None else power + own

    # What an iteration needs.

    def linearized_at(self, root: Rows) -> Self:
        return replace(self, root=root)

    def stiffness(self) -> Float[Array, "n n"]:
        """∂²K/∂q² at the start of the step."""
        y, multipliers = self.position[0], self.manifold.multipliers(self.position[0], self.t)
        both = jnp.stack([jnp.zeros_like(multipliers), multipliers])
        return jax.jacfwd(lambda q: self._gradient(jnp.stack([q, y[1]]), self.t, both)[0])(y[0])

    def operator(self) -> Operator:
        """B in the equation q″ = −Bq of small displacements along the constraints."""
        manifold, y = self.manifold, self.position[0]
        normals = manifold.normals(y, self.t)
        with jax.default_matmul_precision("highest"):
            across = normals.of_position.T @ normals.inverse() @ normals.of_position
            return Dense((manifold.inverse_masses(y, self.t) - across) @ self.stiffness())

    def norm(self, *, transposed: bool = False) -> Norm:
        # A component may be the small difference of a force and its reaction, and so all are
        # measured together with the multipliers.
        weights = self._weights(self.manifold.normals(self.position[0], self.t).lengths)
        return Norm(0.0, 1.0, False, noisy=True, weights=weights[::-1] if transposed else weights)

    def stage_norm(self) -> Norm:
        """Each component of y has the round-off of the forces that cancel in it."""
        manifold, y, t, h = self.manifold, self.position[0], self.t, jnp.abs(self.h)
        gradients, multipliers = manifold.normals(y, t).of_momentum, manifold.multipliers(y, t)
        forces = jnp.abs(manifold.free.energy_gradient(y, t)[0])
        forces += product(jnp.abs(gradients.T), jnp.abs(multipliers))
        rounded = self.system.metric.noise(y) * y
        _, noise = jax.jvp(lambda y: self.system.rate(y, t), (y,), (rounded,))
        noise = jnp.where(jnp.isfinite(noise), jnp.abs(noise), 0.0)[1]
        sizes = jnp.abs(y) + h * jnp.stack([h * manifold.mobilities(y, t) * forces, forces + noise])
        # The multipliers matter only by what they change in y.
        weights = self._weights(jnp.zeros_like(multipliers))
        base = weights * jnp.pad(sizes, ((0, 0), (0, manifold.count)))
        may_jump = self.interval.limits is not None
        return Norm(base, h, True, noisy=True, may_jump=may_jump, weights=weights)

    def _weights(self, lengths: Float[Array, " m"]) -> Row:
        """Factors that give all the unknowns the unit of the square root of an energy."""
        roots, h = jnp.sqrt(self.manifold.mobilities(self.position[0], self.t)), jnp.abs(self.h)
        return jnp.stack([jnp.append(1 / roots, lengths), h * jnp.append(roots, lengths)])

    def remembered(self, coefficients: Rows, remainder: Rows, *, adaptive: bool) -> Memory:
        return {"remainder": coefficients, "length": self.h}

    # What follows from the root.

    def state_rates(self, coefficients: Rows, remainder: Rows) -> Rows:
        return self.split(coefficients)[0]

    def mean_rate(self, coefficients: Rows, remainder: Rows) -> Modes:
        return self.split(coefficients)[0][0]

    def mean_gradient(self, coefficients: Rows, remainder: Rows) -> Modes:
        velocity, force = self.split(remainder)[0][0]
        return jnp.stack([-force, velocity])

"""The stage equations of one HBVM step, for an ordinary differential equation.

The unknowns Z are the s Legendre coefficients of the derivative of the step's polynomial. That is
y′, or q′ alone if the system is separable, which halves the problem. Let G be the coefficients of
the gradient along the polynomial, X the integration matrix and e₀ the first unit vector. Then

    Z = flow(G)                  y₁ = y₀ + h Z₀                      in general,
    Z = flow(p₀ e₀ − h X G)      q₁ = q₀ + h Z₀,  p₁ = p₀ − h G₀     if separable.

The energy is conserved because Σ G_j·Z_j vanishes. The part of G that needs the quadrature over the
k stages is called the remainder. Here that is all of G; `field_stages` adds a linear part.

See Brugnano and Iavernaro, Line Integral Methods for Conservative Problems (2016).
"""

import functools
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...systems.operators import Operator, Pair, Solver
from ...systems.system import Dynamics, Modes, Scalar, Values
from ...tracing.transforms import replace
from ..legendre import Quadrature, Rows, integration_matrix, mix, mix_in_loop
from ..step import Interval, Memory
from .convergence import Norm

# Up to this size of a position, a derivative by each component costs less than an iteration.
_FEW_COMPONENTS = 4


class Stages(NamedTuple):
    """The step's polynomial at the nodes of a quadrature rule."""

    values: Float[Array, "k ..."]
    #: Its derivative, if a force depends on that.
    rates: Float[Array, "k ..."] | None = None


class StageEquation(eqx.Module):
    system: Dynamics
    interval: Interval
    #: y₀, or q₀ if separable, as modes and as values. Each is followed by its compensation.
    position: Float[Array, "2 ..."]
    position_values: Float[Array, "2 ..."]
    #: p₀ and its compensation, if separable.
    momentum: Float[Array, "2 ..."] | None
    rule: Quadrature = eqx.field(static=True)
    #: A constant that is subtracted from y′ to conserve further invariants: see `corrections`.
    correction: Modes | None

    #: The last remainder of an iteration is one update old. That matters if it holds the stiff
    #: part of the force, and it is then evaluated once more at the root.
    refreshes_remainder: ClassVar[bool] = True

    def __init__(
        self, system: Dynamics, interval: Interval, y: Modes, compensation: Modes, rule: Quadrature
    ) -> None:
        self.system, self.interval, self.rule, self.correction = system, interval, rule, None
        state = jnp.stack([y, compensation])
        self.position = state[:, 0] if system.separable else state
        self.momentum = state[:, 1] if system.separable else None
        self.position_values = system.to_values(self.position)

    @property
    def t(self) -> Scalar:
        return self.interval.time(jnp.zeros_like(self.h))

    @property
    def h(self) -> Scalar:
        return self.interval.length

    @property
    def s(self) -> int:
        return len(self.rule.project)

    @property
    def start(self) -> Float[Array, "2 ..."]:
        """y₀ and its compensation."""
        if self.momentum is None:
            return self.position
        return jnp.stack([self.position, self.momentum], axis=1)

    @property
    def degree(self) -> int:
        """r in the Newton matrix, which is I − hX ⊗ B for r = 1 and I + (hX)² ⊗ B for r = 2."""
        return 1 if self.momentum is None else 2

    def zeros(self) -> Rows:
        return jnp.zeros((self.s, *self.position.shape[1:]), self.position.dtype)

    # From Z to the residual.

    def evaluate(self, coefficients: Rows) -> tuple[Rows, Rows]:
        """The residual and the remainder."""
        remainder = self.projected_force(coefficients)
        return self.residual(coefficients, remainder), remainder

    def remainder(self, coefficients: Rows) -> Rows:
        return self.evaluate(coefficients)[1]

    def stages(self, rows: Rows, rule: Quadrature) -> Stages:
        """The stages at the nodes of `rule`, where Z has the values `rows`."""
        # Summing from the smallest term, about the midpoint, keeps rounding errors symmetric.
        change = self.h * (mix_in_loop(rule.integrate[:, : len(rows)], rows) + rows[:1] / 2)
        return Stages(self.position_values[:1] + (self.position_values[1:] + change))

    def projected_gradient(self, stages: Stages, rule: Quadrature) -> Rows:
        """The remainder by this `rule`, as values."""
        return mix_in_loop(rule.project, jax.vmap(self._force)(stages, self.times(rule)))

    def projected_force(self, coefficients: Rows) -> Rows:
        """The remainder by the method's own rule, as modes."""
        stages = self.stages(self.system.to_values(coefficients), self.rule)
        return self.system.to_modes(self.projected_gradient(stages, self.rule))

    def gradient(self, coefficients: Rows, remainder: Rows) -> Rows:
        """G, the coefficients of the gradient."""
        if self.correction is None or self.momentum is None:
            return remainder
        return remainder + self._as_first_row(self.correction[1])

    def residual(self, coefficients: Rows, remainder: Rows) -> Rows:
        """The right-hand side of the equation for Z, minus Z."""
        drive = self.gradient(coefficients, remainder)
        if self.momentum is not None:
            drive = jnp.stack(self._integrated(self.momentum, -self.h, drive))
        return self.system.flow(drive) - self.uncorrected(coefficients)

    def residual_of_rates(self, coefficients: Rows, remainder: Rows) -> Rows:
        """The part of the `residual` that belongs to Z, if there are other unknowns too."""
        return self.residual(coefficients, remainder)

    def uncorrected(self, coefficients: Rows) -> Rows:
        """Z, with the `correction` added back."""
        if self.correction is None:
            return coefficients
        return coefficients + self._as_first_row(self.system.position(self.correction))

    # What an iteration needs.

    def linearized_at(self, root: Rows) -> Self:
        """This equation, for the iteration that finds a derivative of its `root`."""
        return self

    def operator(self) -> Operator:
        """B in the Newton matrix."""
        return self.system.linearized(self.position_values[0], self.t, jnp.zeros_like(self.h))

    @property
    def is_small(self) -> bool:
        """Whether the equation for a derivative is best solved as a dense matrix."""
        return self.position[0].size <= _FEW_COMPONENTS

    def jacobian(self, coefficients: Rows) -> Float[Array, "n n"]:
        """The derivative of the remainder by Z, if the equation `is_small`."""
        rule, size = self.rule, coefficients[0].size
        at_nodes = jax.vmap(jax.jacfwd(self.system.gradient))(
            self.stages(coefficients, rule).values, self.times(rule)
        )
        table = np.einsum("ik,kj->ijk", rule.project, rule.integrate + np.eye(1, self.s) / 2)
        blocks = self.h * mix(table, at_nodes.reshape(-1, size, size))
        return jnp.swapaxes(blocks, 1, 2).reshape(coefficients.size, coefficients.size)

    def resolvent(self, eigenvalues: np.ndarray) -> Solver:
        """Solves with the Newton matrices in which each of the `eigenvalues` stands for X."""
        return self.operator().resolvent(self._multiples_of_operator(eigenvalues))

    @property
    def has_linear_part(self) -> bool:
        """Whether the stiff force is outside the remainder, which can then be extrapolated."""
        return False

    @property
    def needs_acceleration(self) -> bool:
        """Whether the Newton matrix is so rough that Anderson's acceleration pays."""
        return False

    def norm(self, *, transposed: bool = False) -> Norm:
        """How to measure the updates in a linear equation with this Jacobian, or its transpose."""
        return Norm(0.0, 1.0, componentwise=True)

    def stage_norm(self) -> Norm:
        """How to measure the updates of Z: by what they change in the position."""
        norm = self.norm()
        base = norm.weighted(jnp.abs(self.position[0]))
        may_jump = norm.componentwise and self.interval.limits is not None
        return norm._replace(base=base, unit=jnp.abs(self.h), noisy=True, may_jump=may_jump)

    def predicted_remainder(self, extrapolated: Rows) -> Rows:
        """The inverse of what `remembered` does to the remainder."""
        return extrapolated

    def remembered(self, coefficients: Rows, remainder: Rows, *, adaptive: bool) -> Memory:
        """What the next step needs to predict its remainder."""
        return {"remainder": remainder, "length": self.h}

    # What follows from the root.

    def path(self, coefficients: Rows) -> Rows:
        """The first s coefficients of the position's polynomial."""
        return jnp.stack(self._integrated(self.position, self.h, coefficients))

    def state_rates(self, coefficients: Rows, remainder: Rows) -> Rows:
        """The coefficients of y′."""
        if self.momentum is None:
            return coefficients
        return jnp.stack([coefficients, -self.gradient(coefficients, remainder)], axis=1)

    def mean_rate(self, coefficients: Rows, remainder: Rows) -> Modes:
        if self.momentum is None:
            return coefficients[0]
        return jnp.stack([coefficients[0], -self.gradient(coefficients, remainder)[0]])

    def increment(self, coefficients: Rows, remainder: Rows) -> Modes:
        return self.h * self.mean_rate(coefficients, remainder)

    def mean_gradient(self, coefficients: Rows, remainder: Rows) -> Modes:
        """The mean over the step of the gradient of H with respect to y."""
        gradient = replace(self, correction=None).gradient(coefficients, remainder)[0]
        if self.momentum is None:
            return gradient
        return jnp.stack([gradient, self.uncorrected(coefficients)[0]])

    def power(self, stages: Stages, rule: Quadrature) -> Float[Array, " k"] | None:
        """The rate at which work is done at each node of `rule`, if any is done."""
        return jax.vmap(self._power)(stages, self.times(rule))

    def work(self, power: Float[Array, " k"] | None, rule: Quadrature) -> Scalar:
        """The integral of the `power`. With the method's own rule, H − work is conserved."""
        if power is None:
            return jnp.zeros_like(self.h)
        return self.h * mix(rule.project[:1], power)[0]

    def missed_work(
        self, rates: Rows, remainder: Rows, stages: Stages, force: Rows, rule: Quadrature
    ) -> tuple[Scalar, Rows]:
        """∫ force·σ′ by another `rule`, minus that by the method's own; and the gradient in it."""
        other = self.system.to_values(rates) * force[: len(rates)]
        return self.system.metric.total_less_inner(other, rates, remainder), force

    def first_force(self) -> Modes:
        """The value at the start of the step of the function that the remainder expands."""
        return self._force(Stages(self.position_values[0]), self.t)

    def _force(self, stage: Stages, t: Scalar) -> Values:
        return self.system.gradient(stage.values, t)

    def _power(self, stage: Stages, t: Scalar) -> Scalar | None:
        return self.system.power(stage.values, t)

    def times(self, rule: Quadrature) -> Float[Array, " k"]:
        return self.interval.time(0.5 + jnp.asarray(rule.offsets, self.h.dtype))

    def _multiples_of_operator(self, eigenvalues: np.ndarray) -> Pair:
        """z such that the Newton matrix is I − zB for each of the `eigenvalues` of X."""
        factors = -(eigenvalues**2) if self.degree == 2 else eigenvalues
        factors = factors.reshape(-1, *[1] * (self.position.ndim - 1))
        scale, dtype = self.h**self.degree, self.h.dtype
        return scale * factors.real.astype(dtype), scale * factors.imag.astype(dtype)

    def _as_first_row(self, row: Modes) -> Rows:
        # XLA fuses a product with its neighbours, and not a scatter.
        return np.eye(self.s, 1, dtype=row.dtype).reshape(-1, *[1] * row.ndim) * row[None]

    def _integrated(self, start: Float[Array, "2 ..."], h: Scalar, rates: Rows) -> list[Modes]:
        """The rows of start·e₀ + hX·rates."""
        # X is tridiagonal. Written row by row, its product is fused with its neighbours.
        rows = jnp.unstack(rates)

        def row_of_product(weights: np.ndarray) -> Modes:
            terms = [float(x) * row for x, row in zip(weights, rows, strict=True) if x]
            return h * functools.reduce(jnp.add, terms)

        first, *rest = map(row_of_product, integration_matrix(self.s))
        return [start[0] + (start[1] + first), *rest]


class Solved(NamedTuple):
    """The stage equations of a step, with their root."""

    equation: StageEquation
    coefficients: Rows
    remainder: Rows

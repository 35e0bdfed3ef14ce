"""The stage equations of one HBVM step.

The unknowns are the s Legendre coefficients Z of the derivative of the step's polynomial: of y′,
or of q′ alone if the system is separable, which halves the problem. With G the coefficients of
the gradient along that polynomial, and e₀ the first unit vector,

    Z = flow(G)                  y₁ = y₀ + h Z₀                      in general,
    Z = flow(p₀ e₀ − h X G)      q₁ = q₀ + h Z₀,  p₁ = p₀ − h G₀     if separable.

G = Λ(y₀ e₀ + h X Z) + source + remainder(Z). Only the remainder needs the k stages, and only its
s rows are ever transformed.
"""

import functools
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..systems.operators import Operator
from ..systems.system import Dynamics, Modes, Scalar, Values
from ..tracing.transforms import times
from .legendre import Quadrature, coupling, integration_matrix, mix, mix_in_loop
from .local_error import Neglected
from .method import Interval

Rows = Float[Array, "s ..."]


class StageEquation(eqx.Module):
    system: Dynamics
    interval: Interval
    #: y₀, or q₀ if separable: as modes, and as values. Each is followed by its compensation.
    position: Float[Array, "2 ..."]
    position_values: Float[Array, "2 ..."]
    #: p₀ and its compensation, if separable.
    momentum: Float[Array, "2 ..."] | None
    source: Rows | None
    #: σ, moved from the remainder into Λ to speed up the iteration.
    shift: Scalar | None
    rule: Quadrature = eqx.field(static=True)

    def __init__(
        self,
        system: Dynamics,
        interval: Interval,
        y: Modes,
        compensation: Modes,
        shift: Scalar | None,
        rule: Quadrature,
    ) -> None:
        self.system, self.interval, self.shift, self.rule = system, interval, shift, rule
        state = jnp.stack([y, compensation])
        self.position = state[:, 0] if system.separable else state
        self.momentum = state[:, 1] if system.separable else None
        self.position_values = system.to_values(self.position)
        self.source = self.projected_source(rule)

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
    def degree(self) -> int:
        """r in the Newton matrix I − (hX)^r ⊗ B, or I + (hX)^r ⊗ B when r = 2."""
        return 2 if self.system.separable else 1

    def zeros(self) -> Rows:
        return jnp.zeros((self.s, *self.position.shape[1:]), self.position.dtype)

    def operator(self) -> Operator:
        """B in the Newton matrix."""
        shift = jnp.zeros_like(self.h) if self.shift is None else self.shift
        return self.system.linearized(self.position_values[0], self.t, shift)

    def stages(self, rows: Rows, rule: Quadrature) -> Float[Array, "k ..."]:
        """The step's polynomial at the nodes of `rule`, from the values of Z."""
        # Summing from the smallest term, about the midpoint, keeps rounding errors symmetric.
        change = self.h * (mix_in_loop(rule.integrate[:, : len(rows)], rows) + rows[:1] / 2)
        return self.position_values[:1] + (self.position_values[1:] + change)

    def projected_gradient(self, stages: Float[Array, "k ..."], rule: Quadrature) -> Rows:
        """The values of the remainder."""
        gradients: Values = jax.vmap(self.system.gradient)(stages, self._times(rule))
        if self.shift is not None:
            gradients -= self.shift * stages
        return mix_in_loop(rule.project, gradients)

    def projected_source(self, rule: Quadrature) -> Rows | None:
        forcing = jax.vmap(self.system.source)(self._times(rule))
        return None if forcing is None else mix(rule.project, forcing)

    def remainder(self, coefficients: Rows) -> Rows:
        stages = self.stages(self.system.to_values(coefficients), self.rule)
        return self.system.to_modes(self.projected_gradient(stages, self.rule))

    def path(self, coefficients: Rows) -> Rows:
        """The first s coefficients of the step's polynomial itself."""
        return self._from(self.position, self.h, coefficients)

    def gradient(self, coefficients: Rows, remainder: Rows) -> Rows:
        """G."""
        gradient, diagonal = remainder, self.diagonal()
        if diagonal is not None:
            gradient += times(diagonal, self.path(coefficients))
        return gradient if self.source is None else gradient + self.source

    def residual(self, coefficients: Rows, remainder: Rows) -> Rows:
        """The right side of the equation for Z, less Z."""
        drive = self.gradient(coefficients, remainder)
        if self.momentum is not None:
            drive = self._from(self.momentum, -self.h, drive)
        return self.system.flow(drive) - coefficients

    def increment(self, coefficients: Rows, remainder: Rows) -> Modes:
        if self.momentum is None:
            return self.h * coefficients[0]
        return self.h * jnp.stack([coefficients[0], -self.gradient(coefficients, remainder)[0]])

    def truncated(self, coefficients: Rows, remainder: Rows) -> Modes | None:
        """The coefficient of P_s in the state: the linear force on it is left out."""
        rate = coefficients[-1]
        if self.momentum is not None:
            rate = jnp.stack([rate, -self.gradient(coefficients, remainder)[-1]])
        return self.h * coupling(self.s) * rate

    def neglected(self, coefficients: Rows, remainder: Rows, s: int) -> Neglected:
        """What the first `s` rows leave out of the position's rate."""
        rates, force = coefficients[:s], remainder[:s]
        force = force if self.source is None else force + self.source[:s]
        if self.momentum is not None:
            # q′ misses the integral of the last term of p′.
            force, position = force[-1], self.path(coefficients)[s - 1]
        else:
            # At the start of the step, the force differs from its series by the next term.
            ends = (-1) ** np.arange(s + 1) * np.sqrt(2 * np.arange(s + 1) + 1)
            series = sum(float(end) * row for end, row in zip(ends, force, strict=False))
            force = (self._first_force() - series) / float(ends[s])
            position = self.h * coupling(s) * rates[-1]
        diagonal = self.diagonal()
        if diagonal is None:
            return Neglected(rates, force, force)
        terms = (force + times(part, position) for part in (diagonal, self.projected_diagonal()))
        return Neglected(rates, *terms)

    def diagonal(self) -> Modes | None:
        """Λ + σ."""
        diagonal = self.system.stiffness()
        return diagonal if diagonal is None or self.shift is None else diagonal + self.shift

    def projected_diagonal(self) -> Modes:
        """The part of `diagonal` whose force is cut off after s terms."""
        return cast(Modes, self.diagonal())

    def power(self, stages: Float[Array, "k ..."], rule: Quadrature) -> Float[Array, " k"] | None:
        """∂H/∂t at the nodes of `rule`."""
        return jax.vmap(self.system.power)(stages, self._times(rule))

    def work(self, power: Float[Array, " k"] | None, rule: Quadrature) -> Scalar:
        """∫ ∂H/∂t. By the step's own rule, H − work is conserved."""
        if power is None:
            return jnp.zeros_like(self.h)
        return self.h * mix(rule.project[:1], power)[0]

    def _first_force(self) -> Modes:
        """The remainder and the source at the start of the step."""
        values, source = self.position_values[0], self.system.source(self.t)
        force = self.system.gradient(values, self.t)
        force = self.system.to_modes(force if self.shift is None else force - self.shift * values)
        return force if source is None else force + source

    def _times(self, rule: Quadrature) -> Float[Array, " k"]:
        return self.interval.time(0.5 + jnp.asarray(rule.offsets, self.h.dtype))

    def _from(self, start: Float[Array, "2 ..."], h: Scalar, rates: Rows) -> Rows:
        return jnp.stack(self._rows_from(start, h, rates))

    def _rows_from(self, start: Float[Array, "2 ..."], h: Scalar, rates: Rows) -> list[Modes]:
        """start e₀ + h X rates."""
        # X is tridiagonal. Written row by row it fuses with its neighbours, unlike a product.
        rows = jnp.unstack(rates)
        first, *rest = (
            h
            * functools.reduce(
                jnp.add, [float(x) * row for x, row in zip(weights, rows, strict=True) if x]
            )
            for weights in integration_matrix(self.s)
        )
        return [start[0] + (start[1] + first), *rest]

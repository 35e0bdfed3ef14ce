"""The stage equations of a field.

The coefficients of the gradient are G = Λ(y₀ e₀ + h X Z) + source + remainder(Z). Only the
remainder needs the k stages on the grid, and only its s coefficients are ever transformed. It
includes the force w of damping and forcing. Since Σ G_j·Z_j still vanishes, H changes by exactly
the work −h Σ w_j·Z_j.

See Brugnano, Frasca Caccia and Iavernaro, Energy conservation issues in the numerical solution of
the semilinear wave equation, Appl. Math. Comput. 270 (2015).
"""

from typing import ClassVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from ...spaces.mode_matrix import Multiplier, multiply
from ...systems.fields.field import FieldSystem
from ...systems.fields.frozen_coefficients import FrozenCoefficients
from ...systems.fields.jacobian import frozen_coefficients
from ...systems.operators import Operator, Pair, Solver, inverse, product
from ...systems.system import Modes, Scalar, Shift, Values, along_components
from ...tracing.transforms import replace, times
from ..legendre import Quadrature, Rows, coupling, mix, mix_in_loop
from ..step import Interval, Memory
from .convergence import Norm
from .stages import StageEquation, Stages

# Damping at the rate c slows the iteration by a factor of about hc/1.4s. Up to this value of hc/s,
# it is left out of the Newton matrix.
_MILD_DAMPING = 0.35
# The error that the iteration leaves has one sign, and adds up faster than round-off does. So after
# this many steps the iteration's limits shrink in proportion, down to the least share.
_SHORT_RUN, _LEAST_SHARE = 1000, 1 / 64


class FieldEquation(StageEquation):
    system: FieldSystem
    #: The coefficients of the force that the boundary values exert.
    source: Rows | None
    #: σ, which is moved from the remainder into Λ to speed up the iteration.
    shift: Shift | None
    frozen: FrozenCoefficients | None
    #: The damping rate in the Newton matrix: a number, or one for each mode.
    damping: Modes | None

    refreshes_remainder: ClassVar[bool] = False

    def __init__(
        self,
        system: FieldSystem,
        interval: Interval,
        y: Modes,
        compensation: Modes,
        rule: Quadrature,
        shift: Shift | None,
    ) -> None:
        super().__init__(system, interval, y, compensation, rule)
        self.shift, self.source = shift, self.projected_source(rule)
        self.frozen = frozen_coefficients(system, y, self.t)
        self.damping = jax.lax.stop_gradient(self._damping())

    def evaluate(self, coefficients: Rows) -> tuple[Rows, Rows]:
        # Subtracted on the grid, σy would come back scaled by the rounding of the tables and the
        # transforms. Since σ follows the solution, that small stiffness would pump energy.
        residual, force = StageEquation.evaluate(replace(self, shift=None), coefficients)
        if self.shift is None:
            return residual, force
        return residual, force - self._shift_times(self.path(coefficients))

    def stages(self, rows: Rows, rule: Quadrature) -> Stages:
        stages = super().stages(rows, rule)
        if self.system.force is None:
            return stages
        return Stages(stages.values, mix_in_loop(rule.evaluate[:, : len(rows)], rows))

    def projected_source(self, rule: Quadrature) -> Rows | None:
        source = jax.vmap(self.system.source)(self.times(rule))
        return None if source is None else mix(rule.project, source)

    def gradient(self, coefficients: Rows, remainder: Rows) -> Rows:
        path = self.path(coefficients)
        # The rounding of the sum Λ + σ would follow σ too, so the two are applied apart.
        gradient = remainder + (0.0 if self.shift is None else self._shift_times(path))
        gradient += multiply(self.system.stiffness(), path)
        gradient = super().gradient(coefficients, gradient)
        return gradient if self.source is None else gradient + self.source

    def operator(self) -> Operator:
        if self.frozen is not None:
            return self.frozen.operator()
        shift = jnp.zeros_like(self.h) if self.shift is None else self.shift
        return self.system.linearized(self.position_values[0], self.t, shift)

    def resolvent(self, eigenvalues: np.ndarray) -> Solver:
        if self.damping is None:
            return super().resolvent(eigenvalues)
        z = self._multiples_of_operator(eigenvalues)
        factor = self.damping_factor(eigenvalues, z[0].ndim)
        solve = self.operator().resolvent(product(z, factor))
        return lambda r: solve(product(factor, r))

    def damping_factor(self, eigenvalues: np.ndarray, rank: int) -> Pair:
        """1/(1 + hcX), because damping at the rate c adds hcX to the Newton matrix."""
        rate = jax.lax.broadcast_to_rank(self.h * cast(Modes, self.damping), rank)
        values = eigenvalues.reshape(-1, *[1] * (rank - 1))
        real, imaginary = values.real.astype(rate.dtype), values.imag.astype(rate.dtype)
        return inverse((1 + rate * real, rate * imaginary))

    @property
    def is_small(self) -> bool:
        return False

    @property
    def has_linear_part(self) -> bool:
        return self.frozen is None

    @property
    def needs_acceleration(self) -> bool:
        return self.frozen is not None

    def norm(self, *, transposed: bool = False) -> Norm:
        frozen = self.frozen
        weights = None if frozen is None else frozen.weights(self.h, transposed=transposed)
        peaks = self.system.metric.peaks if len(self.system.components.names) > 1 else None
        return Norm(0.0, 1.0, componentwise=False, weights=weights, peaks=peaks)

    def stage_norm(self) -> Norm:
        norm = super().stage_norm()
        norm = norm._replace(base=(norm.peaks or jnp.max)(jnp.asarray(norm.base)))
        if (steps := self.interval.steps_before) is None:
            return norm
        share = _SHORT_RUN / jnp.maximum(steps, _SHORT_RUN).astype(self.h.dtype)
        return norm._replace(share=jnp.maximum(share, _LEAST_SHARE))

    def predicted_remainder(self, extrapolated: Rows) -> Rows:
        return extrapolated + self.drag(self.zeros())

    def remembered(self, coefficients: Rows, remainder: Rows, *, adaptive: bool) -> Memory:
        remainder -= self.drag(coefficients)
        if self.shift is None:
            return {"remainder": remainder, "length": self.h}
        curvature = self.system.weighted_curvature if adaptive else self.system.curvature
        shift = curvature(self.position_values[0], self.t)
        moved = along_components(self.shift - shift, remainder.ndim - 1)
        remainder += times(moved, self.path(coefficients))
        return {"remainder": remainder, "length": self.h, "shift": shift}

    def drag(self, coefficients: Rows) -> Rows | float:
        """The part of the remainder that the Newton matrix accounts for as damping."""
        if self.damping is None or self.frozen is not None:
            return 0.0
        if self.momentum is not None:
            return self.damping * coefficients
        return self.damping * self.system.flow(self.path(coefficients))

    def truncated(self, coefficients: Rows, remainder: Rows) -> Modes | None:
        """The coefficient of P_s in the state, if the method drops the linear force on it."""
        rate = coefficients[-1]
        if self.momentum is not None:
            rate = jnp.stack([rate, -self.gradient(coefficients, remainder)[-1]])
        return self.h * coupling(self.s) * rate

    def linear(self) -> Multiplier:
        """Λ + σ."""
        return self.system.stiffness() if self.shift is None else self.system.shifted(self.shift)

    def projected_linear(self) -> Multiplier:
        """The part of `linear` whose force is cut off after s Legendre terms."""
        return self.linear()

    def first_force(self) -> Modes:
        values, source = self.position_values[0], self.system.source(self.t)
        # Any rates will do: only a separable system's force reads them, and it does not ask this.
        stage = Stages(values, None if self.system.force is None else values)
        force = self.system.to_modes(self._force(stage, self.t))
        return force if source is None else force + source

    def _force(self, stage: Stages, t: Scalar) -> Values:
        values, rates = stage
        force = self.system.gradient(values, t)
        if self.shift is not None:
            force -= along_components(self.shift, values.ndim) * values
        return force if rates is None else force + self.system.nonconservative(values, rates, t)

    def _power(self, stage: Stages, t: Scalar) -> Scalar | None:
        explicit = self.system.power(stage.values, t)
        if stage.rates is None:
            return explicit
        force = self.system.nonconservative(stage.values, stage.rates, t)
        lost = self.system.metric.total(force * stage.rates)
        return (0.0 if explicit is None else explicit) - lost

    def _shift_times(self, path: Rows) -> Rows:
        return times(along_components(cast(Shift, self.shift), path.ndim - 1), path)

    def _damping(self) -> Modes | None:
        if self.frozen is not None:
            return self.frozen.damping(self.h, self.s)
        if (extremes := self.system.damping_range(self.t)) is None:
            return None
        # Most of a solution lies where the damping is least, so no more is taken than is needed.
        least, most = extremes
        mild = (
            _MILD_DAMPING * self.s / jnp.maximum(jnp.abs(self.h), jnp.finfo(most.dtype).tiny ** 0.5)
        )
        return jnp.clip(most - mild, least, (least + most) / 2)

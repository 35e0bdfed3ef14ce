"""Adaptive steps whose energy is conserved by projection, so that their cost can follow `tol`.

HBVM by itself conserves the energy only with many nodes, and with stages that are exact. Here the
nodes are few and the iteration stops near `tol`. The end of the step is then projected, which keeps
the order: see Hairer, Lubich and Wanner, Geometric Numerical Integration, IV.4.

The projection fails if terms of H cancel, so that its round-off is large. The step must then pass
HBVM's own test of the energy, which never evaluates H, and shows the error to be far below that.
"""

from typing import cast

import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name

from ...systems.system import Modes, Scalar, System
from ...tracing.transforms import KEPT, epsilon, without_derivative
from ..step import Interval, Memory, Step
from .defect import Defect, DefectEstimator
from .projection import Level, Projection, project
from .stages import Solved

# The iteration's error has one sign and adds up over a run, so it gets only this share of tol.
_ITERATION_SHARE = 1e-3
# An error in the energy that is this share of H's apparent change is lost in the round-off of H.
_UNSEEN = 1e-3


class ProjectingEstimator(DefectEstimator):
    def checked_step(
        self, interval: Interval, y: Modes, compensation: Modes, memory: Memory
    ) -> tuple[Step[Solved], Defect]:
        tol = cast(Scalar, interval.tol)
        interval = interval._replace(iteration_tol=_ITERATION_SHARE * tol)
        step, defect = super().checked_step(interval, y, compensation, memory)
        # The change is within the error of the step, and its derivative within that of the step's.
        fixed = without_derivative(step)
        change, apparent, is_level, _ = _projection(fixed, tol)
        in_work = defect.time_work + _left_by_iteration(fixed.details)
        defect = defect._replace(
            force_work=jnp.where(is_level, 0.0, defect.force_work),
            time_work=jnp.where(is_level, 0.0, in_work),
            energy_noise=defect.energy_noise + _UNSEEN * jnp.abs(apparent),
        )
        return step._replace(increment=step.increment + checkpoint_name(change, KEPT)), defect


def _projection(step: Step[Solved], tol: Scalar) -> Projection:
    """Project the end of the `step`. A change that exceeds the step's error is not made."""
    equation, coefficients, remainder = step.details
    system, y, t = cast(System, equation.system), equation.start[0], equation.t
    energy = system.energies(y, t)[1]
    noise = epsilon() * (jnp.abs(energy) + system.energy_scale(y, t))
    # The round-off of earlier steps is made up for, but a real jump in H is not.
    deficit = jnp.clip(cast(Scalar, equation.interval.energy) - energy, -4 * noise, 4 * noise)
    level = Level(equation.interval.time(1.0), energy + (deficit + step.work), noise)
    rows = equation.h * equation.state_rates(coefficients, remainder)
    found = project(system, y + step.increment, level, rows, jnp.ones_like(tol))
    is_small = jnp.abs(found.change) <= tol / 4 * jnp.sum(jnp.abs(rows), axis=0)
    applies = found.has_converged & jnp.all(is_small)
    return found._replace(change=jnp.where(applies, found.change, 0.0), has_converged=applies)


def _left_by_iteration(solved: Solved) -> Scalar:
    """The root conserves H because Σ G_j·Z_j vanishes. The residual r leaves −h Σ G_j·r_j."""
    equation, coefficients, remainder = solved
    residual = equation.residual(coefficients, remainder)
    return -equation.h * equation.system.metric.inner(remainder, residual)

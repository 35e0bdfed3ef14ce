"""Move a state onto its level of the energy, within the plane of a step.

The direction is a combination of the coefficients of y′, which needs no norm and keeps every linear
invariant: compare Calvo, Hernández-Abreu, Montijano and Rández, On the preservation of invariants
by explicit Runge-Kutta methods, SIAM J. Sci. Comput. 28 (2006). Nothing here has a derivative.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...systems.system import Modes, Scalar, System
from ..legendre import Rows, mix_once
from ..step import Count, Flag

# Each of Newton's iterations squares the error in the energy, which starts below tol.
_MOST_ITERATIONS = 4


class Level(NamedTuple):
    t: Scalar
    energy: Scalar
    #: The round-off in the energy.
    noise: Scalar


class Projection(NamedTuple):
    change: Modes
    #: The error in the energy before the change.
    defect: Scalar
    has_converged: Flag
    iterations: Count


def project(system: System, y: Modes, level: Level, rows: Rows, size: Scalar) -> Projection:
    """Move `y` along the `rows`, whose `size` is relative to y. A defect within noise is kept."""

    def iterate(last: Projection) -> Projection:
        defect = system.energies(y + last.change, level.t)[1] - level.energy
        gradient = system.energy_gradient(y + last.change, level.t)
        slopes = jax.vmap(system.metric.inner, (0, None))(rows, gradient)
        steepest = jnp.maximum(jnp.max(jnp.abs(slopes)), jnp.finfo(y.dtype).tiny)
        weights = slopes / steepest
        length = defect / (steepest * jnp.maximum(jnp.sum(weights**2), 1.0))
        length = jnp.where(jnp.abs(defect) > level.noise, length, 0.0)
        return Projection(
            last.change - length * mix_once(weights[None], rows)[0],
            jnp.where(last.iterations == 0, defect, last.defect),
            # The next defect is about this one times the relative change of y.
            jnp.abs(defect * length) * size <= level.noise / 16,
            last.iterations + 1,
        )

    start = Projection(jnp.zeros_like(y), jnp.zeros_like(level.t), jnp.bool_(False), jnp.int32(0))
    return jax.lax.while_loop(
        lambda last: ~last.has_converged & (last.iterations < _MOST_ITERATIONS), iterate, start
    )

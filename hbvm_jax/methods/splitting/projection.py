"""Project the end of a step onto the level set of the invariants.

This is the standard projection of Hairer, Lubich and Wanner, Geometric Numerical Integration, IV.4,
solved by Newton's method. Distance is measured in the energy norm, so the correction is as smooth
as the solution and works at zero momentum too. If H depends on t, the work is one more coordinate
of the state, and takes a share of the correction.

The gradients are orthogonalised one after another. On a ground state or a soliton, only round-off
then remains of the gradient of H, and a defect that is within round-off is not corrected.
"""

from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...systems.fields.field import FieldSystem
from ...systems.metric import Sizes
from ...systems.system import Modes, Scalar
from ...tracing.transforms import epsilon, select
from ..step import Count, Flag
from .invariants import Levels, energy_metric, gradients_at, levels_at
from .schemes import Work

# Newton's method converges only linearly where the level set shrinks to a point.
_MOST_ITERATIONS = 50
# Each iteration squares the error of the derivative, which starts at the size of the correction.
_DIFFERENTIATED_ITERATIONS = 2
# The iteration stops when the predicted defect is below this share of the round-off of H.
_NEGLIGIBLE = 1 / 256


class Target(NamedTuple):
    system: FieldSystem
    t: Scalar
    levels: Levels
    #: The round-off of each invariant.
    noise: Levels
    #: The part of the `levels` that makes up for the round-off of earlier steps.
    deficit: Levels
    #: The sum of the absolute values of the terms in the work of the step.
    gross_work: Scalar

    def with_work(self, work: Work) -> "Target":
        return self._replace(levels=self.levels.at[-1].add(work[0]), gross_work=work[1])


class Projection(NamedTuple):
    y: Modes
    #: The correction to the work of the step.
    work: Scalar
    #: The distance from the level set before the projection, as `Metric.sizes` measures it, and the
    #: error that the step made in H. Both exclude round-off, and neither has a derivative.
    distance: Sizes
    defect: Scalar


@eqx.filter_custom_jvp
def project(target: Target, y: Modes) -> Projection:
    """Project `y`. If the iteration diverges, `y` is kept, and the energy error shows that."""
    # The projection so far, the first and the last remainder, and the number of iterations.
    Carry = tuple[Projection, Scalar, Scalar, Count]

    def unfinished(carry: Carry) -> Flag:
        *_, remainder, iterations = carry
        return (remainder > _NEGLIGIBLE * target.noise[-1]) & (iterations < _MOST_ITERATIONS)

    def iterate(carry: Carry) -> Carry:
        last, first, _, iterations = carry
        change, remainder = _correction(target, last.y, last.work, for_derivative=False)
        distance, defect, first = select(
            iterations == 0, (*change[2:], remainder), (*last[2:], first)
        )
        new = Projection(last.y + change.y, last.work + change.work, distance, defect)
        return new, first, remainder, iterations + 1

    zero = jnp.zeros_like(target.t)
    nowhere = jnp.zeros_like(target.system.metric.sizes(y))
    start = Projection(y, zero, nowhere, zero), zero, zero + jnp.inf, jnp.int32(0)
    end, first, last, _ = jax.lax.while_loop(unfinished, iterate, start)
    y, work = select(last <= first, (end.y, end.work), (y, zero))
    return end._replace(y=y, work=work)


@project.def_jvp
def _project_jvp(primals: tuple[Target, Modes], tangents: Any) -> tuple[Projection, Projection]:
    def first_iterations(target: Target, y: Modes) -> tuple[Modes, Scalar]:
        @jax.checkpoint
        def iterate(index: int, point: tuple[Modes, Scalar]) -> tuple[Modes, Scalar]:
            change, _ = _correction(target, *point, for_derivative=True)
            return point[0] + change.y, point[1] + change.work

        start = y, jnp.zeros_like(target.t)
        return jax.lax.fori_loop(0, _DIFFERENTIATED_ITERATIONS, iterate, start)

    _, (y, work) = eqx.filter_jvp(first_iterations, primals, tangents)
    no_tangent = cast(Scalar, None)
    return project(*primals), Projection(y, work, no_tangent, no_tangent)


def _correction(
    target: Target, y: Modes, work: Scalar, *, for_derivative: bool
) -> tuple[Projection, Scalar]:
    """One step of Newton's method, and its squared energy norm, which is about the next defect."""
    system, t = target.system, target.t
    metric = energy_metric(system, t, y)
    size = system.metric.inner(y, metric * y)
    defects = (levels_at(system, t, y) - target.levels).at[-1].add(-work)
    # Each invariant has a row: its defect, the part of that due to this step, and its round-off.
    rows = jnp.stack([defects, defects + target.deficit, target.noise], axis=1)
    work_weight = _ratio(target.gross_work**2, size + target.gross_work)

    earlier: list[tuple[Modes, Scalar, Float[Array, "3"]]] = []
    change, own_change, remainder = jnp.zeros_like(y), jnp.zeros_like(y), jnp.zeros_like(t)
    for i, (gradient, row) in enumerate(zip(gradients_at(system, t, y), rows, strict=True)):
        is_energy = i == len(rows) - 1
        whole = system.metric.inner(gradient, gradient / metric)
        for other, square, other_row in earlier:
            share = _ratio(system.metric.inner(gradient, other / metric), square)
            gradient -= share * other
            row += jnp.stack([-share, -share, jnp.abs(share)]) * other_row
        square = system.metric.inner(gradient, gradient / metric)
        is_independent = square > (64 * epsilon()) ** 2 * whole
        square = jnp.where(is_independent, square, 0.0) + (work_weight if is_energy else 0.0)
        earlier.append((gradient, square, row))

        defect, own, noise = row
        # Near a singular point of the level set, round-off would cause a large correction with a
        # large derivative. Skipping it is safe: the derivative of the splitting has the full order.
        curvature = 1.0 if is_energy else jnp.sqrt(_ratio(whole, size))
        applies = noise * jax.lax.stop_gradient(curvature) < epsilon() ** 0.7 * square
        if not for_derivative:
            applies |= jnp.abs(defect) > noise
        multiplier = _ratio(defect, jnp.where(applies, square, 0.0))
        own_multiplier = _ratio(_beyond_noise(own, noise), square)
        change -= multiplier * gradient / metric
        own_change -= own_multiplier * gradient / metric
        remainder += multiplier**2 * square

    in_work = _ratio(jnp.abs(own_multiplier) * work_weight, size + target.gross_work)
    distance = system.metric.sizes(own_change) + in_work * system.metric.sizes(y)
    own_defect = _beyond_noise(*rows[-1, 1:])
    return Projection(change, multiplier * work_weight, distance, own_defect), remainder


def _beyond_noise(defect: Scalar, noise: Scalar) -> Scalar:
    return defect - jnp.clip(defect, -noise, noise)


def _ratio(numerator: Scalar, denominator: Scalar) -> Scalar:
    """The quotient, or zero with a finite derivative where the `denominator` vanishes."""
    is_positive = denominator > jnp.finfo(denominator.dtype).tiny ** 0.5
    return jnp.where(is_positive, numerator / jnp.where(is_positive, denominator, 1.0), 0.0)

"""Solve the stage equations together with the correction that conserves further invariants.

The correction is small, and hardly depends on the error of the iteration. So the iteration runs
half way without one, and is interrupted again only when its error has fallen below that of the
correction. In between the correction is constant, which keeps its round-off out of the iteration.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from ..results.status import Code
from ..systems.invariants import invariants_at
from ..systems.system import Modes, Scalar
from ..tracing.transforms import batch_max, epsilon, fraction, replace, select
from .convergence import Root
from .corrections import (
    Conditions,
    Correction,
    PerInvariant,
    correction_from,
    invariants_after,
    start_of,
)
from .implicit import iterate, tangent_of_root, zero_if_failed
from .iterations import Iteration
from .method import Count, Flag
from .stages import Rows, StageEquation

# After so many the correction is given up, and the step conserves the energy alone.
_MOST_PASSES = 16
# The iteration goes on until its error is this share of the last change in the correction.
_SHARE_OF_CHANGE = 1e-4
# The derivative of a correction is larger than itself by the inverse of the angle.
_LEAST_ANGLE_OF_DERIVATIVE = 1e-3


class _Pass(NamedTuple):
    root: Root
    correction: Correction
    #: For the iteration that comes next; zero stands for round-off.
    tolerance: Scalar
    #: How many times their estimated round-off the invariants may be off.
    slack: Scalar
    count: Count
    going: Flag


@eqx.filter_custom_jvp
def solve_conserving(
    equation: StageEquation, predicted: Rows, targets: PerInvariant, *, iteration: Iteration
) -> tuple[Root, Modes]:
    """As `solve_stages`, with `StageEquation.correction`. The run began with the `targets`."""
    precondition, initial = iteration.preconditioner(equation), _initial(equation)
    drift, zero = initial - targets, jnp.zeros_like(equation.h)

    def one_pass(last: _Pass) -> _Pass:
        corrected = replace(equation, correction=last.correction.rate)
        root = iterate(
            corrected,
            iteration,
            precondition,
            *last.root[:2],
            tolerance=jnp.where(last.going, last.tolerance, 1.0),
            fallback=jnp.where(last.count > 0, last.root.value, 0.0),
        )
        root = root._replace(iterations=root.iterations + last.root.iterations)
        conditions, is_final = last.correction.conditions, last.tolerance == 0
        change = invariants_after(equation, corrected.increment(*root[:2])) - initial
        met = jnp.all(conditions.within_noise(conditions.with_drift(change, drift), last.slack))
        going = (root.code == Code.OK) & ~(is_final & met) & (last.count < _MOST_PASSES)
        # A function that cancels is noisier than its gradient shows.
        slack = jnp.where(is_final, 4 * last.slack, last.slack)
        done = _Pass(root, last.correction, last.tolerance, slack, last.count + 1, going)
        return jax.lax.cond(
            batch_max(going & last.going),
            lambda: select(going, _improved(corrected, done, initial, drift), done),
            lambda: done,
        )

    guess = iteration.guess(equation, precondition, predicted)
    conditions = Conditions(jnp.zeros(2 * initial.shape, zero.dtype), jnp.zeros_like(initial))
    first = _Pass(
        Root(guess, predicted, jnp.int32(Code.OK), jnp.int32(0)),
        Correction(jnp.zeros_like(start_of(equation)[0]), conditions, zero + 8 * epsilon() ** 0.5),
        tolerance=zero + epsilon() ** 0.55,
        slack=zero + 2,
        count=jnp.int32(0),
        going=jnp.bool_(True),
    )
    root, correction, *_ = jax.lax.while_loop(lambda last: last.going, one_pass, first)
    return zero_if_failed(root), jnp.where(root.code == Code.OK, correction.rate, 0.0)


def _initial(equation: StageEquation) -> PerInvariant:
    values = equation.system.to_values(jnp.sum(start_of(equation), axis=0))
    return invariants_at(equation.system, equation.interval.start, values)


def _improved(equation: StageEquation, last: _Pass, initial: PerInvariant, drift: Any) -> _Pass:
    system, (coefficients, remainder, *_), old = equation.system, last.root, last.correction
    if system.is_field:
        # The iteration's own is one update old.
        remainder = equation.remainder(coefficients)
    # No two gradients are at more than a right angle.
    least_angle = jnp.where(last.count < _MOST_PASSES, old.least_angle, 2.0)
    new = correction_from(equation, coefficients, remainder, initial, drift, least_angle)

    def relative(rate: Modes) -> Scalar:
        change, y = equation.h * rate, start_of(equation)[0]
        step = equation.increment(coefficients, remainder)
        return jnp.max(fraction(system.magnitude(change), system.magnitude(jnp.abs(y) + jnp.abs(step))))

    # The gradient of H will turn by about the change, and the correction is orthogonal to it no more.
    change = relative(new.rate - old.rate)
    is_final = relative(new.rate) * (change + last.tolerance) <= epsilon() / 8
    tolerance = jnp.where(is_final, 0.0, _SHARE_OF_CHANGE * jnp.maximum(change, last.tolerance))
    return last._replace(correction=new, tolerance=tolerance)


@solve_conserving.def_jvp
def _solve_conserving_jvp(
    primals: tuple[StageEquation, Rows, PerInvariant], tangents: Any, *, iteration: Iteration
) -> tuple[tuple[Root, Modes], tuple[Root, Modes]]:
    """The root moves as if the correction were fixed, and then again for the change in that.

    What this leaves out has the square of the correction's size.
    """
    root, rate = solve_conserving(*primals, iteration=iteration)
    equation, tangent = replace(primals[0], correction=rate), tangents[0]
    fixed = tangent_of_root(equation, tangent, root, iteration)

    def correction(equation: StageEquation, coefficients: Rows, remainder: Rows) -> Modes:
        initial = _initial(equation)
        angle = jnp.full_like(equation.h, _LEAST_ANGLE_OF_DERIVATIVE)
        return correction_from(equation, coefficients, remainder, initial, 0 * initial, angle).rate

    _, change = eqx.filter_jvp(correction, (equation, *root[:2]), (tangent, *fixed[:2]))
    change = jnp.where(root.code == Code.OK, change, 0.0)
    only_change = replace(jax.tree.map(lambda _: None, equation), correction=change)
    further = tangent_of_root(equation, only_change, root, iteration)
    total = fixed._replace(
        value=fixed.value + further.value, byproduct=fixed.byproduct + further.byproduct
    )
    return (root, rate), (total, change)

"""Solve the stage equations together with the correction that conserves further invariants.

The correction is derived in `corrections`. It is small, and hardly depends on the error of the
iteration. So a first pass iterates half way to round-off without it, and each later pass iterates
until its error is below that of the correction. The correction is constant within a pass, which
keeps its round-off out of the iteration.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from ...results.status import Code
from ...systems.invariants import invariants_at
from ...systems.system import Dynamics, Modes, Scalar
from ...tracing.transforms import batch_max, epsilon, fraction, replace, select
from ..legendre import Rows
from ..step import Count, Flag, Memory
from .convergence import Root
from .corrections import (
    Conditions,
    Correction,
    PerInvariant,
    Start,
    correction_from,
    invariants_after,
)
from .implicit import for_outer_derivatives, iterate, refreshed, tangent_of_root, zero_if_failed
from .iterations import Iteration, Linear, try_in_turn
from .stages import StageEquation

# After the usual number of passes, each pass multiplies the least angle between gradients by
# _WIDENING. That leaves out more and more invariants, until only H remains.
_USUAL_PASSES, _WIDENING, _MOST_PASSES = 10, 16, 20
# A correction of up to this many times ε is cheap to add after the iteration has converged.
_SMALL_CORRECTION = 1024
# The derivative of a correction grows like the inverse of the angle, so it needs a larger angle.
_LEAST_ANGLE_OF_DERIVATIVE = 1e-3


class Conserved(NamedTuple):
    root: Root
    #: The value of `StageEquation.correction` at the root.
    correction: Modes
    #: The round-off of the invariants if the correction was small, and otherwise zero.
    round_off: PerInvariant


class _Pass(NamedTuple):
    root: Root
    correction: Correction
    #: The size of the correction, relative to the state.
    size: Scalar
    #: The tolerance of the next pass. Zero means that it iterates to round-off.
    tolerance: Scalar
    #: The invariants may miss their values by this many times their estimated round-off.
    slack: Scalar
    passes: Count
    active: Flag


def first_memory(system: Dynamics, t: Scalar, y: Modes) -> Memory:
    invariants = invariants_at(system, t, system.to_values(y))
    return {"invariants": invariants, "round_off": jnp.zeros_like(invariants)}


@eqx.filter_custom_jvp
def solve_conserving(
    equation: StageEquation, predicted: Rows, memory: Memory, *, iterations: tuple[Iteration, ...]
) -> Conserved:
    """Solve the stage equations as `solve_stages` does, for a system with `invariants`."""
    # Each attempt contains all its passes, so that they compile to one kernel for a small system.
    attempt = functools.partial(_attempt, equation, predicted, memory)
    root, (correction, round_off) = try_in_turn(iterations, attempt)
    correction = jnp.where(root.code == Code.OK, correction, 0.0)
    return Conserved(zero_if_failed(root), correction, round_off)


def _attempt(
    equation: StageEquation,
    predicted: Rows,
    memory: Memory,
    iteration: Iteration,
    earlier: Root | None,
) -> tuple[Root, tuple[Modes, PerInvariant]]:
    precondition, start = iteration.preconditioner(equation), Start.of(equation)
    drift, zero = start.invariants - memory["invariants"], jnp.zeros_like(equation.h)

    def one_pass(last: _Pass) -> _Pass:
        corrected = replace(equation, correction=last.correction.rate)
        # Finished members of a batch get a loose tolerance, so that they do not delay the others.
        tolerance = jnp.where(last.active, last.tolerance, 1.0)
        root = iterate(corrected, iteration, precondition, last.root.value, predicted, tolerance)
        root = refreshed(corrected, root)
        root = root._replace(iterations=root.iterations + last.root.iterations)
        conditions, is_final = last.correction.conditions, last.tolerance == 0

        def is_met() -> Flag:
            final = invariants_after(equation, corrected.increment(root.value, root.byproduct))
            change = conditions.with_drift(final - start.invariants, drift)
            return is_final & jnp.all(conditions.within_noise(change, last.slack))

        met = jax.lax.cond(batch_max(is_final), is_met, lambda: is_final)
        active = last.active & (root.code == Code.OK) & ~met & (last.passes < _MOST_PASSES)
        # An invariant that suffers cancellation has more round-off than its gradient suggests.
        slack = jnp.where(is_final & (last.passes > 0), 4 * last.slack, last.slack)
        done = last._replace(root=root, slack=slack, passes=last.passes + 1, active=active)

        def improved() -> _Pass:
            return select(active, _improved(corrected, precondition, done, start, drift), done)

        return jax.lax.cond(batch_max(active), improved, lambda: done)

    guess = iteration.guess(equation, precondition, predicted)
    conditions = Conditions(jnp.eye(len(drift), dtype=zero.dtype), memory["round_off"])
    first = _Pass(
        Root(guess, predicted, jnp.int32(Code.OK), jnp.int32(0)),
        Correction(jnp.zeros_like(equation.start[0]), conditions, zero + 8 * epsilon() ** 0.5),
        size=zero,
        tolerance=jnp.where(jnp.any(memory["round_off"] > 0), zero, epsilon() ** 0.55),
        slack=zero + 2,
        passes=jnp.int32(0),
        active=jnp.bool_(True) if earlier is None else earlier.code == Code.NOT_CONVERGED,
    )
    root, correction, size, *_ = jax.lax.while_loop(lambda last: last.active, one_pass, first)
    round_off = jnp.where(size <= _SMALL_CORRECTION * epsilon(), correction.conditions.noise, 0.0)
    return root, (correction.rate, round_off)


def _improved(
    equation: StageEquation,
    precondition: Linear,
    last: _Pass,
    start: Start,
    drift: PerInvariant,
) -> _Pass:
    system, (coefficients, remainder, *_), old = equation.system, last.root, last.correction
    if not equation.refreshes_remainder:
        # The remainder that the iteration returned is one update old.
        remainder = equation.remainder(coefficients)
    least_angle = old.least_angle * jnp.where(last.passes < _USUAL_PASSES, 1.0, _WIDENING)
    new = correction_from(equation, coefficients, remainder, start, drift, least_angle)
    state = jnp.abs(equation.start[0]) + jnp.abs(equation.increment(coefficients, remainder))

    def relative(rate: Modes) -> Scalar:
        return jnp.max(
            fraction(system.metric.magnitude(equation.h * rate), system.metric.magnitude(state))
        )

    # The gradients will turn by about `change`, so the next change will be about size·change.
    size, change = relative(new.rate), relative(new.rate - old.rate) + last.tolerance
    harmless = epsilon() / 4 / jnp.maximum(size, epsilon())
    tolerance = jnp.where(change <= harmless, 0.0, jnp.maximum(size * change, harmless / 2))
    # The remainder is up to date, so one more iteration needs no evaluation of the force.
    residual = replace(equation, correction=new.rate).residual(coefficients, remainder)
    root = last.root._replace(value=coefficients + precondition(residual))
    root = select(change > 0, root, last.root)
    return last._replace(
        root=root, correction=new, size=size, tolerance=tolerance, active=change > 0
    )


@solve_conserving.def_jvp
def _solve_conserving_jvp(
    primals: tuple[StageEquation, Rows, Memory], tangents: Any, *, iterations: tuple[Iteration, ...]
) -> tuple[Conserved, Conserved]:
    """Differentiate the root at a fixed correction, then add the effect of the change in that.

    The neglected terms are of second order in the size of the correction.
    """
    outer = for_outer_derivatives(primals[0]), *primals[1:]
    root, rate, round_off = result = solve_conserving(*outer, iterations=iterations)
    equation, tangent = replace(primals[0], correction=rate), tangents[0]
    fixed = tangent_of_root(equation, tangent, root, iterations)

    def correction(equation: StageEquation, coefficients: Rows, remainder: Rows) -> Modes:
        start, angle = Start.of(equation), jnp.full_like(equation.h, _LEAST_ANGLE_OF_DERIVATIVE)
        no_drift = jnp.zeros_like(start.invariants)
        return correction_from(equation, coefficients, remainder, start, no_drift, angle).rate

    _, change = eqx.filter_jvp(correction, (equation, *root[:2]), (tangent, *fixed[:2]))
    change = jnp.where(root.code == Code.OK, change, 0.0)
    only_change = replace(jax.tree.map(lambda _: None, equation), correction=change)
    further = tangent_of_root(equation, only_change, root, iterations)
    total = fixed._replace(
        value=fixed.value + further.value, byproduct=fixed.byproduct + further.byproduct
    )
    return result, Conserved(total, change, jnp.zeros_like(round_off))

"""Solve the stage equations, and differentiate their solution.

If residual(Z, θ) = 0, then −∂residual/∂Z · dZ = ∂residual/∂θ · dθ. That linear equation has the
Jacobian of the stage equations, so the same iteration solves it and its transpose. One forward
rule thus serves both modes and every order, and the iterations are never differentiated.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from ..results.status import Code
from ..systems.system import Scalar
from ..tracing.transforms import one_or_nan
from .convergence import Norm, Root
from .iterations import Iteration, Linear
from .stages import Rows, StageEquation


@eqx.filter_custom_jvp
def solve_stages(equation: StageEquation, predicted: Rows, *, iteration: Iteration) -> Root:
    """Z, with the remainder as its byproduct, starting from a `predicted` remainder."""
    precondition = iteration.preconditioner(equation)
    guess = iteration.guess(equation, precondition, predicted)
    return zero_if_failed(iterate(equation, iteration, precondition, guess, predicted))


def iterate(
    equation: StageEquation,
    iteration: Iteration,
    precondition: Linear,
    guess: Rows,
    remainder: Rows,
    tolerance: Scalar | float = 0.0,
) -> Root:
    """From `guess` to round-off, or to a relative `tolerance`. It cannot be differentiated."""
    norm = _norm(equation)
    start = norm.weighted(jnp.abs(equation.position[0]))
    base = start if norm.componentwise else jnp.max(start)
    norm = norm._replace(base=base, unit=jnp.abs(equation.h), noisy=True, tolerance=tolerance)
    residual = functools.partial(_evaluate, equation)
    root = iteration.solve(equation, precondition, residual, guess, remainder, norm)
    if equation.system.is_field:
        return root
    # The last remainder is one update old, which matters when it holds the stiff part.
    return root._replace(byproduct=equation.remainder(root.value))


def zero_if_failed(root: Root) -> Root:
    """A step that failed may be retried, and must not leave NaN in the derivatives of the rest."""
    value, remainder = (jnp.where(root.code == Code.OK, rows, 0.0) for rows in root[:2])
    return root._replace(value=value, byproduct=remainder)


def _norm(equation: StageEquation, transposed: bool = False) -> Norm:
    frozen = equation.frozen
    weights = None if frozen is None else frozen.weights(equation.h, transposed=transposed)
    return Norm(0.0, 1.0, componentwise=not equation.system.is_field, weights=weights)


def _evaluate(equation: StageEquation, coefficients: Rows) -> tuple[Rows, Rows]:
    remainder = equation.remainder(coefficients)
    return equation.residual(coefficients, remainder), remainder


@solve_stages.def_jvp
def _solve_stages_jvp(
    primals: tuple[StageEquation, Rows],
    tangents: tuple[StageEquation, Rows | None],
    *,
    iteration: Iteration,
) -> tuple[Root, Root]:
    equation, predicted = primals
    root = solve_stages(equation, predicted, iteration=iteration)
    return root, tangent_of_root(equation, tangents[0], root, iteration)


def tangent_of_root(
    equation: StageEquation, tangent: StageEquation, root: Root, iteration: Iteration
) -> Root:
    """How `root` changes with the `tangent` of its equation, in which None stands for zero."""
    # Integers have no tangent.
    none: Any = None
    if not jax.tree.leaves(tangent):
        zero = jnp.zeros_like(root.value)
        return Root(zero, zero, none, none)

    _, (forcing, direct) = eqx.filter_jvp(
        lambda equation: _evaluate(equation, root.value), (equation,), (tangent,)
    )
    _, linearized = jax.linearize(lambda z: _evaluate(equation, z), root.value)
    forcing, direct = (jnp.zeros_like(root.value) if x is None else x for x in (forcing, direct))
    frozen = jax.lax.stop_gradient(equation)
    solved = root.code == Code.OK

    def solver(transposed: bool) -> Callable[[Callable[[Rows], Rows], Rows], Rows]:
        def solve(matrix: Callable[[Rows], Rows], right: Rows) -> Rows:
            right = jnp.where(solved, right, 0.0)
            result = iteration.solve(
                frozen,
                iteration.preconditioner(frozen),
                lambda x: (right - matrix(x), None),
                jnp.zeros_like(right),
                None,
                _norm(frozen, transposed),
                transposed=transposed,
            )
            return result.value * one_or_nan(result.code == Code.OK)

        return solve

    change = jax.lax.custom_linear_solve(
        lambda x: -linearized(x)[0], forcing, solver(False), solver(True)
    )
    remainder = direct + linearized(change)[1]
    return Root(change, remainder, none, none)

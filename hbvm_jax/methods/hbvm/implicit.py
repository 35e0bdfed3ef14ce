"""Solve the stage equations, and differentiate their root by the implicit function theorem.

If residual(Z, θ) = 0, then −∂residual/∂Z · dZ = ∂residual/∂θ · dθ. This linear equation has the
Jacobian of the stage equations, so the same iteration solves it and its transpose. A small one is
solved directly, which needs far fewer derivatives of the force. One forward rule
thus serves both modes and every order, and the iterations themselves are never differentiated. See
Griewank and Walther, Evaluating Derivatives (2008), chapter 15.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name

from ...results.status import Code
from ...systems.system import Scalar
from ...tracing.transforms import KEPT, epsilon, one_or_nan, replace
from ..legendre import Rows
from .convergence import Root
from .iterations import Iteration, Linear, restarted, try_in_turn
from .stages import StageEquation

# A derivative may be off by this many roundings. Only the drift of the energy demands more of the
# stages themselves.
_DERIVATIVE_ROUND_OFF = 4


@eqx.filter_custom_jvp
def solve_stages(
    equation: StageEquation, predicted: Rows, *, iterations: tuple[Iteration, ...]
) -> Root:
    """Z, with the remainder as its byproduct, starting from a `predicted` remainder."""

    def attempt(iteration: Iteration, earlier: Root | None) -> tuple[Root, None]:
        precondition = iteration.preconditioner(equation)
        if earlier is None:
            guess = iteration.guess(equation, precondition, predicted)
        else:
            guess = restarted(earlier)
        return iterate(equation, iteration, precondition, guess, predicted), None

    root, _ = try_in_turn(iterations, attempt)
    return zero_if_failed(refreshed(equation, root))


def iterate(
    equation: StageEquation,
    iteration: Iteration,
    precondition: Linear,
    guess: Rows,
    remainder: Rows,
    tolerance: Scalar | float = 0.0,
) -> Root:
    """Iterate from `guess` to round-off, or to a relative `tolerance`. This has no derivative."""
    norm = equation.stage_norm()._replace(tolerance=tolerance)
    if (tol := equation.interval.iteration_tol) is not None:
        # This one is relative to the motion, since the position may be far from the origin.
        norm = norm._replace(base=norm.base * jnp.minimum(16 * epsilon() / tol, 1.0), tolerance=tol)
    return iteration.solve(equation, precondition, equation.evaluate, guess, remainder, norm)


def refreshed(equation: StageEquation, root: Root) -> Root:
    if not equation.refreshes_remainder:
        return root
    return root._replace(byproduct=equation.remainder(root.value))


def zero_if_failed(root: Root) -> Root:
    """A failed step may be tried again, and must not leave NaN in the derivatives of the run."""
    value, remainder = (jnp.where(root.code == Code.OK, rows, 0.0) for rows in root[:2])
    return root._replace(value=value, byproduct=remainder)


@solve_stages.def_jvp
def _solve_stages_jvp(
    primals: tuple[StageEquation, Rows],
    tangents: tuple[StageEquation, Rows | None],
    *,
    iterations: tuple[Iteration, ...],
) -> tuple[Root, Root]:
    equation, predicted = primals
    root = solve_stages(for_outer_derivatives(equation), predicted, iterations=iterations)
    root = checkpoint_name(root, KEPT)
    return root, tangent_of_root(equation, tangents[0], root, iterations)


def for_outer_derivatives(equation: StageEquation) -> StageEquation:
    """`Interval.tangent_tol` applies to the innermost derivative alone."""
    return replace(equation, interval=equation.interval._replace(tangent_tol=None))


def tangent_of_root(
    equation: StageEquation, tangent: StageEquation, root: Root, iterations: tuple[Iteration, ...]
) -> Root:
    """How `root` changes with the `tangent` of its equation, in which None stands for zero."""
    # Integers have no tangent.
    none: Any = None
    if not jax.tree.leaves(tangent):
        zero = jnp.zeros_like(root.value)
        return Root(zero, zero, none, none)

    _, (forcing, direct) = eqx.filter_jvp(
        lambda equation: equation.evaluate(root.value), (equation,), (tangent,)
    )
    forcing, direct = (jnp.zeros_like(root.value) if x is None else x for x in (forcing, direct))
    if equation.is_small:
        change, remainder = _solved_directly(equation, root, forcing)
    else:
        change, remainder = _solved_by_iteration(equation, root, iterations, forcing)
    return Root(change, direct + remainder, none, none)


def _solved_directly(equation: StageEquation, root: Root, forcing: Rows) -> tuple[Rows, Rows]:
    """The changes of Z and of the remainder."""
    jacobian = equation.jacobian(root.value)
    shape, identity = forcing.shape, jnp.eye(len(jacobian), dtype=jacobian.dtype)
    _, residual = jax.linearize(equation.residual, *root[:2])
    columns = jax.vmap(residual)(*(x.reshape(-1, *shape) for x in (identity, jacobian.T)))
    solved = root.code == Code.OK
    matrix = jnp.where(solved, -columns.reshape(jacobian.shape).T, identity)
    change = jnp.linalg.solve(matrix, jnp.where(solved, forcing, 0.0).ravel())
    remainder = jnp.matmul(jnp.where(solved, jacobian, 0.0), change, precision="highest")
    return change.reshape(shape), remainder.reshape(shape)


def _solved_by_iteration(
    equation: StageEquation, root: Root, iterations: tuple[Iteration, ...], forcing: Rows
) -> tuple[Rows, Rows]:
    _, linearized = jax.linearize(equation.evaluate, root.value)
    fixed = jax.lax.stop_gradient(equation.linearized_at(root.value))
    solved, least = root.code == Code.OK, _DERIVATIVE_ROUND_OFF * epsilon()
    allowed = fixed.interval.tangent_tol, fixed.interval.iteration_tol
    tolerance = least + sum(x for x in allowed if x is not None)

    def solve(matrix: Linear, right: Rows, transposed: bool = False) -> Rows:
        right = jnp.where(solved, right, 0.0)

        def attempt(iteration: Iteration, earlier: Root | None) -> tuple[Root, None]:
            return iteration.solve(
                fixed,
                iteration.preconditioner(fixed),
                lambda x: (right - matrix(x), None),
                jnp.zeros_like(right) if earlier is None else restarted(earlier),
                None,
                fixed.norm(transposed=transposed)._replace(tolerance=tolerance),
                transposed=transposed,
            ), None

        result, _ = try_in_turn(iterations, attempt)
        return result.value * one_or_nan(result.code == Code.OK)

    change = jax.lax.custom_linear_solve(
        lambda x: -linearized(x)[0], forcing, solve, functools.partial(solve, transposed=True)
    )
    return change, linearized(change)[1]

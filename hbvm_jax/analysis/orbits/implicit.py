"""The derivative of a periodic orbit by any parameter, from the implicit function theorem."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...systems.system import Scalar
from ...tracing.precision import highest_precision
from ...tracing.transforms import replace
from ..derivatives import unknown_beyond, variation
from .shooting import Problem, Shooting, Trial, Unknowns


@eqx.filter_custom_jvp
def as_solution(problem: Problem, shooting: Shooting, best: Trial) -> Unknowns:
    """The unknowns of `best`, with the derivative that they have as the `problem` varies."""
    return best.unknowns


@as_solution.def_jvp
def _(primals: tuple[Problem, Shooting, Trial], tangents: Any) -> Any:
    problem, shooting, best = primals

    def followed(problem: Problem) -> Unknowns:
        # The pseudo-inverse gives the change that has no part along a symmetry.
        inverse = _pseudo_inverse(best.jacobian, shooting.problem.tol)
        residual = replace(shooting, problem=problem).residual(best.unknowns)
        return best.unknowns - inverse @ variation(residual) + unknown_beyond(1, problem)

    with highest_precision():
        return eqx.filter_jvp(followed, (problem,), tangents[:1])


def _pseudo_inverse(matrix: Float[Array, "m n"], tol: Scalar) -> Float[Array, "n m"]:
    left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
    is_kept = values > tol**0.6
    return right.T @ (
        jnp.where(is_kept, 1 / jnp.where(is_kept, values, 1.0), 0.0)[:, None] * left.T
    )

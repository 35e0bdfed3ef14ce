"""Iterations for the stage equations: Z ← Z + K·residual(Z), for three choices of K."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...results.status import Code
from ...tracing import arguments
from ...tracing.transforms import batch_max, epsilon, select
from ..legendre import Rows, eigenbasis, integration_matrix, mix
from .convergence import Norm, Root, converge
from .stages import StageEquation

Linear = Callable[[Rows], Rows]
Extra = TypeVar("Extra")


class Iteration(eqx.Module):
    max_iterations: int = eqx.field(static=True)

    #: When a step needs more iterations than this, a shorter one costs less per unit of time.
    _break_even: ClassVar[int] = 24
    #: Whether to give up as soon as there is no progress.
    _is_impatient: ClassVar[bool] = False

    def __check_init__(self) -> None:
        arguments.integer("max_iterations", self.max_iterations, 1)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(max_iterations={self.max_iterations})"

    @property
    def efficient_iterations(self) -> int:
        # The iteration for a derivative starts from zero, and needs room below the limit.
        return min(self._break_even, max(self.max_iterations // 2, 6))

    @abc.abstractmethod
    def preconditioner(self, equation: StageEquation) -> Linear:
        """K, an approximate inverse of the Newton matrix."""

    def guess(self, equation: StageEquation, precondition: Linear, remainder: Rows) -> Rows:
        """A starting value for Z, from a prediction of the remainder. `precondition` is K."""
        if not equation.has_linear_part:
            return equation.zeros()
        # The linear part is solved exactly once, which leaves any iteration only the remainder.
        return precondition(equation.residual(equation.zeros(), remainder))

    def solve(
        self,
        equation: StageEquation,
        precondition: Linear,
        residual: Callable[[Rows], tuple[Rows, Any]],
        guess: Rows,
        byproduct: Any,
        norm: Norm,
        *,
        transposed: bool = False,
    ) -> Root:
        """The root of `residual`, whose Jacobian is that of `equation` or its transpose."""

        def update(value: Rows, _: Any) -> tuple[Rows, Any]:
            defect, byproduct = residual(value)
            if transposed:
                return jax.linear_transpose(precondition, defect)(defect)[0], byproduct
            return precondition(defect), byproduct

        # The step size lets the tangent's iteration converge, but the adjoint's may be slower.
        limit = self.max_iterations * (1 + transposed)
        options = {"impatient": self._is_impatient, "accelerate": equation.needs_acceleration}
        return converge(update, guess, byproduct, norm, limit, **options)


class FixedPoint(Iteration):
    """Fixed-point iteration, K = I.

    It is the cheapest iteration, but converges only if hω is small for every frequency ω.

    Attributes:
        max_iterations: A step that needs more iterations fails.
    """

    max_iterations: int = eqx.field(static=True, default=200)

    _break_even = 15

    def preconditioner(self, equation: StageEquation) -> Linear:
        return lambda rows: rows

    def guess(self, equation: StageEquation, precondition: Linear, remainder: Rows) -> Rows:
        return equation.residual(equation.zeros(), remainder)


class ImpatientFixedPoint(FixedPoint):
    """A first attempt, which leaves a stiff step to the next iteration without delay."""

    _is_impatient = True


class Blended(Iteration):
    """The blended iteration, K = M⁻¹[C + M⁻¹(I − C)] with C = (ρX⁻¹)^r.

    Here ρ is the smallest modulus of an eigenvalue of X, and M is the Newton matrix with ρ in place
    of X, so that one solve serves all s blocks. The iteration converges for any hω, but more slowly
    as s grows. See Brugnano, Iavernaro and Trigiante, A note on the efficient implementation of
    Hamiltonian BVMs, J. Comput. Appl. Math. 236 (2011).

    Attributes:
        max_iterations: A step that needs more iterations fails.
    """

    max_iterations: int = eqx.field(static=True, default=1000)

    _break_even = 250

    def preconditioner(self, equation: StageEquation) -> Linear:
        matrix = integration_matrix(equation.s)
        rho = np.abs(np.linalg.eigvals(matrix)).min()
        weights = np.linalg.matrix_power(rho * np.linalg.inv(matrix), equation.degree)
        resolvent = equation.resolvent(np.array([rho], complex))

        def solve(rows: Rows) -> Rows:
            return resolvent((rows, jnp.zeros_like(rows)))[0]

        def precondition(rows: Rows) -> Rows:
            weighted = mix(weights, rows)
            return solve(weighted + solve(rows - weighted))

        return precondition

    def guess(self, equation: StageEquation, precondition: Linear, remainder: Rows) -> Rows:
        # This K is too far from the inverse to solve the linear part at once.
        return super().guess(equation, Newton().preconditioner(equation), remainder)


class Newton(Iteration):
    """The simplified Newton iteration: K is the inverse of I + h²X² ⊗ B, or of I − hX ⊗ B.

    For a field, B is the linear part, and the matrix is solved mode by mode. For an ordinary
    differential equation, B is the Jacobian at the start of the step. The blocks are decoupled in
    the eigenvectors of X, as in Hairer and Wanner, Solving Ordinary Differential Equations II,
    IV.8.

    Attributes:
        max_iterations: A step that needs more iterations fails.
    """

    max_iterations: int = eqx.field(static=True, default=100)

    def preconditioner(self, equation: StageEquation) -> Linear:
        basis = eigenbasis(equation.s, epsilon())
        resolvent = equation.resolvent(basis.values)

        def precondition(rows: Rows) -> Rows:
            real, imaginary = jnp.split(mix(basis.reduce, rows), 2)
            return mix(basis.expand, jnp.concatenate(resolvent((real, imaginary))))

        return precondition


def try_in_turn(
    iterations: Sequence[Iteration],
    attempt: Callable[[Iteration, Root | None], tuple[Root, Extra]],
) -> tuple[Root, Extra]:
    """The result of the first of the `iterations` that converges.

    `attempt` is also given the root that the last iteration left, if there was one.
    """
    *earlier, last = iterations
    if not earlier:
        return attempt(last, None)
    first, _ = result = try_in_turn(earlier, attempt)
    failed = first.code == Code.NOT_CONVERGED

    def retry() -> tuple[Root, Extra]:
        root, extra = attempt(last, first)
        root = root._replace(iterations=first.iterations + root.iterations)
        return select(failed, (root, extra), result)

    return jax.lax.cond(batch_max(failed), retry, lambda: result)


def restarted(root: Root) -> Rows:
    """The guess for a retry. A member of a batch that has converged must not delay the others."""
    return jnp.where(root.code == Code.NOT_CONVERGED, 0.0, root.value)

"""The iteration for the stage equations of a system with constraints.

For h = 0 those equations are linear, and separate into one at each of the s Gauss nodes. That one
is block triangular: a solve with A = G W Gᵀ gives μ, and another gives λ. This is the
preconditioner. It then passes the change of p on to q′, as the unconstrained iteration of a
separable system does. For a stiff potential, an `Iteration` on the n components of q′ follows.
Compare Hairer and Wanner, Solving Ordinary Differential Equations II, VII.8.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...systems.particles.manifold import product
from ...tracing.transforms import batch_max, epsilon, largest, select
from ..legendre import Rows, integration_matrix, mix_once, quadrature
from .constrained_stages import ConstrainedEquation
from .convergence import Norm, Root, converge
from .iterations import FixedPoint, Iteration, Linear
from .stages import StageEquation

# A is inverted again when the stages have moved by this share of the step.
_STALE = 0.03


class _Inverses(NamedTuple):
    """A⁻¹ at each node, and the positions at which it was found."""

    matrices: Float[Array, "s m m"]
    positions: Float[Array, "s n"]


class OnConstraints(Iteration):
    """The `inner` iteration, along the constraints."""

    inner: Iteration

    def __init__(self, inner: Iteration) -> None:
        self.inner, self.max_iterations = inner, inner.max_iterations

    def preconditioner(self, equation: StageEquation) -> Linear:
        equation = cast(ConstrainedEquation, equation)
        if equation.root is None:
            # No fixed one is safe while the stages move, and so `solve` makes its own.
            return jnp.zeros_like
        nodes = _Nodes(equation, equation.root)
        return nodes.preconditioner(nodes.inverses(), self._stiff_part(equation))

    def guess(self, equation: StageEquation, precondition: Linear, remainder: Rows) -> Rows:
        return remainder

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
        equation = cast(ConstrainedEquation, equation)
        if equation.root is not None:
            # A solve with A magnifies the round-off of a derivative.
            condition = equation.manifold.normals(equation.position[0], equation.t).condition()
            norm = norm._replace(tolerance=norm.tolerance + 4 * epsilon() * condition)
            arguments = equation, precondition, residual, guess, byproduct, norm
            return self.inner.solve(*arguments, transposed=transposed)
        stiff_part = self._stiff_part(equation)

        def update(value: Rows, last: tuple[Any, _Inverses]) -> tuple[Rows, tuple[Any, _Inverses]]:
            nodes, (defect, byproduct) = _Nodes(equation, value), residual(value)
            inverses = nodes.refreshed(last[1])
            return nodes.preconditioner(inverses, stiff_part)(defect), (byproduct, inverses)

        count, size = equation.manifold.count, equation.position.shape[-1]
        unknown = _Inverses(
            jnp.zeros((equation.s, count, count), guess.dtype),
            jnp.full((equation.s, size), jnp.inf, guess.dtype),
        )
        options = {"impatient": self.inner._is_impatient, "accelerate": False}
        root = converge(update, guess, (byproduct, unknown), norm, self.max_iterations, **options)
        return root._replace(byproduct=root.byproduct[0])

    def _stiff_part(self, equation: ConstrainedEquation) -> tuple[Linear, Array] | None:
        if isinstance(self.inner, FixedPoint):
            return None
        return self.inner.preconditioner(equation), equation.stiffness()


class _Nodes:
    """The constraints at the s Gauss nodes of the step that has these `unknowns`."""

    def __init__(self, equation: ConstrainedEquation, unknowns: Rows) -> None:
        self._equation, self._rule = equation, quadrature(equation.s, equation.s)
        self._states = equation.stages(unknowns, self._rule).values
        self._times = equation.times(self._rule)

    def inverses(self) -> _Inverses:
        normals = jax.vmap(self._equation.manifold.normals)(self._states, self._times)
        return _Inverses(jax.vmap(lambda x: x.inverse())(normals), self._states[:, 0])

    def refreshed(self, last: _Inverses) -> _Inverses:
        positions, start = self._states[:, 0], self._equation.position[0, :1]
        moved, travel = largest(positions - last.positions, positions - start)
        is_stale = moved > _STALE * travel
        return jax.lax.cond(
            batch_max(is_stale), lambda: select(is_stale, self.inverses(), last), lambda: last
        )

    def preconditioner(self, inverses: _Inverses, stiff: tuple[Linear, Array] | None) -> Linear:
        equation, rule, times = self._equation, self._rule, self._times
        manifold, (q, p) = equation.manifold, jnp.unstack(self._states, axis=1)

        def at_nodes(function: Callable[..., Array], q: Array, p: Array) -> Array:
            return jax.vmap(function)(jnp.stack([q, p], axis=1), times)

        _, across = jax.linearize(lambda q: jax.vmap(manifold.offsets)(q, times), q)
        _, hidden = jax.linearize(lambda q, p: at_nodes(manifold.residuals, q, p)[:, 1], q, p)
        _, velocity = jax.linearize(lambda p: at_nodes(manifold.velocity, q, p), p)
        normal, hidden_normal = jax.linear_transpose(across, q), jax.linear_transpose(hidden, q, p)
        integral = rule.evaluate @ integration_matrix(equation.s) @ rule.project

        def solve(right: Float[Array, "s m"]) -> Float[Array, "s m"]:
            return product(inverses.matrices, right)

        def precondition(rows: Rows) -> Rows:
            defects, departures = equation.split(_mixed(rule.evaluate, rows))
            mu = -solve(departures[:, 0] + across(defects[:, 0]))
            by_q, by_p = hidden_normal(mu)
            rate, force = defects[:, 0] + by_p, defects[:, 1] - by_q
            lam = solve(departures[:, 1] + hidden(rate, force))
            force -= normal(lam)[0]

            gained = velocity(equation.h * _mixed(integral, force))
            more = -solve(across(gained))
            rate, mu = rate + gained + velocity(normal(more)[0]), mu + more
            if stiff is not None:
                rate = _mixed(rule.evaluate, stiff[0](_mixed(rule.project, rate)))
                shift = equation.h * _mixed(integral, rate)
                restoring = -jnp.matmul(shift, stiff[1], precision="highest")
                more = solve(across(velocity(restoring)))
                force, lam = force + restoring - normal(more)[0], lam + more
            changes = [jnp.concatenate(pair, axis=1) for pair in ((rate, mu), (force, lam))]
            return _mixed(rule.project, jnp.stack(changes, axis=1))

        return precondition


def _mixed(table: Float[np.ndarray, "i j"], rows: Rows) -> Rows:
    """Unlike `mix_in_loop`, this can be transposed, as the preconditioner of an adjoint is."""
    return mix_once(jnp.asarray(table, rows.dtype), rows)

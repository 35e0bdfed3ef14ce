"""What follows the stage equations of a step with constraints. Nothing here has a derivative.

The step conserves φ up to round-off and the error of its quadrature, and those would add up over a
run. So what exceeds the round-off of the state is removed. This is the projection of Hairer, Lubich
and Wanner, Geometric Numerical Integration, IV.4, but usually by less than the last bit of y.

A step can also leap over a singular configuration, at which the motion has several branches. There
the gradient of some combination of the constraints passes through zero, and so turns back.
"""

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float

from ...results.status import Code
from ...systems.particles.manifold import Normals, State, product
from ...tracing.transforms import DECISION, KEPT, epsilon, without_derivative
from ..legendre import Rows, lobatto
from ..step import Count, Flag, Step, code_unless
from .constrained_stages import ConstrainedEquation
from .stages import Solved

# Each of Newton's iterations squares the distance from the constraints.
_MOST_CORRECTIONS = 6
# A singularity explains a failed iteration if it is within this many steps.
_AHEAD = 1.5


def settled(step: Step[Solved], *, adaptive: bool) -> Step[Solved]:
    """The `step`, without drift from the constraints, and with the code of any fault in them."""
    equation, coefficients, _ = without_derivative(step.details)
    assert isinstance(equation, ConstrainedEquation)
    y, compensation = without_derivative(step.added_to(*equation.start))
    change, was_on, is_on = _projection(equation, y, compensation, once=adaptive)
    # An adaptive step is better shortened than projected, and so a corner in g is not passed.
    code = code_unless(was_on if adaptive else is_on, Code.OFF_CONSTRAINTS)
    code = jnp.where(step.code == Code.OK, code, step.code)
    # The iteration seldom converges across a singularity, which is then sought straight ahead.
    velocity = equation.manifold.velocity(equation.start[0], equation.t)
    ahead = jnp.zeros_like(coefficients).at[0, 0, : y.shape[1]].set(_AHEAD * velocity)
    is_singular = _turns_back(equation, jnp.where(step.code == Code.OK, coefficients, ahead))
    is_singular &= step.code != Code.NOT_FINITE
    code = checkpoint_name(jnp.where(is_singular, Code.SINGULAR_CONSTRAINTS, code), DECISION)
    change = checkpoint_name(jnp.where((code == Code.OK) & (equation.h != 0), change, 0.0), KEPT)
    dropped = change if step.dropped is None else step.dropped + change
    return step._replace(code=code, dropped=dropped)


def _projection(
    equation: ConstrainedEquation, y: State, compensation: State, *, once: bool
) -> tuple[State, Flag, Flag]:
    """The change of `y`, and whether it was on the constraints before the first and last pass."""
    manifold, t = equation.manifold, equation.interval.time(1.0)
    Search = tuple[State, Flag, Flag, Count]

    def correct(search: Search) -> Search:
        change, was_on, _, count = search
        moved = y + change
        normals = manifold.normals(moved, t)
        rest = compensation + (change - (moved - y))
        residuals = sum(jax.jvp(lambda y: manifold.residuals(y, t), (moved,), (rest,)))
        # To chase the round-off of φ itself would only add noise to the energy.
        sizes = jnp.abs(jnp.stack([y[0], manifold.velocity(moved, t)]))
        noise = epsilon() / 2 * product(jnp.abs(normals.of_momentum)[None], sizes)
        excess = residuals - jnp.clip(residuals, -noise, noise)
        is_on = manifold.contains(moved, t, normals, equation.h)
        change += manifold.correction(moved, t, normals, excess)
        return change, jnp.where(count == 0, is_on, was_on), is_on, count + 1

    start = jnp.zeros_like(y), jnp.bool_(False), jnp.bool_(False), jnp.int32(0)
    if once:
        return correct(start)[:3]
    return jax.lax.while_loop(lambda x: ~x[2] & (x[3] < _MOST_CORRECTIONS), correct, start)[:3]


def _turns_back(equation: ConstrainedEquation, coefficients: Rows) -> Flag:
    """Whether a gradient turns by a right angle or more between neighbouring points of the step."""
    rule = lobatto(max(equation.s // 2 + 1, 2), equation.s)
    states = equation.stages(coefficients, rule).values
    normals = jax.vmap(equation.manifold.normals)(states, equation.times(rule))
    # The first point is compared with itself too: a kinetic energy of both signs has no angles.
    earlier = jax.tree.map(lambda x: jnp.concatenate([x[:1], x[:-1]]), normals)
    cosines: Float[Array, "points m m"] = jax.vmap(Normals.cosines)(earlier, normals)
    is_acute = jnp.all(jnp.isfinite(jnp.linalg.cholesky(cosines)), axis=(1, 2))
    return is_acute[0] & ~jnp.all(is_acute)

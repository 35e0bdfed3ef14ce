"""Elastic reflection at a wall d(q, t) = 0.

The wall gives an impulse along its normal n = ∂d/∂q, so that p becomes p + αn. Hamilton's principle
then requires that H changes by −α ∂d/∂t, which is zero for a wall at rest: see Fetecau, Marsden,
Ortiz and West, Nonsmooth Lagrangian mechanics and variational collision integrators, SIAM J. Appl.
Dyn. Syst. 2 (2003). Dividing by α removes the root α = 0, and leaves

    F(α) = ∫₀¹ n·∂H/∂p (q, p + cαn) dc + ∂d/∂t = 0.

F rises with α if H is convex in p, and is linear if H is quadratic, whatever the mass matrix is.
The integral has none of the cancellation that a difference of energies has at grazing incidence.
With constraints, the impulse includes their reaction, and H also changes by the work of that.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name

from ...methods.step import Count, Flag, within
from ...systems.particles.canonical import CanonicalSystem
from ...systems.system import Modes, Scalar, System
from ...tracing.transforms import DECISION, epsilon, without_derivative
from ..step_state import StepState
from .surfaces import Limits, Surface, derivative_only, quotient

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
# A bracket may have to grow, and then be bisected to round-off.
_MOST_ITERATIONS = 200


class Reflection(NamedTuple):
    y: Modes
    work: Scalar
    exists: Flag


class _Line(NamedTuple):
    """The states that impulses along the wall's normal can reach."""

    system: CanonicalSystem
    t: Scalar
    y: Modes
    #: (0, n) and ∂d/∂t, both with the sign that makes α positive.
    normal: Modes
    drift: Scalar

    def state(self, impulse: Scalar) -> Modes:
        return self.system.with_tangent_momentum(self.y + impulse * self.normal, self.t)

    def work(self, impulse: Scalar) -> Scalar:
        """The work of a wall that moves, and that of constraints that do."""
        if not (self.system.is_constrained and self.system.constraints.reads_last_argument):
            return -impulse * self.drift
        reaction = self.state(impulse) - (self.y + impulse * self.normal)
        velocity = self.system.energy_gradient(self.y, self.t)[1]
        return jnp.sum(reaction[1] * velocity) - impulse * self.drift

    def speed(self, impulse: Scalar) -> Scalar:
        """The derivative of d along the motion, which is also that of `defect` by α."""
        gradient = self.system.energy_gradient(self.state(impulse), self.t)
        return jnp.sum(self.normal[1] * gradient[1]) + self.drift

    def energy(self, impulse: Scalar) -> Scalar:
        return self.system.energies(self.state(impulse), self.t)[1] - self.work(impulse)

    def defect(self, impulse: Scalar) -> Scalar:
        return self.energy(impulse) - self.energy(jnp.zeros_like(impulse))


class _Search(NamedTuple):
    impulse: Scalar
    lower: Scalar
    upper: Scalar
    has_converged: Flag
    iterations: Count


def reflect(system: System, wall: Surface, state: StepState, limits: Limits) -> Reflection:
    """Reflect the `state` at the `wall`, unless it is already leaving that."""
    (drift, normal), t = jax.grad(wall, (0, 1))(state.t, state.y), within(limits, state.t)
    forwards = jnp.sign(jax.lax.stop_gradient(state.h))
    normal = jnp.stack([jnp.zeros_like(normal[0]), normal[0]])
    line = _Line(cast(CanonicalSystem, system), t, state.y, forwards * normal, forwards * drift)
    fixed, zero = without_derivative(line), jnp.zeros_like(t)
    impulse, exists = _root(fixed)
    # A periodic orbit repeats its rounding errors, and its energy would drift if they were kept.
    excess = jax.lax.stop_gradient(state.energy_error(fixed.energy(zero)))
    most = 4 * epsilon() * impulse
    impulse += jnp.clip(quotient(excess, fixed.speed(zero), 0.0), -most, most)
    impulse, exists = checkpoint_name((impulse, exists), DECISION)
    # Newton's method changes only the derivatives here, and two steps give the first two.
    for _ in range(2):
        change = jnp.where(impulse > 0, derivative_only(line.defect(impulse)), 0.0)
        impulse -= change / jnp.where(impulse > 0, line.speed(impulse), 1.0)
    return Reflection(
        jnp.where(impulse > 0, line.state(impulse), state.y), line.work(impulse), exists
    )


def _root(line: _Line) -> tuple[Scalar, Flag]:
    """α, by Newton's method within a bracket, and whether it was found."""
    zero = jnp.zeros_like(line.t)
    nodes, weights = (jnp.asarray(x, zero.dtype) for x in ((1 + _NODES) / 2, _WEIGHTS / 2))
    speed, stiffness = jax.jvp(line.speed, (zero,), (zero + 1,))
    noise = epsilon() * (jnp.abs(line.energy(zero)) + line.system.energy_scale(line.y, line.t))

    def iterate(last: _Search) -> _Search:
        impulse = last.impulse
        speeds, slopes = jax.jvp(
            lambda x: jax.vmap(line.speed)(x * jnp.append(nodes, 1)), (impulse,), (zero + 1,)
        )
        mean, slope = jnp.sum(weights * speeds[:-1]), jnp.sum(weights * slopes[:-1])
        # Where the quadrature is too coarse, the difference of the energies is accurate enough.
        defect = line.defect(impulse)
        allowed = 4 * (noise + epsilon() * jnp.abs(impulse * speeds[-1]))
        is_resolved = jnp.abs(defect - impulse * mean) <= allowed
        mean = jnp.where(is_resolved, mean, defect / impulse)
        slope = jnp.where(is_resolved, slope, (speeds[-1] - mean) / impulse)
        lower = jnp.where(mean < 0, impulse, last.lower)
        upper = jnp.where(mean < 0, last.upper, impulse)
        new = impulse - quotient(mean, slope, jnp.inf)
        # The first guess is exact for a quadratic H. The rounded weights would bias it.
        new = jnp.where(jnp.abs(mean) <= 4 * epsilon() * speed_scale, impulse, new)
        # A step this small leaves an error of its square.
        is_close = jnp.abs(new - impulse) <= epsilon() ** 0.6 * impulse
        is_inside = (lower < new) & (new < jnp.minimum(upper, 4 * impulse))
        bisected = jnp.where(jnp.isfinite(upper), (lower + upper) / 2, 2 * impulse)
        has_converged = is_close | (upper - lower <= epsilon() * lower)
        new = jnp.where(is_inside | is_close, new, bisected)
        return _Search(new, lower, upper, has_converged, last.iterations + 1)

    gradient = line.system.energy_gradient(line.y, line.t)[1]
    speed_scale = jnp.sum(jnp.abs(line.normal[1] * gradient)) + jnp.abs(line.drift)
    reversal = 2 * jnp.max(jnp.abs(line.y[1])) / jnp.max(jnp.abs(line.normal[1]))
    guess = jnp.where(stiffness > 0, quotient(-2 * speed, stiffness, reversal), reversal)
    start = _Search(
        jnp.where(speed < 0, guess, 0.0), zero, zero + jnp.inf, speed >= 0, jnp.int32(0)
    )
    end = jax.lax.while_loop(
        lambda x: ~x.has_converged & (x.iterations < _MOST_ITERATIONS), iterate, start
    )
    exists = end.has_converged & jnp.isfinite(end.impulse)
    return jnp.where(exists, end.impulse, 0.0), exists

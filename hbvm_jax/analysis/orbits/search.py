"""The Levenberg–Marquardt method for the shooting equations.

The damping is proportional to the squared residual, which keeps the convergence quadratic although
symmetries make the Jacobian singular: see Yamashita and Fukushima, "On the rate of convergence of
the Levenberg–Marquardt method" (2001). The orbits near an unstable one form a narrow, curved valley
of the residual, which a good step leaves. So a step is also accepted if the correction that it then
needs is shorter than itself. This is the natural monotonicity test of Deuflhard, "Newton Methods
for Nonlinear Problems" (2004), which the solvers of optimistix do not offer.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ...systems.system import Scalar
from ...tracing.transforms import select
from .shooting import Shooting, Trial, Unknowns

# The damping is the squared residual over the size of a region, which stays within these limits.
_SMALLEST_REGION, _LARGEST_REGION = 1e-9, 1e8
# No step is longer than this, relative to the orbit.
_LONGEST_STEP = 0.5
# A step may raise the residual if the correction for its curvature is below this share of it.
_MOST_BEND = 0.5
# The residual to reach, and that to accept if the search can do no better, in units of its error.
_WANTED, _ACCEPTED = 4, 1e3


class Outcome(NamedTuple):
    best: Trial
    steps: Int[Array, ""]
    has_converged: Bool[Array, ""]


class _State(NamedTuple):
    best: Trial
    #: The step to try next, and the QR factors of the damped matrix that it comes from.
    change: Unknowns
    factors: tuple[Array, Array]
    region: Scalar
    steps: Int[Array, ""]
    is_done: Bool[Array, ""]


def search(shooting: Shooting, max_steps: Int[Array, ""]) -> Outcome:
    norm, tol = jnp.linalg.norm, shooting.problem.tol

    def step(state: _State) -> _State:
        last, is_first = state.best, state.steps < 0
        length = _length(shooting, last, state.change)
        trial = shooting.trial(last.unknowns + state.change * jnp.fmin(_LONGEST_STEP / length, 1.0))
        miss = trial.residual - last.residual - last.jacobian @ (trial.unknowns - last.unknowns)
        bend = norm(_correction(state.factors, miss)) / norm(trial.unknowns - last.unknowns)
        has_fallen = norm(trial.residual) < norm(last.residual)
        is_better = is_first | has_fallen | (bend < _MOST_BEND)
        best = select(is_better, trial, last)
        growth = jnp.where(is_better, jnp.where(bend < _MOST_BEND / 2, 4.0, 1.0), 1 / 8)
        growth = jnp.where(length > _LONGEST_STEP, jnp.minimum(growth, 1.0), growth)
        region = jnp.minimum(state.region * growth, _LARGEST_REGION)

        residual, noise = norm(best.residual), _noise(shooting, best)
        has_slowed = (residual > norm(last.residual) / 2) & ~is_first
        is_done = (residual <= _WANTED * noise) | has_slowed & (residual <= _ACCEPTED * noise)
        is_done |= (region < _SMALLEST_REGION) | ~jnp.isfinite(residual)
        # Without a least damping, the error of the Jacobian would move the orbit along a symmetry.
        factors = _factorized(best, residual**2 / region + tol**1.25)
        change = _correction(factors, best.residual)
        return _State(best, change, factors, region, state.steps + 1, is_done)

    # The first trial is made inside the loop too, so that the solver is compiled once.
    start, one = jnp.zeros(shooting.size, tol.dtype), jnp.ones_like(tol)
    blank = jax.eval_shape(shooting.trial, start)
    blank, factors = jax.tree.map(jnp.zeros_like, (blank, jax.eval_shape(_factorized, blank, one)))
    first = _State(blank, start, factors, one, jnp.int32(-1), jnp.bool_(False))
    last = jax.lax.while_loop(lambda x: ~x.is_done & (x.steps < max_steps), step, first)
    limit = jnp.minimum(_ACCEPTED * _noise(shooting, last.best), tol**0.45)
    return Outcome(last.best, last.steps, norm(last.best.residual) <= limit)


def _factorized(trial: Trial, damping: Scalar) -> tuple[Array, Array]:
    rows, columns = trial.jacobian.shape
    damped = jnp.concatenate(
        [trial.jacobian, jnp.sqrt(damping) * jnp.eye(columns, dtype=damping.dtype)]
    )
    orthogonal, triangular = jnp.linalg.qr(damped)
    return orthogonal[:rows], triangular


def _correction(factors: tuple[Array, Array], residual: Array) -> Unknowns:
    return -jax.scipy.linalg.solve_triangular(factors[1], residual @ factors[0])


def _length(shooting: Shooting, start: Trial, change: Unknowns) -> Scalar:
    """The largest change of a node, relative to the orbit, or of ln T."""
    nodes = change[: shooting.units.size].reshape(shooting.units.shape)
    extent = shooting.extent(*shooting.orbit(start.unknowns))
    stretch = jnp.sum(jnp.abs(change[shooting.units.size :]))
    return jnp.maximum(jnp.max(jnp.linalg.norm(nodes, axis=1)) / extent, stretch)


def _noise(shooting: Shooting, trial: Trial) -> Scalar:
    """The error of the residual. That of a solve is relative to the state, not to its motion."""
    nodes, period = shooting.orbit(trial.unknowns)
    size = jnp.max(jnp.linalg.norm(nodes / shooting.units, axis=1))
    return shooting.problem.tol * jnp.maximum(size / shooting.extent(nodes, period), 1.0)

"""Whether to accept a step, and how long to make the next.

The rule is Gustafsson's predictive one (Hairer and Wanner, Solving Ordinary Differential Equations
II, IV.8). Besides the local error, two things can shorten a step: the error of the quadrature in
the energy, and an iteration that converges slowly or not at all.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..methods.step import Count, Flag, Interval, code_unless
from ..results.status import Code
from ..systems.system import Scalar
from ..tracing.transforms import epsilon, select
from .step_state import StepState

_SAFETY = 0.85
_MAX_GROWTH = 4.0
_MAX_SHRINKING = 0.25
# An estimate that would allow this much growth is mere round-off, and shows no trend.
_UNINFORMED = 8.0
# The energy error rises above round-off only near its limit. So when it has shortened the step, the
# step recovers by no more than this factor at a time.
_RECOVERY = 1.03
# Where no force varies, a step grows to at most this share of the time covered so far. A longer one
# could pass over a narrow pulse.
_FREE_FLIGHT = 0.1
# If even the shortest step fails with one of these codes, it says more than STEP_UNDERFLOW does.
_OWN_CAUSES = Code.NOT_FINITE, Code.OFF_CONSTRAINTS, Code.SINGULAR_CONSTRAINTS


class Excess(NamedTuple):
    """An `ErrorEstimate`, with its errors as multiples of what is allowed."""

    error: Scalar
    varies: Flag
    energy: Scalar
    phase: Scalar | None
    rotation: Scalar | float


class Trial(NamedTuple):
    """All that is known about an attempted step."""

    interval: Interval
    #: Whether the step was cut short to end on a jump, an event or an output time.
    cut: Flag
    excess: Excess
    #: Whether the state changed by far less than it does in a blow-up.
    small: Flag
    code: Count
    #: The number of iterations, divided by the most that are efficient.
    effort: Scalar
    #: The orders of the method's local error and of its error in the energy.
    order: int
    energy_order: int


class Decision(NamedTuple):
    accepted: Flag
    h: Scalar
    history: dict[str, Array]
    code: Count


def first_history(zero: Scalar) -> dict[str, Array]:
    return {
        # The step size that the last error estimate called for.
        "optimal": zero,
        # The share of that size which the energy error allows.
        "margin": zero + 1,
        "elapsed": zero,
        # Whether the last attempt was rejected.
        "rejected": jnp.bool_(False),
    }


def shortest_step(t: Scalar) -> Scalar:
    return 8 * jnp.maximum(epsilon() * jnp.abs(t), jnp.finfo(t.dtype).tiny ** 0.5)


def decide(state: StepState, trial: Trial) -> Decision:
    excess, code, h = trial.excess, trial.code, jnp.abs(trial.interval.length)
    shortest = shortest_step(state.t)
    solved = (code == Code.OK) & jnp.isfinite(excess.error + excess.energy)
    # At a jump in the force the error falls only like h, so the shortest step must be accepted.
    unavoidable = (code == Code.OK) & (h < 2 * shortest) & trial.small
    accepted = (solved & (excess.error <= 1) & (excess.energy <= 1)) | unavoidable

    factor, history = _next_factor(state.history, trial, h, solved, accepted)
    proposal = jnp.copysign(jnp.maximum(factor * h, shortest), state.h)
    # A step that was cut short and accepted says nothing about a longer one.
    kept = state.h, state.history | {"elapsed": history["elapsed"]}
    proposal, history = select(accepted & trial.cut, kept, (proposal, history))
    is_named = functools.reduce(jnp.logical_or, (code == cause for cause in _OWN_CAUSES))
    cause = jnp.where(is_named, code, jnp.int32(Code.STEP_UNDERFLOW))
    return Decision(accepted, proposal, history, code_unless(accepted | (h >= 2 * shortest), cause))


def _next_factor(
    history: dict[str, Array], trial: Trial, h: Scalar, solved: Flag, accepted: Flag
) -> tuple[Scalar, dict[str, Array]]:
    """The next step as a multiple of this one, and the history to keep."""
    excess, tiny = trial.excess, jnp.finfo(h.dtype).tiny
    by_error = _SAFETY * jnp.maximum(excess.error, tiny) ** (-1 / (trial.order + 1))
    informed = solved & (by_error < _UNINFORMED)
    # Below half its limit, the energy error is noise.
    by_energy = 0.93 * jnp.maximum(2 * excess.energy, 1.0) ** (-1 / (trial.energy_order + 1))
    by_energy = jnp.where(2 * excess.energy > 1, by_energy, jnp.inf)
    by_iterations = jnp.maximum(jax.lax.rsqrt(jnp.maximum(trial.effort, tiny)), 0.8)

    optimal = jnp.where(informed, by_error * h, 0.0)
    has_trend = informed & accepted & (history["optimal"] > 0)
    # Long steps see a close approach late, so a falling trend is followed by more than its ratio.
    trend = jnp.clip(optimal / jnp.where(has_trend, history["optimal"], 1.0), 0.6, 1.0) ** 1.5
    margin = jnp.minimum(jnp.minimum(_RECOVERY * history["margin"], by_energy / by_error), 1.0)
    margin = jnp.where(informed, margin, 1.0)

    factor = by_error * margin * jnp.where(has_trend, trend, 1.0)
    factor = jnp.minimum(factor, jnp.minimum(by_energy, by_iterations))
    # After two rejections in a row, the error does not have the method's order, as at a kink.
    most = jnp.where(history["rejected"], jnp.where(accepted, 1.0, _MAX_SHRINKING), _MAX_GROWTH)
    elapsed = history["elapsed"] + jnp.where(accepted, h, 0.0)
    in_free_flight = jnp.maximum(_FREE_FLIGHT * elapsed / jnp.maximum(h, tiny), 1.0)
    most = jnp.where(informed | excess.varies, most, jnp.minimum(most, in_free_flight))
    factor = jnp.where(solved, jnp.clip(factor, _MAX_SHRINKING, most), 0.4)
    return factor, history | {
        "optimal": jnp.where(accepted, optimal, history["optimal"]),
        "margin": margin,
        "elapsed": elapsed,
        "rejected": ~accepted,
    }

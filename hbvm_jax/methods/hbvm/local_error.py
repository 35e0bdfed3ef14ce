"""The error that an HBVM step leaves in the position, from what the step has computed anyway.

Let d be the first Legendre coefficient of the position's derivative that the step leaves out. The
local error is about h·d·Φ_s, where Φ_s is the same coefficient of the linearised flow (see
`defect`). The error of a mode has two parts, which a long run treats differently:

- Along the mode's own motion, Φ_s is the coefficient of its derivative. This error is secular.
- A stiff mode that only follows the others responds at its own frequency. This error rotates with
  that frequency, so the contributions of successive steps cancel, and it stays bounded.
"""

import functools

import jax.numpy as jnp
import numpy as np

from ...spaces.mode_matrix import multiply
from ...systems.fields.jacobian import squared_frequencies
from ...systems.system import Modes, Scalar
from ...tracing.transforms import fraction, times
from ..error_estimator import LocalError
from ..legendre import Rows, coupling, oscillation_coefficient
from .field_stages import FieldEquation
from .stages import Solved, StageEquation

# This factor stands for the errors across the motion. It is fitted to the catalogue.
_OTHER_DIRECTIONS = 2.0


def ode_error(solved: Solved, s: int) -> LocalError:
    equation, rates = solved.equation, solved.coefficients[:s]
    force = _next_force(equation, solved.remainder[:s])
    next_rate = _next_rate(equation, s, force, 0.0)
    following, decay, _ = _decay(rates, next_rate)
    if not equation.system.separable:
        # A defect in q′ acts through the motion of its p, which may be far smoother.
        decay = jnp.abs(equation.system.flow(decay))
    secular = _OTHER_DIRECTIONS * jnp.abs(equation.h) * following * decay
    return LocalError(secular, jnp.zeros_like(secular))


def canonical_error(h: Scalar, rates: Rows, first: Modes) -> Modes:
    """The secular error in (q, p), from the coefficients of y′ and its `first` value."""
    following, decay, _ = _decay(rates, jnp.abs(_next_term(rates, first)))
    return _OTHER_DIRECTIONS * jnp.abs(h) * following * decay[::-1]


def field_error(
    equation: FieldEquation, coefficients: Rows, remainder: Rows, y: Modes, s: int
) -> LocalError:
    system, h, rates = equation.system, jnp.abs(equation.h), coefficients[:s]
    if equation.frozen is None:
        phase = h * jnp.sqrt(squared_frequencies(system, y, jnp.zeros((), y.dtype)))
    else:
        phase = h * equation.frozen.frequencies()
    series = remainder[:s] if equation.source is None else remainder[:s] + equation.source[:s]
    force = _next_force(equation, series)
    if system.separable:
        position = equation.path(coefficients)[s - 1]
    else:
        position = equation.h * coupling(s) * rates[-1]
    # The method misses only the part of the next term that it does not advance exactly.
    next_rate, missed = (
        _next_rate(equation, s, force + multiply(linear, position), phase)
        for linear in (equation.linear(), equation.projected_linear())
    )
    following, decay, speed = _decay(rates, next_rate)
    if not system.separable:
        # Here the defect also grows with the mode's own frequency, while its motion does not.
        decay *= fraction(h * speed, times(phase, jnp.abs(y)))
    return LocalError(
        _OTHER_DIRECTIONS * h * jnp.minimum(missed, following) * decay,
        times(h * oscillation_coefficient(phase, s) / jnp.maximum(phase, 1.0), missed),
    )


def _next_force(equation: StageEquation, series: Rows) -> Modes:
    """The coefficient of the force that drives the first neglected term of the position's rate."""
    if equation.system.separable:
        # q′ misses the integral of the last term of p′.
        return series[-1]
    return _next_term(series, equation.first_force())


def _next_term(series: Rows, first: Modes) -> Modes:
    """At the start of the step, the value `first` differs from its `series` by the next term."""
    s = len(series)
    at_start = (-1) ** np.arange(s + 1) * np.sqrt(2 * np.arange(s + 1) + 1)
    total = sum(float(value) * row for value, row in zip(at_start, series, strict=False))
    return (first - total) / float(at_start[s])


def _next_rate(equation: StageEquation, s: int, force: Modes, phase: Modes | float) -> Modes:
    """The size of the term of the position's rate that this `force` drives."""
    rate = jnp.abs(equation.system.flow(force))
    if not equation.system.separable:
        return rate
    return times(jnp.abs(equation.h) / jnp.maximum(1 / coupling(s), phase), rate)


def _decay(rates: Rows, next_rate: Modes) -> tuple[Modes, Modes, Modes]:
    """The next coefficient of the rate, its ratio to the largest one, and that largest one."""
    sizes = jnp.unstack(jnp.abs(rates))
    # In a stiff mode the defect is far larger than any coefficient of the solution.
    following, speed = jnp.minimum(next_rate, sizes[-1]), functools.reduce(jnp.maximum, sizes)
    return following, fraction(following, speed), speed

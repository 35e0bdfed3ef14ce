"""The fast modes of a field within a step of `ExponentialHBVM`, which no polynomial can follow.

In the step's own time c, such a mode obeys y′ = Ly + n(c), with L² = −θ² and a polynomial n. So

    y(c) = p(c) + (cos θc + L sin θc / θ)(y₀ − p(0)),

where p is the polynomial that solves p = L⁻¹(p′ − n). Its coefficients follow from the highest one
downwards. That would magnify round-off in a slow mode, which needs no such treatment.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...spaces.mode_matrix import multiply
from ...systems.operators import Diagonal, Skew
from ...systems.system import Modes, Scalar
from ...tracing.sines import cosine_and_sine
from ...tracing.transforms import epsilon, times
from ..legendre import Rows, leading_coefficient
from .exponential_stages import ExponentialEquation, PerMode
from .stages import StageEquation

# A mode is fast if a polynomial would miss its oscillation by this many roundings.
_ROUNDINGS = 1000


class Oscillations(NamedTuple):
    is_fast: PerMode
    #: θ, or one for a slow mode.
    phase: PerMode
    #: The Legendre coefficients of p′.
    rates: Rows
    #: The amplitudes of cos θc and of sin θc, which are zero for a slow mode.
    cosine: Modes
    sine: Modes
    #: Bounds on the response to each of the last four terms of n.
    errors: Rows

    @classmethod
    def of(cls, equation: StageEquation, remainder: Rows) -> "Oscillations | None":
        """This is None unless the method advances each mode exactly, and apart from the others."""
        if not isinstance(equation, ExponentialEquation):
            return None
        system, h, s = equation.system, equation.h, equation.s
        operator = system.linear_part(equation.exact_shift)
        if not isinstance(operator, Diagonal | Skew):
            return None
        slowest = max((_ROUNDINGS * epsilon() / leading_coefficient(s)) ** (1 / s), 1.0)
        squares = h**2 * operator.squared_frequencies()
        is_fast = squares > slowest**2
        squares = jnp.where(is_fast, squares, 1.0)
        phase, stiffness = jnp.sqrt(squares), system.shifted(equation.exact_shift)

        def linear(y: Modes) -> Modes:
            return h * system.rate_from(y, multiply(stiffness, system.position(y)))

        def next_lower(sums: tuple[Modes, Modes], row: tuple[Modes, Scalar]) -> tuple[Any, Modes]:
            # The derivative of P_i has the terms P_j with an odd i − j, each times 2·norm_i·norm_j.
            (odd, even), (force, norm) = sums, row
            rate = 2 * norm * odd
            term = -times(is_fast / squares, linear(rate - force))
            return (even + norm * term, odd), rate

        y = equation.start[0]
        zero = jnp.zeros_like(y)
        gradient = remainder if equation.source is None else remainder + equation.source
        forces = h * jax.vmap(system.rate_from, (None, 0))(zero, gradient)
        norms = jnp.asarray(np.sqrt(2 * np.arange(s) + 1), y.dtype)
        (even, odd), rates = jax.lax.scan(next_lower, (zero, zero), (forces, norms), reverse=True)
        free = times(is_fast, y - (even - odd))
        last = forces[-4:]
        # The response is largest in resonance, where P_s and the mode oscillate alike.
        errors = (jnp.abs(last) + times(1 / phase, jnp.abs(jax.vmap(linear)(last)))) / math.e
        return cls(is_fast, phase, rates, free, times(1 / phase, linear(free)), errors)

    def merged(self, slow: Rows, fast: Rows) -> Rows:
        return jnp.where(jnp.broadcast_to(self.is_fast, slow.shape), fast, slow)

    def change(self, c: Scalar) -> Modes:
        """What the free oscillation has added to y₀ at the fraction `c` of the step."""
        cosine, sine = cosine_and_sine(c * self.phase)
        return times(cosine - 1, self.cosine) + times(sine, self.sine)

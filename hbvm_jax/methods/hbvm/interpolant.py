"""States within a step of HBVM that are as accurate as its end.

The step's own polynomial has the order s + 1 between its ends, where the end has 2s. So the stage
equations are solved again with a much higher degree. That starts from the step's own forces and
stops at `tol`, and so needs few iterations. The last coefficients show the error of the result.

Each state is then projected onto its level of the energy. The run never goes on from such a state.
"""

from typing import cast

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name

from ...results.status import Code
from ...systems.metric import Sizes
from ...systems.system import Modes, Scalar, System
from ...tracing.transforms import KEPT, epsilon, fraction, scaled_rows, without_derivative
from ..interpolant import Allowance, Interpolant, Output
from ..legendre import Rows, integrals, mix, mix_once
from ..step import Flag
from .convergence import Root
from .oscillations import Oscillations
from .projection import Level, project
from .stages import StageEquation

# The integral of a Legendre polynomial of high degree stays below this.
_INTEGRAL = 0.15


class Polynomial(Interpolant[None]):
    """`root` solves the `equation` of the higher degree."""

    def __init__(self, equation: StageEquation, root: Root, allowance: Allowance) -> None:
        system = self._system = cast(System, equation.system)
        self._interval, self._y, self._allowed = (
            equation.interval,
            equation.start[0],
            allowance.sizes,
        )
        self._tol, self._rates = allowance.relative, equation.h * equation.state_rates(*root[:2])
        self._directions = _of_equal_size(without_derivative(system), self._rates, allowance.sizes)
        last = _INTEGRAL * self._rates[-4:]
        self._oscillations = Oscillations.of(equation, root.byproduct)
        if (fast := self._oscillations) is not None:
            self._rates, last = fast.merged(self._rates, fast.rates), fast.merged(last, fast.errors)
        error = _next_term(system.metric.sizes(jax.lax.stop_gradient(last)))
        self._is_resolved = (root.code == Code.OK) & jnp.all(error <= self._allowed)

        rule = equation.rule
        power = equation.power(equation.stages(system.to_values(root.value), rule), rule)
        self._power = None if power is None else equation.h * mix(rule.project, power)
        fixed, y, t = without_derivative((system, self._y, equation.t))
        self._energy = fixed.energies(y, t)[1]
        self._noise = epsilon() * (jnp.abs(self._energy) + fixed.energy_scale(y, t))

    def start(self) -> None:
        return None

    def at(self, cursor: None, elapsed: Scalar) -> tuple[None, Output]:
        length = self._interval.length
        c = elapsed / jnp.where(length == 0, 1.0, length)
        weights = integrals(c, len(self._rates))
        change = mix_once(weights[None], self._rates)[0]
        if self._oscillations is not None:
            change += self._oscillations.change(c)
        work = jnp.zeros_like(c) if self._power is None else jnp.sum(weights * self._power)
        y = self._y + change
        # The correction is within the error of y, and its derivative within that of y's.
        correction, is_level = self._projection(
            *jax.lax.stop_gradient((y, self._interval.time(c), self._energy + work))
        )
        correction = checkpoint_name(correction, KEPT)
        return None, Output(y + correction, work, self._is_resolved & is_level)

    def _projection(self, y: Modes, t: Scalar, level: Scalar) -> tuple[Modes, Flag]:
        """The change that gives `y` the energy `level`, and whether it does so."""
        system, noise = without_derivative(self._system), self._noise
        change, defect, is_done, _ = project(
            system, y, Level(t, level, noise), self._directions, self._tol
        )
        applies = is_done & jnp.all(system.metric.sizes(change) <= self._allowed)
        # If the terms of H cancel, as in 1 − cos u, no small change can remove its round-off.
        noise = 16 * (noise + epsilon() * system.metric.volume(system.position(y)))
        return jnp.where(applies, change, 0.0), applies | (jnp.abs(defect) <= noise)


def _of_equal_size(system: System, rows: Rows, allowed: Sizes) -> Rows:
    """Scale the `rows` to about the `allowed` error. One that is near round-off stays smaller."""
    rows = jax.lax.stop_gradient(rows)
    sizes = jax.vmap(lambda row: jnp.max(system.metric.sizes(row) / allowed))(rows)
    return scaled_rows(1 / (sizes + epsilon() ** 0.5 * jnp.max(sizes) + epsilon()), rows)


def _next_term(sizes: Rows) -> Modes:
    """Extrapolate the last four terms of a series, in pairs since every other one may vanish."""
    earlier, later = sizes[0] + sizes[1], sizes[2] + sizes[3]
    return later * jnp.sqrt(fraction(later, earlier))

"""The results of `normal_modes`, `periodic_orbit` and `lyapunov`."""

import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int, PyTree

from .result import Analysis, numbers, row, shapes


class NormalModes(Analysis):
    """The result of `normal_modes`. Under `vmap` or `sweep` every field gains the batch axes.

    Attributes:
        frequencies: The complex ω, for perturbations ∝ exp(−iωt). A mode with Im ω > 0 grows. After
            a failure they are NaN, and so are the modes.
        modes: The state's structure, with a leading axis of modes. A real part of the state moves
            as Re(mode·exp(−iωt)). For a complex field, the mode is the perturbation u + v̄ at t = 0.
        u: With `v`, the Bogoliubov amplitudes. Each part of the state, real or complex, changes by
            u·exp(−iωt) + conj(v·exp(−iωt)), in the frame that turns with it. They are scaled so
            that ∫ |u|² + |v|² = ½.
        v: See `u`.
        stable: Whether no mode grows, including those that are not among the `frequencies`.
        residual: The L² norm of the state's rate of change, in the frame that turns with it.
        ok: Whether the state is stationary, and its modes were found.
        status: `"ok"` when printed, or the cause and remedy of the failure.
    """

    frequencies: Complex[Array, "*batch modes"]
    modes: PyTree[Complex[Array, "..."]]
    u: PyTree[Complex[Array, "..."]]
    v: PyTree[Complex[Array, "..."]]
    stable: Bool[Array, "*batch"]
    residual: Float[Array, "*batch"]

    def _lines(self) -> dict[str, str]:
        return {
            "status": repr(self.status),
            "stable": numbers(self.stable),
            "frequencies": row(self.frequencies),
            "modes": shapes(self.modes),
            "residual": f"{np.max(self.residual):.1e}",
        }


class PeriodicOrbit(Analysis):
    """The result of `periodic_orbit`. Under `vmap` or `sweep` every field gains the batch axes.

    Pass it to `solve` as `y0`, or to `periodic_orbit` as the guess for a neighbouring orbit.

    Attributes:
        state: The point of the orbit at t = 0. After a failure it is NaN, and so are the period,
            the energy and the multipliers.
        period: The time after which the state returns.
        energy: H at t = 0.
        multipliers: The eigenvalues of the monodromy matrix, largest modulus first.
        stable: Whether no multiplier lies outside the unit circle.
        residual: The gap in the orbit where the search ended, relative to the orbit's size.
        stats: The number of Newton `steps`.
        error_estimate: Under `"space"`, roughly the error due to the grid, relative to the largest
            value of the state.
        ok: Whether an orbit was found.
        status: `"ok"` when printed, or the cause and remedy of the failure.
    """

    state: PyTree[Array]
    period: Float[Array, "*batch"]
    energy: Float[Array, "*batch"]
    multipliers: Complex[Array, "*batch n"]
    stable: Bool[Array, "*batch"]
    residual: Float[Array, "*batch"]
    stats: dict[str, Int[Array, "*batch"]]
    error_estimate: dict[str, Float[Array, "*batch"]]
    #: The starts of the later segments of the orbit, from which a neighbouring search begins.
    _nodes: Float[Array, "*batch nodes n"]

    def _lines(self) -> dict[str, str]:
        return {
            "status": repr(self.status),
            "stable": numbers(self.stable),
            "period": numbers(self.period),
            "energy": numbers(self.energy),
            "multipliers": row(self.multipliers),
            "state": shapes(self.state),
            "residual": f"{np.max(self.residual):.1e}",
        }


class Lyapunov(Analysis):
    """The result of `lyapunov`. Under `vmap` or `sweep` every field gains the batch axes.

    Attributes:
        exponents: The mean rates of growth over the whole run, largest first. After a failure they
            are NaN, and so is `megno`.
        ts: The times of the `history`.
        history: The exponents of the run up to each of those times. They are zero at the start, and
            NaN at the times after a failure.
        megno: The mean exponential growth factor of nearby orbits, averaged over the run. It tends
            to 2 on a quasi-periodic orbit, and grows like λt/2 on a chaotic one.
        state: The state at the end of the run.
        error_estimate: Under `"space"`, roughly the error due to the grid, relative to the largest
            value of the state.
        ok: Whether the run reached its end.
        status: `"ok"` when printed, or the time, cause and remedy of the failure.
    """

    exponents: Float[Array, "*batch count"]
    ts: Float[Array, "*batch times"]
    history: Float[Array, "*batch times count"]
    megno: Float[Array, "*batch"]
    state: PyTree[Array]
    error_estimate: dict[str, Float[Array, "*batch"]]

    def _lines(self) -> dict[str, str]:
        return {
            "status": repr(self.status),
            "exponents": row(self.exponents),
            "megno": numbers(self.megno),
            "history": shapes(self.history),
        }

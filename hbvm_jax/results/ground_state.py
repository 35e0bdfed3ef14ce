"""The result of `ground_state`."""

import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .result import Result, numbers, shapes
from .status import Status


class GroundState(Result):
    """The result of `ground_state`. Under `vmap` or `sweep` every field gains the batch axes.

    Attributes:
        state: The minimiser, in the form that `solve` takes as `y0`. After a failure it is NaN, and
            so are the energy and the chemical potential. A minimum that is not stationary is kept.
        energy: H, as in `Solution.energy`.
        chemical_potential: μ for each field, such that ψ(t) = exp(−iμt)ψ. It is zero where the
            mass is zero or not given. With `total_mass` it is one number.
        ok: Whether a minimum was found, and is a stationary state.
        status: `"ok"` when printed, or the cause and remedy of the failure.
        residual: The L² norm of δH/δψ − μψ, or of the force, where the search ended.
        stats: The number of Newton `steps`, and of conjugate gradient `iterations`.
        error_estimate: Under `"space"`, roughly the error due to the grid, relative to the largest
            value of the state.
    """

    state: PyTree[Array]
    energy: Float[Array, "*batch"]
    chemical_potential: PyTree[Float[Array, "*batch"]]
    ok: Bool[Array, "*batch"]
    status: Status
    residual: Float[Array, "*batch"]
    stats: dict[str, Int[Array, "*batch"]]
    error_estimate: dict[str, Float[Array, "*batch"]]

    def _lines(self) -> dict[str, str]:
        return {
            "status": repr(self.status),
            "state": shapes(self.state),
            "energy": numbers(self.energy),
            "chemical potential": numbers(self.chemical_potential),
            "residual": f"{np.max(self.residual):.1e}",
            "stats": ", ".join(f"{np.sum(count)} {name}" for name, count in self.stats.items()),
        }

"""The notes that a solve leaves for the `sweep` that encloses it.

A sweep batches members of similar cost, and it takes over raising, warning and showing progress. It
cannot ask the solves directly, because it calls only the user's function; and if that is jitted,
JAX may reuse an earlier trace without running any Python. Only the traced program is sure to
arrive. So, while a sweep traces, a solve tags some of its values. `sweeps/survey.py` and
`sweeps/estimates.py` find those tags in the program.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ..results import GroundState, Solution
from ..results.accuracy import Accuracy
from ..results.status import Status
from ..tracing.tags import tagged
from ..tracing.transforms import concrete, replace, size_in_bytes
from .footprint import least_bytes
from .request import Request

#: True while a sweep traces its function. Both contexts are part of `jit`'s cache key.
tracing = jax.make_user_context(default_value=False)
#: True if the solves should ask that sweep, from time to time, whether it has been cancelled.
cancellable = jax.make_user_context(default_value=False)

#: The label of counts, error estimates and status codes, which a new release may change.
BOOKKEEPING = "bookkeeping"
#: The label of a zero, which the sweep replaces by its own number.
SWEEP_NUMBER = "sweep number"


class SolveCall(NamedTuple):
    """The label of the values that decide how many steps a solve takes."""

    state_bytes: int
    working_bytes: int
    throw: bool
    progress: bool
    #: The tolerance is 0 with fixed steps, and None if it is traced.
    tol: float | None


def declare(request: Request, throw: bool, progress: bool) -> Request:
    """Tag the time span, the step size or tolerance, and the longest step of `request`."""
    tol = concrete(request.setting) if request.labels.control == "tol" else 0.0
    call = SolveCall(
        size_in_bytes(request.state),
        least_bytes(request),
        bool(throw),
        bool(progress),
        None if tol is None else float(tol),
    )
    values = {"span": request.span, "setting": request.setting, "h_max": request.h_max}
    return replace(request, **tagged(values, call))


def sweep_number() -> Int[Array, ""] | None:
    """The number of the sweep that will run this program, if that sweep can be cancelled."""
    return tagged(jnp.int32(0), SWEEP_NUMBER) if cancellable.value else None


def report(solution: Solution, accuracy: Accuracy) -> Solution:
    """Tag the bookkeeping of `solution`, and each error by name. A failed run's errors are −1."""
    errors = [
        tagged(jnp.where(solution.ok, error, -1), name)
        for name, error in accuracy._asdict().items()
    ]
    # Differentiation drops whatever no result depends on. This is always true, but JAX cannot know.
    always = ~jnp.any(jnp.stack(errors) < -1)
    ys, events = jax.tree.map(
        lambda x: jnp.where(always, x, jnp.zeros_like(x)), (solution.ys, solution.events)
    )
    stats, estimate, code = tagged(
        (solution.stats, solution.error_estimate, solution.status.code), BOOKKEEPING
    )
    status = Status(code, solution.status.time)
    return replace(
        solution, ys=ys, events=events, stats=stats, error_estimate=estimate, status=status
    )


def report_ground_state(result: GroundState, accuracy: Accuracy) -> GroundState:
    """Tag `result` as `report` tags a solution. A ground state has only the error of its grid."""
    error = tagged(jnp.where(result.ok, accuracy.space, -1), "space")
    energy = jnp.where(error < -1, 0.0, result.energy)
    stats, estimate, residual, code = tagged(
        (result.stats, result.error_estimate, result.residual, result.status.code), BOOKKEEPING
    )
    fields = {"stats": stats, "error_estimate": estimate, "residual": residual}
    return replace(result, energy=energy, status=Status(code, result.status.time), **fields)


def report_analysis(result: Any) -> Any:
    """Tag the modes, the orbit or the exponents in `result` as `report` tags a solution."""
    kept = [name for name in ("stats", "error_estimate", "residual") if hasattr(result, name)]
    fields = {name: getattr(result, name) for name in kept}
    code = result.status.code
    if "error_estimate" in fields:
        error = tagged(jnp.where(result.ok, result.error_estimate["space"], -1), "space")
        code = jnp.where(error < -1, 0, code)
    fields, code = tagged((fields, code), BOOKKEEPING)
    return replace(result, status=Status(code, result.status.time), **fields)

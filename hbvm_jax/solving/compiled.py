"""A traced run: the whole solve as one compiled function, which every transformation can enter."""

import functools

import jax
from jaxtyping import Array, Int

from ..parallel import sharded
from ..results import Solution
from ..results.accuracy import Accuracy
from ..stepping.differentiation import integrate
from ..stepping.loops import Monitor
from . import footprint, meshes
from .endpoints import Origin, begin, finish
from .interruption import stop_if_cancelled
from .progress import ShowProgress
from .raising import raise_on_failure
from .refused_derivatives import warn_if_refused
from .request import Request


def solve_traced(
    request: Request,
    attempts: int | None,
    *,
    throw: bool = False,
    progress: bool = False,
    warns: bool = False,
    sweep_number: Int[Array, ""] | None = None,
) -> tuple[Solution, Accuracy]:
    """`attempts` is a bound on the attempted steps, if one is known."""
    return meshes.with_automatic_sharding(
        lambda request: _solve_traced(request, sweep_number, attempts, throw, progress, warns),
        request,
    )


@functools.partial(jax.jit, static_argnums=(2, 3, 4, 5))
def _solve_traced(
    request: Request,
    sweep_number: Int[Array, ""] | None,
    attempts: int | None,
    throw: bool,
    progress: bool,
    warns: bool,
) -> tuple[Solution, Accuracy]:
    def whole_run(request: Request) -> tuple[Solution, Accuracy]:
        integrator, start = begin(request)
        monitor: Monitor | None = ShowProgress() if progress else None
        if sweep_number is not None:
            monitor = stop_if_cancelled(sweep_number, start, attempts)
        run = integrate(integrator, start, monitor, attempts=attempts, warns=warns)
        if isinstance(monitor, ShowProgress):
            monitor(integrator, run.state, last=True)
        if throw:
            run = raise_on_failure(integrator, run)
            if request.records_events:
                warn_if_refused(integrator, run.state)
        return finish(request, integrator, Origin.of(start), run)

    return sharded(whole_run, request.decomposition)(footprint.checked_when_batched(request))

"""The warning of a coarse grid, which an eager call gives itself and a sweep gives for it."""

from typing import TypeVar

import jax.numpy as jnp

from ..results.accuracy import Accuracy, warn_if_poor
from ..results.result import Analysis
from ..solving import enclosing_sweep
from ..tracing.transforms import is_eager

Found = TypeVar("Found", bound=Analysis)


def reported(result: Found, subject: str) -> Found:
    if enclosing_sweep.tracing.value:
        return enclosing_sweep.report_analysis(result)
    if hasattr(result, "error_estimate") and is_eager(result):
        error = result.error_estimate["space"]
        warn_if_poor(Accuracy(jnp.zeros_like(error), error, jnp.zeros_like(error)), subject)
    return result

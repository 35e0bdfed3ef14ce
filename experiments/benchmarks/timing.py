"""Wall-clock times of calls that may return before their work is done."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

REPEATS = 5


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    began = time.perf_counter()
    result = jax.block_until_ready(function(*arguments))
    return result, time.perf_counter() - began


def interleaved(*functions: Callable[[], Any]) -> list[float]:
    """The best time of each, after a call to compile it."""
    times = [[timed(function)[1] for function in functions] for _ in range(REPEATS + 1)]
    return np.min(times[1:], axis=0).tolist()

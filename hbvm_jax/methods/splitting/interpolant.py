"""States within an adaptive step of projected splitting.

The scheme goes from each output time to the next, in substeps no longer than those that the step
has checked. Each output is then projected as the end of the step was.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ...systems.system import Modes, Scalar
from ..interpolant import Interpolant, Output
from ..step import Count, Interval, Memory
from .levels import target_after
from .projection import project
from .schemes import Scheme, Work
from .substeps import MOST_SUBSTEPS, equal_substeps


class _Reached(NamedTuple):
    #: The state of the scheme, which is not projected.
    state: Any
    elapsed: Scalar
    work: Work


class Marching(Interpolant[_Reached]):
    """The step from `y` to `end` had `count` substeps."""

    def __init__(
        self, scheme: Scheme, interval: Interval, count: Count, y: Modes, end: Modes, memory: Memory
    ) -> None:
        self._scheme, self._interval, self._y = scheme, interval, y
        self._substep = interval.length / count.astype(y.dtype)
        self._target = target_after(scheme.flows.system, interval, y, end, memory)[0]

    def start(self) -> _Reached:
        state, dtype = self._scheme.initial_state(self._interval, self._y), self._y.dtype
        return _Reached(state, jnp.zeros((), dtype), jnp.zeros(2, dtype))

    def at(self, cursor: _Reached, elapsed: Scalar) -> tuple[_Reached, Output]:
        scheme, (start, _, limits, *_) = self._scheme, self._interval
        gap = Interval(start + cursor.elapsed, elapsed - cursor.elapsed, limits)
        needed = jnp.ceil(jnp.nan_to_num(jax.lax.stop_gradient(gap.length / self._substep)))
        count = jnp.clip(needed, 1, MOST_SUBSTEPS).astype(jnp.int32)
        h = gap.length / count.astype(elapsed.dtype)
        state, work = equal_substeps(scheme, gap, h, count, cursor.state, MOST_SUBSTEPS)
        work += cursor.work
        target = self._target._replace(t=gap.time(1.0)).with_work(work)
        found = project(target, scheme.modes_of(state))
        output = Output(found.y, work[0] + found.work, jnp.isfinite(found.defect))
        return _Reached(state, elapsed, work), output

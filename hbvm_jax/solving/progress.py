"""Show the progress of a solve from inside compiled code, through a callback."""

import threading
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..results.accuracy import user_stacklevel
from ..results.status import Code
from ..runtime.progress import open_bar, show_fraction
from ..stepping.integrator import Integrator
from ..stepping.loop_state import LoopState
from ..stepping.loops import Monitor
from ..tracing.transforms import batch_max, has_cpu_device


class _CallbackBar:
    """A bar that compiled code drives. Its first update opens it, and its last closes it."""

    def __init__(self) -> None:
        self._bar: Any = None
        self._lock = threading.Lock()

    def update(self, fraction: Array, last: Array) -> None:
        with self._lock:
            if self._bar is None:
                self._bar = open_bar("solve")
            show_fraction(self._bar, float(fraction))
            if last:
                self._bar.close()
                self._bar = None


# A compiled program outlives the call that traced it, so all programs share one bar.
_bar = _CallbackBar()


class ShowProgress(Monitor):
    """Show the slowest member of the batch that is still running. Only the first device reports."""

    steps: int = eqx.field(static=True, default=32)
    in_backward_pass = False

    def __call__(self, integrator: Integrator, state: LoopState, *, last: bool = False) -> None:
        *span, t = jax.lax.stop_gradient((integrator.t0, integrator.targets.end, state.current.t))
        done = jnp.where(state.code == Code.OK, fraction_done(span, t), 1.0)
        slowest = -batch_max(-done)
        shards = jax.sharding.get_abstract_mesh().manual_axes
        is_first = jax.lax.axis_index(shards) == 0 if shards else True
        jax.lax.cond(is_first, lambda: jax.debug.callback(_bar.update, slowest, last), lambda: None)


def fraction_done(span: Any, t: Any) -> Any:
    t0, t1 = span
    return (t - t0) / (t1 - t0 + (t1 == t0))


def can_show_progress() -> bool:
    """Warn if there is no device for the callback."""
    if has_cpu_device():
        return True
    warnings.warn(
        "A compiled solve cannot show its progress without a CPU device. Add cpu to "
        "JAX_PLATFORMS, as in JAX_PLATFORMS=cuda,cpu.",
        stacklevel=user_stacklevel(),
    )
    return False

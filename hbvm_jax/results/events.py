"""The events that a run met."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ..tracing.transforms import is_traced


class Events(eqx.Module):
    """In the order in which the run met them, and padded to a length of `max_events`.

    Attributes:
        ts: Their times, and then NaN.
        ys: The states there, or the results of `observe`; and then NaN.
        which: The index of each among the `events` of the solve, and then −1.
        count: How many there were, stored or not.
        dropped: How many found no room. The first are kept, and the last if it ended the run.
    """

    ts: Float[Array, "*batch capacity"]
    ys: PyTree[Array]
    which: Int[Array, "*batch capacity"]
    count: Int[Array, "*batch"]

    @property
    def dropped(self) -> Int[Array, "*batch"]:
        return jnp.maximum(self.count - self.ts.shape[-1], 0)

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self.ts, jax.Array | np.ndarray):
            return "Events"
        stored = slice(np.max(self.count, initial=0))
        shown = {"count": self.count, "ts": self.ts[..., stored], "which": self.which[..., stored]}
        texts = (f"{k}={np.array2string(np.asarray(x), threshold=8)}" for k, x in shown.items())
        return f"Events({', '.join(texts)})"

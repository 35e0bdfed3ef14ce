"""Where a pass writes its results. The choice affects memory alone: XLA copies what it must."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .graph import Value
from .schedule import Part, Step, operands


class Buffers:
    """Of one program, as its passes are run."""

    def __init__(self, unread: list[Value]) -> None:
        self._unread = unread
        self._earlier: list[Value] = []
        self._zero: Any = np.int32(0)

    def spare(self, like: Value) -> Array | None:
        """An array that a loop carries and does not read, so that it has its memory anyway."""
        for value in self._unread:
            if (value.shape, value.dtype) == (like.shape, like.dtype):
                self._unread.remove(value)
                return value.array
        return None

    def follow(self, results: Sequence[Value]) -> None:
        """Note that the pass or the loop with these `results` comes before all later ones."""
        numbers = [x for x in results if jnp.issubdtype(x.dtype, jnp.inexact) and all(x.shape)]
        if numbers:
            self._earlier.append(min(numbers, key=lambda x: len(x.shape)))

    def zero(self) -> Value:
        """Known only once all that came before has ended.

        Without it XLA would fill every buffer at the start, and copy a source that another pass
        might still be reading.
        """
        flags = [jnp.isnan(x.array[(0,) * len(x.shape)]).astype(np.int32) for x in self._earlier]
        zero = functools.reduce(jnp.minimum, flags, self._zero)
        self._zero, self._earlier = jax.lax.optimization_barrier(zero), []
        return Value((), np.dtype(np.int32), array=self._zero)


def overwritten(
    steps: Sequence[Step], sources: list[Part], results: list[Part], spent: set[Value]
) -> dict[int, int]:
    """For each of the `results` that can take the place of a source, that source."""
    origins = {part: {i} if part[0] in spent else set() for i, part in enumerate(sources)}
    for operation, along in steps:
        used = set().union(*(origins.get(part, ()) for part in operands(operation, along)))
        origins |= {(x, None if along is None else along.output): used for x in operation.outputs}

    def kind(part: Part) -> Any:
        return part[0].shape, part[0].dtype, part[1]

    # Unless a result depends on the source, XLA cannot order the write after the read.
    choices = {
        j: sorted(i for i in origins[part] if kind(sources[i]) == kind(part))
        for j, part in enumerate(results)
        if part[1] is not None
    }
    reused: dict[int, int] = {}
    for j in sorted(choices, key=lambda j: len(choices[j])):
        if free := [i for i in choices[j] if i not in reused.values()]:
            reused[j] = free[0]
    return reused

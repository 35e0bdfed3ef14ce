"""The record of the events that a run has met so far, from which `Solution.events` is made."""

import warnings
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ...methods.step import Count, Flag
from ...results.accuracy import user_stacklevel
from ...results.events import Events
from ...systems.system import Modes, Scalar
from ...tracing.transforms import batch_max, padded
from ..step_state import EventState, StepState


class Points(NamedTuple):
    ts: Float[Array, " capacity"]
    ys: Float[Array, "capacity ..."]


class Log(NamedTuple):
    """The time, the state and the index of the event function, for each event.

    Only the first `EventState.passed` entries are valid. A step to an output time may have written
    into later ones.
    """

    points: Points
    which: Int[Array, " capacity"]
    #: The start of the step in which each event lies, or the event itself if it has ended a step.
    #: Only a differentiated run records this.
    origins: Points | None = None

    @classmethod
    def empty(cls, start: StepState, capacity: int) -> "Log":
        # Unused entries also pass through the user's functions, so they need a valid state.
        t, y = jax.lax.stop_gradient((start.t, start.y))
        points = Points(jnp.full(capacity, t), jnp.broadcast_to(y, (capacity, *y.shape)))
        return cls(points, jnp.zeros(capacity, jnp.int32))

    def with_event(self, index: Count, t: Scalar, y: Modes, which: Count, active: Flag) -> "Log":
        index = jnp.where(active, index, len(self.which))
        points, which = jax.tree.map(
            lambda old, new: old.at[index].set(new, mode="drop"), self[:2], (Points(t, y), which)
        )
        return Log(points, which, self.origins)

    def ending_at(self, end: StepState) -> tuple["Log", Count]:
        """The log with the terminal event, if there is one, and the number of all events."""
        state = cast(EventState, end.events)
        last = jnp.minimum(state.passed, len(self.which) - 1)
        is_missing = state.stopped & (state.terminal >= 0)
        log = self.with_event(last, end.t, end.y, state.terminal, is_missing)
        return log, state.passed + is_missing.astype(state.passed.dtype)

    def with_origin(self, first: Count, stop: Count, start: Points) -> "Log":
        """Record that the events from index `first` up to `stop` have the origin `start`."""
        if self.origins is None:
            return self
        indices = jnp.arange(len(self.which), dtype=first.dtype)
        new = (first <= indices) & (indices < stop)

        def marked(old: Points) -> Points:
            ys = jnp.where(new.reshape(-1, *[1] * start.ys.ndim), start.ys[None], old.ys)
            return Points(jnp.where(new, start.ts, old.ts), ys)

        origins = jax.lax.cond(batch_max(stop > first), marked, lambda old: old, self.origins)
        return self._replace(origins=origins)


def collect(log: Log, end: StepState, observe: Callable[[Scalar, Modes], PyTree]) -> Events:
    """Add the terminal event to the log, and sort it. `observe` gives what is saved of a state."""
    ((ts, ys), which, _), count = log.ending_at(end)
    valid = jnp.arange(len(which), dtype=count.dtype) < count
    # The dense output of a step may have given two close events in the wrong order.
    order = jnp.argsort(jnp.where(valid, jnp.sign(end.h) * ts, jnp.inf))
    ts, ys = jax.tree.map(
        lambda saved: padded(valid, saved[order]), (ts, jax.vmap(observe)(ts, ys))
    )
    return Events(ts, ys, jnp.where(valid, which[order], -1), count)


def warn_if_dropped(results: PyTree, subject: str = "The run") -> None:
    for events in jax.tree.leaves(results, is_leaf=lambda x: isinstance(x, Events)):
        if not isinstance(events, Events):
            continue
        count, room = np.max(events.count), events.ts.shape[-1]
        if count > room:
            warnings.warn(
                f"{subject} met {count} events, but has room for only {room}. To store them all, "
                f"pass max_events={count} or more.",
                stacklevel=user_stacklevel(),
            )

"""The public class `Event`, and the staging of event functions and surface functions."""

from collections.abc import Callable, Sequence
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ...systems.system import Scalar, System
from ...tracing import arguments
from ...tracing.staging import Staged, stage
from ...tracing.transforms import real_dtype, replace, size_in_bytes
from .walls import gaps, walls_of

# The default `max_events` limits the memory of the log, because a batch copies it in every step.
_LOG_BYTES, _FEWEST_EVENTS, _MOST_EVENTS = 2**20, 16, 1024
_NEVER = np.iinfo(np.int32).max


class Event(eqx.Module):
    """A time at which `function(t, state)` changes sign, or reaches zero.

    Each arrival at zero is one event, whether the function then crosses zero, turns back, or stays
    there. If the function is zero at the start of a run, that zero does not count as an event.

    Args:
        function: A pure JAX function of `(t, state)` that returns one real number.
        direction: If it is positive, a zero counts only if the function rises to it as the run
            proceeds. If it is negative, the function must fall. By default both count.
        terminal: Whether the first zero that counts ends the run; or a number n, to end it at the
            nth. Such a run is still `ok`.
        reset: A function of `(t, state)` that returns the state from which the run goes on after
            the event. The change in the energy counts as work.
    """

    function: Any
    direction: int = eqx.field(static=True)
    terminal: int = eqx.field(static=True)
    reset: Any = None

    def __init__(
        self,
        function: Callable[..., Any],
        direction: float = 0,
        terminal: int = False,
        reset: Callable[..., Any] | None = None,
    ) -> None:
        if not callable(function):
            raise TypeError(f"An Event needs a function of (t, state); got {function!r}.")
        if not isinstance(direction, int | float | np.number) or np.isnan(direction):
            raise TypeError(f"direction must be 1, -1 or 0, as a Python number; got {direction!r}.")
        if not isinstance(terminal, int | np.integer | np.bool_) or terminal < 0:
            raise TypeError(
                "terminal must be True or False, or the number of the zero at which to stop, as a "
                f"Python integer; got {terminal!r}."
            )
        if reset is not None and not (callable(reset) and arguments.accepts(reset, 2)):
            raise TypeError(f"reset must be a function of (t, state); got {reset!r}.")
        self.function = arguments.as_pytree("function", function)
        self.direction = int(np.sign(direction))
        self.terminal = int(terminal) if terminal > 1 else bool(terminal)
        self.reset = None if reset is None else arguments.as_pytree("reset", reset)


class StagedEvents(eqx.Module):
    #: A function of (t, state) that returns one number for each event, and then for each wall.
    function: Staged
    #: These have one entry for each of the user's events.
    resets: tuple[Staged | None, ...]
    directions: tuple[int, ...] = eqx.field(static=True)
    terminal: tuple[int, ...] = eqx.field(static=True)
    walls: int = eqx.field(static=True)
    capacity: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return len(self.directions) + self.walls

    @property
    def is_wall(self) -> Bool[np.ndarray, " functions"]:
        return np.arange(self.size) >= len(self.directions)

    @property
    def all_directions(self) -> Int[np.ndarray, " functions"]:
        return np.array([*self.directions, *[-1] * self.walls])

    @property
    def limits(self) -> Int[np.ndarray, " functions"]:
        """The count of each function at which the run ends."""
        counts = [min(n or _NEVER, _NEVER) for n in self.terminal] + [_NEVER] * self.walls
        return np.array(counts, np.int32)

    @property
    def changes_state(self) -> Bool[np.ndarray, " functions"]:
        return np.array([reset is not None for reset in self.resets] + [True] * self.walls)

    @property
    def ends_step(self) -> Bool[np.ndarray, " functions"]:
        return self.changes_state | (self.limits < _NEVER)

    @property
    def has_impacts(self) -> bool:
        """Whether the run may go on from an event that ends a step."""
        return bool(self.changes_state.any()) or any(n > 1 for n in self.terminal)


def stage_events(
    events: Any, max_events: int | None, system: System, state: PyTree[Array]
) -> StagedEvents | None:
    """Stage the user's `events`, together with the walls of the staged `system`."""
    if max_events is not None:
        max_events = arguments.integer("max_events", max_events, 1)
    given = [] if events is None else events if isinstance(events, list | tuple) else [events]
    if not given and walls_of(system) is None:
        return None
    events = [_as_event(event) for event in given]
    functions = [event.function for event in events]
    own = stage_surfaces("events", functions, state, single=True) if events else None

    def with_walls(t: Scalar, state: PyTree) -> Float[Array, " functions"]:
        parts = [] if own is None else [own(t, state)]
        return jnp.concatenate([*parts, gaps(system, t, system.pack(state))])

    is_own = own is not None and walls_of(system) is None
    function = cast(Staged, own) if is_own else stage(with_walls, arguments.shaped(), state)
    staged = StagedEvents(
        function,
        tuple(None if x.reset is None else _stage_reset(x.reset, state) for x in events),
        tuple(event.direction for event in events),
        tuple(event.terminal for event in events),
        walls=function.program.outputs.size - len(events),
        capacity=1,
    )
    return replace(staged, capacity=(events and max_events) or _default_capacity(staged, state))


def _default_capacity(events: StagedEvents, state: PyTree[Array]) -> int:
    fitting = max(_LOG_BYTES // size_in_bytes(state), _FEWEST_EVENTS)
    if not all(events.terminal):
        return min(fitting, _MOST_EVENTS)
    return min(max(sum(events.terminal), 1), fitting) if events.has_impacts else 1


def _stage_reset(reset: Callable[..., Any], state: PyTree[Array]) -> Staged:
    parts = jax.tree.leaves(state)
    structure: Any = jax.tree.structure(state)

    def checked(t: Scalar, state: PyTree) -> PyTree:
        new = reset(t, state)
        try:
            given = tuple(new) if isinstance(new, list) and isinstance(state, tuple) else new
            values = list(map(jnp.asarray, structure.flatten_up_to(given)))
            pairs = list(zip(values, parts, strict=True))
            if all(jnp.iscomplexobj(old) or not jnp.iscomplexobj(x) for x, old in pairs):
                return structure.unflatten(
                    jnp.broadcast_to(x, old.shape).astype(old.dtype) for x, old in pairs
                )
        except (TypeError, ValueError):
            pass
        found, wanted = (jax.tree.map(_described, x) for x in (new, state))
        raise ValueError(
            f"reset must return a whole state like the one it is given, {wanted}; got {found}."
        )

    return arguments.stage_function("reset", checked, arguments.shaped(), state)


def _described(leaf: Any) -> str:
    return (
        f"{jnp.result_type(leaf)}{list(np.shape(leaf))}" if eqx.is_array_like(leaf) else repr(leaf)
    )


def stage_surfaces(
    name: str, functions: Sequence[Callable[..., Any]], state: PyTree[Array], *, single: bool
) -> Staged:
    """Stage one function of (t, state) that concatenates the results of all the `functions`.

    If `single` is set, each of them must return exactly one number.
    """

    def checked(function: Callable[..., Any], t: Scalar, state: PyTree) -> Float[Array, " some"]:
        if not arguments.accepts(function, 2):
            raise TypeError(f"Each function in {name} must take two arguments, (t, state).")
        value = function(t, state)
        if not eqx.is_array_like(value) or jnp.result_type(value).kind in "bc":
            raise TypeError(
                f"Each function in {name} must return a real number that changes sign, such as "
                f"q - 1 in place of q > 1; got {jax.tree.map(jnp.result_type, value)}."
            )
        if np.size(value) != 1 and (single or np.size(value) == 0):
            raise ValueError(
                f"Each function in {name} must return one number, not shape {np.shape(value)}: "
                "give a separate function for each entry, or return the smallest entry."
            )
        return jnp.asarray(value, real_dtype()).ravel()

    def joined(t: Scalar, state: PyTree) -> Float[Array, " functions"]:
        return jnp.concatenate([checked(function, t, state) for function in functions])

    return arguments.stage_function(f"A function in {name}", joined, arguments.shaped(), state)


def _as_event(event: Any) -> Event:
    if isinstance(event, Event):
        return event
    if not callable(event):
        raise TypeError(f"events must be an Event or a list of them; got {event!r}.")
    # SciPy's events are functions with these attributes.
    return Event(event, getattr(event, "direction", 0), getattr(event, "terminal", False))

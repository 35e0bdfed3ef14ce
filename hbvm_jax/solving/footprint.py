"""Estimate the memory that a solve needs on each device, and refuse a solve that cannot fit."""

from ..runtime import memory
from ..tracing.transforms import is_eager, real_dtype, replace, size_in_bytes
from .request import Request
from .slices import compiled_bytes

# The window of an eager run takes these bytes. It has more if that would leave fewer than these
# rows, up to the last limit, because a step that spans two windows is taken twice.
_WINDOW_BYTES, _FEWEST_ROWS, _MOST_WINDOW_BYTES = 2**22, 32, 2**26
_MOST_ROWS = 4096
# If the lower bound fits in memory this many times over, XLA is not asked for the exact figure.
_SAFETY_FACTOR = 16


def states_in_window(request: Request, *, is_stored: bool) -> int | None:
    """How many saved states the compiled loop holds, if not all of them."""
    is_whole = request.decomposition.mesh is None
    if not (is_stored or (request.has_times and is_whole and is_eager(request))):
        return None
    if not request.has_times:
        return len(request.ts)
    row = _bytes_per_output_time(request)
    fewest = min(_FEWEST_ROWS, _MOST_WINDOW_BYTES // row) if request.interpolates else 1
    return min(max(_WINDOW_BYTES // row, fewest, 1), _MOST_ROWS)


def least_bytes(request: Request) -> int:
    """A lower bound on the working memory."""
    position = size_in_bytes(request.state) // (1 + request.system.separable)
    unknowns = request.method.traits(request.system).unknowns
    return memory.least_working_bytes(position, unknowns) // request.decomposition.shards


def saved_bytes(request: Request, window: int | None) -> int:
    """The saved states and events count twice, because the result is a copy of them."""
    return (
        2 * (_state_bytes(request, window) + _event_bytes(request)) // request.decomposition.shards
    )


def require_room(request: Request, window: int | None, *, is_stored: bool) -> None:
    in_memory = window if is_stored else None
    decomposition, saved = request.decomposition, saved_bytes(request, in_memory)
    available = memory.memory_for(decomposition, request)
    what, remedy = _largest_saving(request, in_memory)
    memory.require_memory(what, saved, available, remedy)
    if saved + (most := _SAFETY_FACTOR * least_bytes(request)) > available:
        # Only XLA knows the exact figure. A run this large takes far longer than compiling it.
        beside = (saved if window != in_memory else saved // 2) + size_in_bytes(
            request.state
        ) // decomposition.shards
        needed = compiled_bytes(request, window) + beside
        if saved > most:
            memory.require_memory(what, needed, available, remedy)
        memory.require_working_memory(decomposition, needed, available)


def checked_when_batched(request: Request) -> Request:
    """The same request, which refuses a `vmap` whose share on one device cannot fit there."""
    needed = saved_bytes(request, None) + least_bytes(request)
    zero = memory.checked_zero(needed, request.decomposition.shards, request)
    return replace(request, setting=request.setting + zero)


def _largest_saving(request: Request, window: int | None) -> tuple[str, str]:
    """Name the saved states or the events, whichever take more memory, and say how to save less."""
    if request.events is not None and _event_bytes(request) > _state_bytes(request, window):
        return (
            f"Room for {request.events.capacity:,} events",
            "Lower `max_events`: each event stores a state, and those beyond it are still counted.",
        )
    return (
        f"Saving {len(request.ts):,} times",
        "Save less, with `observe` or fewer times in `t_eval`, or write the states to a `store`.",
    )


def _state_bytes(request: Request, window: int | None) -> int:
    return (window or len(request.ts)) * _bytes_per_output_time(request)


def _event_bytes(request: Request) -> int:
    each = size_in_bytes(request.state) + real_dtype().itemsize
    return 0 if request.events is None else request.events.capacity * each


def _bytes_per_output_time(request: Request) -> int:
    return size_in_bytes(request.row) + 3 * real_dtype().itemsize

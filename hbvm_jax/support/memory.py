"""Refuse work whose results cannot fit, before any of it is done."""

import math
from pathlib import Path

import jax
import psutil
from jax.custom_batching import custom_vmap
from jaxtyping import Array, PyTree

# A container or a cluster job is killed at its own limit, far below the machine's memory.
_GROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def size_in_bytes(tree: PyTree) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def host_memory() -> int:
    limits = [psutil.virtual_memory().total]
    for path in map(Path, _GROUP_LIMITS):
        if path.is_file() and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)


def device_memory() -> int:
    statistics = jax.local_devices()[0].memory_stats() or {}
    return statistics.get("bytes_limit") or host_memory()


def require_memory(what: str, needed: int, available: int) -> None:
    if needed > available:
        raise MemoryError(
            f"{what} needs {needed / 1e9:,.1f} GB, and there is {available / 1e9:,.1f} GB. "
            "Save less, with `observe` or fewer times in `t_eval`, and run batches through "
            "`sweep` with a smaller `batch_size`."
        )


def require_memory_when_batched(needed: int, inputs: PyTree[Array], members: int = 1) -> None:
    """Repeat the check for `members` times as much in each `vmap` that batches `inputs`."""

    @custom_vmap
    def probe(inputs: PyTree[Array]) -> tuple[()]:
        return ()

    @probe.def_vmap
    def _(size: int, batched: PyTree[bool], inputs: PyTree[Array]) -> tuple[tuple[()], tuple[()]]:
        total = members * size
        require_memory(f"A batch of {total:,} runs", total * needed, device_memory())
        require_memory_when_batched(needed, inputs, total)
        return (), ()

    probe(jax.lax.stop_gradient(inputs))

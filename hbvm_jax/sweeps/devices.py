"""Run batches on the cores of one device, on several devices, or on several machines."""

import functools
import os
import queue
import threading
import time
from collections.abc import Callable, Generator, Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from ..support.staging import Staged
from .members import Members
from .schedule import Batch

Leaves = list[np.ndarray]

# How long an interrupted sweep waits for its running batches.
_SECONDS_TO_FINISH = 1.0


def choose_devices(devices: Sequence[Any] | None) -> list[Any]:
    if devices is None:
        return jax.devices()
    chosen: list[Any] = list(devices) if np.iterable(devices) else [devices]
    if not chosen or not all(isinstance(device, jax.Device) for device in chosen):
        raise TypeError(f"devices must be a list taken from jax.devices(); got {devices!r}.")
    return chosen


def spans_processes(devices: list[Any]) -> bool:
    return len({device.process_index for device in devices}) > 1


def count_workers(devices: list[Any]) -> int:
    """One batch a core on a lone CPU device: XLA runs a loop of small operations on one thread."""
    if len(devices) > 1 or devices[0].platform != "cpu":
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.partial(jax.jit, static_argnums=(2, 3))
def evaluate(function: Staged, arguments: list[Array], width: int, mesh: Mesh) -> list[Array]:
    """The leaves of `function` for `width` members on each device of `mesh`."""

    def local(function: Staged, arguments: list[Array]) -> list[Array]:
        if width == 1:
            # Batched loops select their whole state at every turn; one member need not pay that.
            return [leaf[None] for leaf in jax.tree.leaves(function(*(a[0] for a in arguments)))]
        return jax.tree.leaves(jax.vmap(function, axis_size=width)(*arguments))

    if mesh.size == 1:
        return local(function, arguments)
    # Automatic sharding would put collectives in the loops, to keep the devices in step.
    split = PartitionSpec("members")
    sharded = jax.shard_map(
        local, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False
    )
    return sharded(function, arguments)


class Runner:
    def __init__(self, members: Members, devices: list[Any]) -> None:
        self._members, self._devices = members, devices
        self._mesh = Mesh(np.array(devices), ("members",))
        self._programs: dict[tuple[int, int], Callable[[list[Array]], list[Array]]] = {}

    def run(
        self, batches: list[Batch], keep: Callable[[Batch, Leaves], None]
    ) -> Generator[Batch, None, None]:
        """Pass each batch's results to `keep`, and yield the batch. Waiting is interruptible."""
        for batch in batches:
            self._compile(batch)
        waiting: queue.SimpleQueue[Batch] = queue.SimpleQueue()
        finished: queue.SimpleQueue[Batch | BaseException] = queue.SimpleQueue()
        for batch in batches:
            waiting.put(batch)
        stop, x64 = threading.Event(), bool(jax.config.jax_enable_x64)

        def work() -> None:
            try:
                # JAX's settings can be local to a thread.
                with jax.enable_x64(x64):
                    while not stop.is_set():
                        batch = waiting.get_nowait()
                        keep(batch, self.compute(batch))
                        finished.put(batch)
            except queue.Empty:
                pass
            except BaseException as error:
                finished.put(error)

        count = min(count_workers(self._devices), len(batches))
        threads = [threading.Thread(target=work, daemon=True) for _ in range(count)]
        for thread in threads:
            thread.start()
        try:
            for _ in batches:
                if isinstance(result := finished.get(), BaseException):
                    raise result
                yield result
        finally:
            stop.set()
            # A thread that returns from XLA while Python exits aborts the process.
            deadline = time.monotonic() + _SECONDS_TO_FINISH
            for thread in threads:
                thread.join(max(deadline - time.monotonic(), 0))

    def compute(self, batch: Batch) -> Leaves:
        leaves = self._compile(batch)(self._arguments(batch))
        if spans_processes(self._devices):
            leaves = multihost_utils.process_allgather(leaves, tiled=True)
        return [np.asarray(leaf)[: len(batch.members)] for leaf in leaves]

    def _compile(self, batch: Batch) -> Callable[[list[Array]], list[Array]]:
        key = id(batch.function), batch.width
        if key not in self._programs:
            function = jax.tree.map(lambda x: self._place(x, PartitionSpec()), batch.function)
            lowered = evaluate.lower(function, self._arguments(batch), batch.width, self._mesh)
            self._programs[key] = functools.partial(lowered.compile(), function)
        return self._programs[key]

    def _arguments(self, batch: Batch) -> list[Array]:
        padded = np.resize(batch.members, batch.width * len(self._devices))
        return [self._place(x, PartitionSpec("members")) for x in self._members.arguments(padded)]

    def _place(self, value: Any, spec: PartitionSpec) -> Array:
        if len(self._devices) == 1:
            return jax.device_put(value, self._devices[0])
        sharding = NamedSharding(self._mesh, spec)
        return jax.make_array_from_callback(np.shape(value), sharding, lambda index: value[index])

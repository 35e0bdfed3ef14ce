import contextlib
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import PyTree

from ..stepping.enclosing_sweep import find_solves
from ..stepping.progress import open_bar
from ..support import arguments, memory
from ..support.transforms import is_eager
from .devices import Leaves, Runner, choose_devices, count_workers, spans_processes
from .members import Indices, Members, trace_members
from .result import Sweep
from .schedule import Batch, schedule
from .store import Store


def sweep(
    function: Callable[..., PyTree],
    axes: Mapping[str, Any],
    *,
    batch_size: int | None = None,
    devices: Sequence[Any] | None = None,
    store: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> Sweep:
    """Call `function` with keyword arguments over the product of `axes`.

    Members that take about the same number of steps are batched together. A member that fails
    never stops the others: inside a sweep `solve` does not raise, and `Sweep.ok` tells.

    Args:
        function: A pure JAX function that returns arrays, solutions, or a pytree of them.
        axes: The values of each argument, by name. Numbers share one compiled program. Other
            values, such as methods, and integers that set a size, compile one each.
        batch_size: The most members to run together on one device or core. By default, what
            suits the backend.
        devices: Where to run. By default, every device of every process.
        store: A folder that keeps each finished batch, so that a rerun computes only the rest.
        progress: Whether to show a bar.
    """
    if batch_size is not None:
        batch_size = arguments.integer("batch_size", batch_size, 1)
    devices = choose_devices(devices)
    members = trace_members(function, axes)
    if not is_eager(([variant.function for variant in members.variants], members.axes)):
        if store is not None:
            raise ValueError("A sweep under jit, vmap or grad cannot use a store: leave it out.")
        return _assemble(members, _map_traced(members, batch_size))

    needed = len(members) * memory.size_in_bytes(members.outputs)
    memory.require_memory(f"Keeping {len(members):,} members", needed, memory.host_memory())
    solves = [find_solves(v.function.program, len(members.traced)) for v in members.variants]
    calls = [call for found in solves for call in found.calls]
    results, runner = _Results(members), Runner(members, devices)
    if store is not None:
        results.attach(Store(store, members, calls), runner, spans_processes(devices))

    workers = count_workers(devices)
    batches = []
    for variant, found in zip(members.variants, solves, strict=True):
        new = schedule(members, variant, found, results.missing, batch_size, devices, workers)
        needed = sum(batch.width for batch in new[:workers]) * 2 * found.peak_bytes
        memory.require_memory("A batch", needed, memory.device_memory())
        batches += new

    with contextlib.ExitStack() as stack:
        bar = None
        if jax.process_index() == 0 and (progress or any(call.progress for call in calls)):
            bar = stack.enter_context(open_bar("sweep", len(members), (~results.missing).sum()))
        for batch in stack.enter_context(contextlib.closing(runner.run(batches, results.keep))):
            if bar is not None:
                bar.update(len(batch.members))

    result = _assemble(members, results.leaves)
    if results.unsaved:
        warnings.warn(
            f"{len(results.unsaved)} batches could not be written to {store}: "
            f"{results.unsaved[0]}. The result is whole, but a rerun will compute them again.",
            stacklevel=2,
        )
    if any(call.throw for call in calls) and not result.ok.all():
        warnings.warn(
            f"{(~result.ok).sum()} of {len(members)} members failed; `ok` tells which, and a "
            "returned Solution's `status` why. Pass throw=False to solve to silence this.",
            stacklevel=2,
        )
    return result


class _Results:
    """The outputs so far, in memory and in the store."""

    def __init__(self, members: Members) -> None:
        self._members = members
        self._store: Store | None = None
        shapes = jax.tree.leaves(members.outputs)
        self.leaves = [np.empty((len(members), *leaf.shape), leaf.dtype) for leaf in shapes]
        self.missing = np.ones(len(members), bool)
        self.unsaved: list[OSError] = []

    def attach(self, store: Store, runner: Runner, distributed: bool) -> None:
        """Take what `store` has, and write to it from now on; one process writes for all."""
        if not distributed or jax.process_index() == 0:
            store.create_if_new()
            self._store = store
        if distributed:
            multihost_utils.sync_global_devices("hbvm_jax store")

        def compute(indices: Indices) -> Leaves:
            (variant,) = (v for v in self._members.variants if indices[0] in v.members)
            return runner.compute(Batch(variant.function, indices, 1))

        store.check(compute)
        for indices, leaves in store.batches():
            self._fill(indices, leaves)
        if distributed:
            multihost_utils.assert_equal(self.missing, "Every process must see the same store.")

    def keep(self, batch: Batch, leaves: Leaves) -> None:
        self._fill(batch.members, leaves)
        if self._store is not None:
            try:
                self._store.write(batch.members, leaves)
            except OSError as error:
                self.unsaved.append(error)

    def _fill(self, indices: Indices, leaves: Leaves) -> None:
        for whole, part in zip(self.leaves, leaves, strict=True):
            whole[indices] = part
        self.missing[indices] = False


def _map_traced(members: Members, batch_size: int | None) -> list[Any]:
    """The sweep as plain JAX, for use under a transformation."""
    parts = [
        jax.lax.map(
            lambda row, function=variant.function: jax.tree.leaves(function(*row[1:])),
            [variant.members, *members.arguments(variant.members)],
            batch_size=batch_size,
        )
        for variant in members.variants
    ]
    order = np.argsort(np.concatenate([variant.members for variant in members.variants]))
    return [jnp.concatenate(leaves)[order] for leaves in zip(*parts, strict=True)]


def _assemble(members: Members, leaves: list[Any]) -> Sweep:
    shaped = [leaf.reshape(*members.shape, *leaf.shape[1:]) for leaf in leaves]
    return Sweep(jax.tree.unflatten(jax.tree.structure(members.outputs), shaped), members.axes)

"""Run one pass: each device takes its slab, and goes through that a tile at a time."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .buffers import Buffers, overwritten
from .dimensions import Index
from .graph import Value
from .layout import Layout, partition
from .schedule import Part, Pass, Step, expand, operands

#: (the parts of the sources, their length) ↦ those of the results; partial ones have a first axis.
Kernel = Callable[[list[Any], int], list[Array]]
Results = dict[int, Array]


def whole(value: Value, layout: Layout) -> Any:
    steps, sources = expand([(value, None)], whole=True)
    array = _evaluate(steps, {part: part[0].array for part in sources}, 0)[value, None]
    return layout.constrained(array) if steps else array


def run_pass(plan: Pass, layout: Layout, buffers: Buffers) -> None:
    """Give each value that it keeps its array."""
    kept = [
        (value, along.output)
        for operation, along in plan.members.items()
        if not plan.kept.isdisjoint(operation.outputs)
        for value in operation.outputs
    ]
    cheap, sources = expand(part for step in plan.members.items() for part in operands(*step))
    steps = sorted([*cheap, *plan.members.items()], key=lambda step: step[0].number)
    sources = [part for part in sources if not plan.makes(*part)]
    # Literals stay so, and XLA can turn u**2.0 into a product.
    literals = {x: x[0].array for x in sources if x[1] is None and _is_literal(x[0])}
    sources = [part for part in sources if part not in literals]

    def kernel(arrays: list[Any], length: int) -> list[Array]:
        known = _evaluate(steps, literals | dict(zip(sources, arrays, strict=True)), length)
        return [known[part] if part[1] is not None else known[part][None] for part in kept]

    length = -(-plan.length // layout.slabs)
    planes = layout.planes(length, plan.length)
    if planes < length:
        sources += [(buffers.zero(), None)]

    def on_slab(*arrays: Any) -> list[Array]:
        if planes == length:
            return kernel(list(arrays), length)
        reused = overwritten(steps, sources, kept, plan.spent)

        def buffer(j: int, value: Value, index: int) -> Array:
            if j in reused:
                return arrays[reused[j]]
            spare = buffers.spare(value) if layout.mesh is None else None
            shape = *value.shape[:index], length, *value.shape[index + 1 :]
            return jnp.full(shape, arrays[-1], value.dtype) if spare is None else spare

        written = {j: buffer(j, x, index) for j, (x, index) in enumerate(kept) if index is not None}
        indices = [index for _, index in sources], [index for _, index in kept]
        return _in_tiles(kernel, arrays, written, *indices, reused, length, planes)

    arrays = [whole(value, layout) for value, _ in sources]
    if layout.mesh is None:
        results = on_slab(*arrays)
    else:
        results = _on_devices(on_slab, arrays, sources, kept, plan, layout)
    for (value, _), result in zip(kept, results, strict=True):
        value.array = result
    for operation, along in plan.members.items():
        if along.output is None and not plan.kept.isdisjoint(operation.outputs):
            undivided = [
                whole(x, layout) for x, index in operands(operation, along) if index is None
            ]
            totals = operation.combined([x.array for x in operation.outputs], undivided)
            for value, total in zip(operation.outputs, totals, strict=True):
                value.array = total
    buffers.follow([value for value, _ in kept])


def _is_literal(value: Value) -> bool:
    return value.maker is None and not isinstance(value.array, jax.Array)


def _evaluate(steps: Sequence[Step], known: dict[Part, Any], length: int) -> dict[Part, Any]:
    for operation, along in steps:
        results = operation.apply([known[x] for x in operands(operation, along)], along, length)
        index = None if along is None else along.output
        known.update({(x, index): y for x, y in zip(operation.outputs, results, strict=True)})
    return known


def _in_tiles(
    kernel: Kernel,
    arrays: Sequence[Any],
    written: dict[int, Array],
    indices: list[Index],
    places: list[Any],
    reused: dict[int, int],
    length: int,
    planes: int,
) -> list[Array]:
    """Result j is `written` along `places`[j] of a buffer, which may be a `reused` source."""

    def tile(written: Results, start: Array, size: int) -> tuple[Results, Results]:
        sources = [*arrays]
        for j, i in reused.items():
            sources[i] = written[j]
        parts = [_slice(x, start, size, i) for x, i in zip(sources, indices, strict=True)]
        results = dict(enumerate(map(jax.lax.optimization_barrier, kernel(parts, size))))
        return {
            j: _updated(x, results.pop(j), start, places[j]) for j, x in written.items()
        }, results

    def next_tile(carry: tuple[Results, Array], _: None) -> tuple[tuple[Results, Array], Results]:
        written, partials = tile(*carry, planes)
        return (written, carry[1] + planes), {j: rows[0] for j, rows in partials.items()}

    count, rest = divmod(length, planes)
    (written, start), partials = jax.lax.scan(next_tile, (written, arrays[-1]), length=count)
    if rest:
        written, last = tile(written, start, rest)
        partials = {j: jnp.concatenate([rows, last[j]]) for j, rows in partials.items()}
    return [(written | partials)[j] for j in range(len(places))]


def _updated(array: Array, part: Array, start: Any, index: int) -> Array:
    return jax.lax.dynamic_update_slice_in_dim(
        array, part, start, index, allow_negative_indices=False
    )


def _slice(array: Any, start: Any, size: int, index: Index) -> Array:
    if index is None:
        return array
    part = jax.lax.dynamic_slice_in_dim(array, start, size, index, allow_negative_indices=False)
    # A kernel fused with this would not be vectorised, and could read after a write.
    return jax.lax.optimization_barrier(part)


def _on_devices(
    on_slab: Callable[..., list[Array]],
    arrays: list[Any],
    sources: list[Part],
    kept: list[Part],
    plan: Pass,
    layout: Layout,
) -> list[Array]:
    """An array that was divided along the other axis is transposed by an all-to-all."""
    missing = -plan.length % layout.slabs

    def resized(array: Array, part: Part, change: int) -> Array:
        (value, index), axes = part, part[0].axes
        if index is None or not change:
            return array

        def across(array: Array) -> Array:
            if axes is None or (other := axes[1 - plan.axis]) in (None, index):
                return array
            return layout.divided(array, other)

        widths = [(0, change * (i == index), 0) for i in range(len(value.shape))]
        return across(jax.lax.pad(across(array), np.zeros((), array.dtype), widths))

    results = jax.shard_map(
        on_slab,
        mesh=layout.mesh,
        in_specs=tuple(partition(index) for _, index in sources),
        out_specs=[partition(0 if index is None else index) for _, index in kept],
        check_vma=False,
    )(*(resized(x, part, missing) for x, part in zip(arrays, sources, strict=True)))
    return [resized(x, part, -missing) for x, part in zip(results, kept, strict=True)]

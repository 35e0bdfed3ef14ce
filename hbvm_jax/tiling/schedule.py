"""The passes over the grid that a graph needs, and the values that they must leave in memory.

Each operation joins the earliest pass that can have its operands: one that makes them along the
same dimension, or else one after that.
"""

import collections
import dataclasses
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from .dimensions import Dimension, Index
from .graph import Operation, Role, Value
from .layout import Layout

#: A value, and the dimension along which a part of it is needed; None for all of it.
Part = tuple[Value, Index]
Step = tuple[Operation, Dimension | None]


@dataclasses.dataclass(eq=False)
class Pass:
    level: int
    #: 0 for x, or 1 for y; and the length of that axis.
    axis: int
    length: int
    members: dict[Operation, Dimension] = dataclasses.field(default_factory=dict)
    #: The results that are needed outside it.
    kept: set[Value] = dataclasses.field(default_factory=set)
    #: The values that nothing needs after it.
    spent: set[Value] = dataclasses.field(default_factory=set)

    def makes(self, value: Value, index: Index) -> bool:
        along = self.members.get(value.maker) if value.maker else None
        return along is not None and index is not None and along.output == index


class Expansion(NamedTuple):
    #: The cheap operations, in order.
    steps: list[Step]
    #: What those start from.
    sources: list[Part]


def expand(parts: Iterable[Part], *, whole: bool = False) -> Expansion:
    """How to evaluate deferred `parts`. One that is needed whole is a source, unless `whole`."""
    waiting, seen, sources = list(parts), set(), []
    steps: dict[Step, None] = {}
    while waiting:
        if (part := waiting.pop()) in seen:
            continue
        seen.add(part)
        value, index = part
        maker = value.maker if value.is_deferred else None
        along = None if maker is None or index is None else maker.along(index)
        if maker is None or (along is None and not whole):
            sources.append(part)
            continue
        steps[maker, along] = None
        waiting += operands(maker, along)
    return Expansion(
        sorted(steps, key=lambda step: step[0].number),
        sorted(sources, key=lambda part: part[0].number),
    )


def operands(operation: Operation, along: Dimension | None) -> list[Part]:
    indices = [None] * len(operation.inputs) if along is None else along.inputs
    return list(zip(operation.inputs, indices, strict=True))


def schedule(
    operations: Sequence[Operation], inputs: list[Value], outputs: list[Value], layout: Layout
) -> list[Pass | Operation]:
    """In the order in which to run them. The `inputs` may be overwritten."""
    reads: dict[Pass | Operation, set[Value]] = collections.defaultdict(set)
    passes: dict[tuple[int, int, int], Pass] = {}
    homes: dict[Operation, Pass] = {}
    levels: dict[Operation, int] = {}
    earliest = latest = 0

    def needs(parts: Iterable[Part]) -> list[Part]:
        sources = expand(parts).sources
        deferred = [(value, None) for value, _ in sources if value.is_deferred]
        return sources + expand(deferred, whole=True).sources

    def keep(needed: list[Part], user: Pass | None) -> None:
        for value, index in needed:
            home = homes.get(value.maker) if value.maker else None
            if home is not None and not (home is user and home.makes(value, index)):
                home.kept.add(value)

    def level_after(needed: list[Part], key: tuple[int, int] | None) -> int:
        level = earliest
        for value, index in needed:
            if value.maker is None or value.maker not in levels:
                continue
            home = homes.get(value.maker)
            shares = home and (home.axis, home.length) == key and home.makes(value, index)
            level = max(level, levels[value.maker] + (not shares and key is not None))
        return level

    for operation in _live(operations, outputs):
        if operation.role is Role.CHEAP:
            continue
        axis = _axis_for(operation, homes, layout) if operation.role is Role.TILED else None
        along = None if axis is None else operation.options[axis]
        needed, home = needs(operands(operation, along)), None
        if axis is None or along is None:
            level = level_after(needed, None)
            if operation.role is Role.CONTROL:
                # What a loop does not need would otherwise take up memory while it runs.
                level, earliest = max(level, latest), max(level, latest) + 1
        else:
            key = axis, _length(operation, along)
            level = level_after(needed, key)
            home = homes[operation] = passes.setdefault((level, *key), Pass(level, *key))
            home.members[operation] = along
        keep(needed, home)
        reads[home or operation].update(value for value, _ in needed)
        levels[operation], latest = level, max(level, latest)
    keep(returned := needs((value, None) for value in outputs), None)

    # The sort is stable: within a level, the passes come first.
    steps: list[Pass | Operation] = [*passes.values(), *(x for x in levels if x not in homes)]
    steps.sort(key=lambda step: step.level if isinstance(step, Pass) else levels[step])

    unneeded = {*inputs, *(x for made in levels for x in made.outputs)} - {x for x, _ in returned}
    for step in reversed(steps):
        if isinstance(step, Pass):
            step.spent = unneeded & reads[step]
        unneeded -= reads[step]
    return steps


def _live(operations: Sequence[Operation], outputs: Sequence[Value]) -> list[Operation]:
    needed, live = set(outputs), []
    for operation in reversed(operations):
        if (operation.eqn and operation.eqn.effects) or not needed.isdisjoint(operation.outputs):
            needed.update(operation.inputs)
            live.append(operation)
    return live[::-1]


def _length(operation: Operation, along: Dimension) -> int:
    return next(x.shape[index] for x, index in operands(operation, along) if index is not None)


def _axis_for(operation: Operation, homes: dict[Operation, Pass], layout: Layout) -> int | None:
    """Where there is a choice, the axis along which its operands lie already."""
    options = operation.options
    even = [axis for axis, x in options.items() if _length(operation, x) % layout.slabs == 0]
    local = [axis for axis, along in options.items() if along.output is not None]
    # Only a transform has no choice, and it is linear: padding with zeros does it no harm.
    axes = local if len(local) == 1 else even
    if len(axes) < 2:
        return axes[0] if axes else None
    sources = [
        x for x, index in expand(operands(operation, options[0])).sources if index is not None
    ]
    fields = [x for x in sources if x.axes] or operation.inputs
    newest = max(fields, key=lambda x: x.number)
    if newest.maker in homes:
        return homes[newest.maker].axis
    shape = max((x.shape for x in (newest, *operation.inputs)), key=layout.is_field)
    return layout.resting_axis(shape) if layout.is_field(shape) else 0

"""A traced program as operations on values, each of which knows how it can be divided."""

import dataclasses
import enum
import functools
import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from ..tracing import jaxprs
from . import fourier
from .dimensions import Dimension, Index, combination, dimensions_of, is_cheap, on_part
from .layout import Layout, Shape

#: The dimensions in which an array has x and y.
Axes = tuple[int, int]

_numbers = itertools.count()
# Their programs only combine two numbers.
_COMBINING = "reduce", "scatter"


class Role(enum.Enum):
    #: Evaluated anew wherever its result is needed, so that this is never stored.
    CHEAP = enum.auto()
    #: Evaluated in one pass.
    TILED = enum.auto()
    #: Evaluated on whole arrays.
    WHOLE = enum.auto()
    #: A loop or a branch, whose own programs are tiled.
    CONTROL = enum.auto()


@dataclasses.dataclass(eq=False)
class Value:
    shape: Shape
    dtype: Any
    #: None unless it comes from a field.
    axes: Axes | None = None
    maker: "Operation | None" = None
    #: All of it, once that has been computed.
    array: Any = None
    number: int = dataclasses.field(default_factory=_numbers.__next__)

    @property
    def is_deferred(self) -> bool:
        return self.array is None and self.maker is not None and self.maker.role is Role.CHEAP


@dataclasses.dataclass(eq=False)
class Operation:
    inputs: list[Value]
    role: Role
    #: (operands, the dimension along which they are parts or None, their length) ↦ results.
    apply: Callable[[list[Any], Dimension | None, int], Sequence[Array]]
    dimensions: list[Dimension]
    eqn: Any = None
    outputs: list[Value] = dataclasses.field(default_factory=list)
    #: For x and for y, the dimension along which it can be divided.
    options: dict[int, Dimension] = dataclasses.field(default_factory=dict)
    number: int = dataclasses.field(default_factory=_numbers.__next__)

    def along(self, output: int) -> Dimension | None:
        return next((x for x in self.dimensions if x.output == output), None)

    def combined(self, partials: list[Array], undivided: list[Any]) -> Sequence[Array]:
        return combination(self.eqn)(partials, undivided)


class Graph:
    def __init__(self, layout: Layout, inlined: Iterable[str]) -> None:
        self.layout, self.inlined = layout, frozenset(inlined)
        self.operations: list[Operation] = []
        self._known: dict[Hashable, list[Value]] = {}

    def given(self, array: Any) -> Value:
        shape = np.shape(array)
        return Value(
            shape, getattr(array, "dtype", None), self.layout.field_axes(shape), None, array
        )

    def read(self, program: Any, inputs: Sequence[Value]) -> list[Value]:
        return jaxprs.interpret(program, inputs, self._equation, self._constant)

    def stored(self, value: Value) -> Value:
        """`value`, made by a pass if it would otherwise be deferred."""
        if not value.is_deferred or value.axes is None:
            return value
        dimensions = [Dimension((i,), i) for i in range(len(value.shape))]
        copy = Operation([value], Role.TILED, lambda operands, *_: operands, dimensions)
        return self._add(copy, [value])[0]

    def _constant(self, array: Any) -> Value:
        if np.ndim(array) or isinstance(array, jax.Array):
            return self.given(array)
        key: Any = type(array), np.asarray(array).dtype, np.asarray(array).tobytes()
        return self._known.setdefault(key, [self.given(array)])[0]

    def _equation(self, eqn: Any, inputs: list[Value]) -> list[Value]:
        name = eqn.primitive.name
        if name in self.inlined and self._has_fields(eqn, inputs):
            return self.read(next(jaxprs.inner_programs(eqn)), inputs)
        if name == "select_n" and len(set(inputs[1:])) == 1:
            return inputs[1:2]
        if name == "optimization_barrier" and len(inputs) > 1:
            pairs = zip(eqn.invars, eqn.outvars, inputs, strict=True)
            return [
                self._equation(eqn.replace(invars=[a], outvars=[b]), [x])[0] for a, b, x in pairs
            ]
        # XLA could no longer see that two transforms of one array are the same.
        key: Hashable = eqn.primitive, *inputs, *eqn.params.items()
        if eqn.effects or not all(isinstance(x, Hashable) for x in eqn.params.values()):
            key = object()
        if key not in self._known:
            self._known[key] = self._new(eqn, inputs)
        return self._known[key]

    def _new(self, eqn: Any, inputs: list[Value]) -> list[Value]:
        def apply(operands: list[Any], along: Dimension | None, length: int) -> Sequence[Array]:
            if along is None:
                return jaxprs.bind(eqn, operands)
            return on_part(eqn, operands, along, length)

        name, results = eqn.primitive.name, [var.aval for var in eqn.outvars]
        operation = Operation(inputs, Role.WHOLE, apply, [], eqn)
        if not self._has_fields(eqn, inputs):
            return self._add(operation, results)
        if any(True for _ in jaxprs.inner_programs(eqn)) and not name.startswith(_COMBINING):
            operation.role = Role.CONTROL
            first = jaxprs.first_carried(eqn)
            operation.inputs = [*inputs[:first], *map(self.stored, inputs[first:])]
            return self._add(operation, results)
        if name == "fft" and len(eqn.params["fft_lengths"]) >= len(self.layout.grid):
            for apply_half, dimensions, result in fourier.halves(eqn):
                half = functools.partial(_applied, apply_half)
                inputs = self._add(Operation(inputs, Role.TILED, half, dimensions), [result])
                inputs[0].axes = self.layout.field_axes(result.shape)
            return inputs
        operation.role = Role.CHEAP if is_cheap(eqn) else Role.TILED
        operation.dimensions = dimensions_of(eqn)
        return self._add(operation, results)

    def _has_fields(self, eqn: Any, inputs: list[Value]) -> bool:
        shapes = (getattr(var.aval, "shape", ()) for var in eqn.outvars)
        return any(x.axes or x.is_deferred for x in inputs) or any(
            map(self.layout.is_field, shapes)
        )

    def _add(self, operation: Operation, results: Sequence[Any]) -> list[Value]:
        shapes = [getattr(result, "shape", ()) for result in results]
        is_divisible = operation.role in (Role.CHEAP, Role.TILED)
        lead = self._lead(operation, is_divisible)
        if is_divisible and lead is not None:
            operation.options = _options(operation, *lead)
        if is_divisible and (lead is not None or operation.role is Role.TILED):
            operation.role = {0: Role.WHOLE, 1: Role.TILED}.get(
                len(operation.options), operation.role
            )
        elif is_divisible and not operation.dimensions:
            operation.role = Role.WHOLE

        def axes(shape: Shape) -> Axes | None:
            followed = None if lead is None else _followed(operation, *lead, shape)
            if operation.role in (Role.CHEAP, Role.TILED):
                return followed
            return self.layout.field_axes(shape) or (
                followed if operation.role is Role.WHOLE else None
            )

        operation.outputs = [
            Value(shape, getattr(result, "dtype", None), axes(shape), operation)
            for shape, result in zip(shapes, results, strict=True)
        ]
        self.operations.append(operation)
        return operation.outputs

    def _lead(self, operation: Operation, is_divisible: bool) -> tuple[int, Axes] | None:
        """The largest operand that comes from a field, and its axes."""
        axes = [x.axes for x in operation.inputs]
        # What is only broadcast from lines takes its axes from whatever uses it.
        is_open = operation.role is Role.CHEAP and operation.eqn.primitive.name != "transpose"
        if is_divisible and not is_open and not any(axes):
            axes = [self.layout.field_axes(x.shape) for x in operation.inputs]
        known = [(i, place) for i, place in enumerate(axes) if place is not None]
        return max(known, key=lambda x: math.prod(operation.inputs[x[0]].shape), default=None)


def _options(operation: Operation, lead: int, axes: Axes) -> dict[int, Dimension]:
    return {
        axis: along
        for axis, index in enumerate(axes)
        for along in operation.dimensions
        if along.inputs[lead] == index
    }


def _followed(operation: Operation, lead: int, axes: Axes, result: Shape) -> Axes | None:
    """Where x and y are in the `result`. A transform leaves its axis in place."""
    in_place = len(result) == len(operation.inputs[lead].shape)

    def place(axis: int) -> Index:
        along = operation.options.get(axis)
        if along is not None and along.output is not None:
            return along.output
        return axes[axis] if in_place and result[axes[axis]] > 1 else None

    x, y = place(0), place(1)
    return None if x is None or y is None else (x, y)


def _applied(function: Callable[[Array], Array], operands: list[Any], *_: Any) -> list[Array]:
    return [function(*operands)]

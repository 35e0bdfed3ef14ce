"""The dimensions along which a primitive can be applied to one part of its arrays at a time.

A primitive that is not known here has none, and is applied to whole arrays.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..tracing import jaxprs
from .layout import Shape

Index = int | None

_ARITHMETIC = """abs add add_any and clamp complex conj convert_element_type copy eq ge gt imag
    is_finite le lt max min mul name ne neg not optimization_barrier or real select_n sign square
    stop_gradient sub xor shift_left shift_right_logical shift_right_arithmetic integer_pow
    reduce_precision"""
_FUNCTIONS = """acos acosh asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil cos cosh
    digamma div erf erf_inv erfc exp exp2 expm1 floor igamma igammac lgamma log log1p log2 logistic
    nextafter one_minus_square pow rem round rsqrt sin sinh sqrt tan tanh"""
_VIEWS = """broadcast_in_dim concatenate iota pad reshape rev slice split squeeze stack transpose
    unstack"""
_ELEMENTWISE = frozenset(f"{_ARITHMETIC} {_FUNCTIONS}".split())
_CHEAP = frozenset(f"{_ARITHMETIC} {_VIEWS}".split())
_SMALL_TABLE = 256

_REDUCTIONS = ("reduce_sum", "reduce_prod", "reduce_max", "reduce_min", "reduce_and", "reduce_or")
#: The parameter that holds the shape of the result.
_SHAPES = {
    "broadcast_in_dim": "shape",
    "iota": "shape",
    "reshape": "new_sizes",
    "slice": "limit_indices",
}


class Dimension(NamedTuple):
    """Its index in each operand, or None if the whole one is needed; and in the results."""

    inputs: tuple[Index, ...]
    #: None if it is reduced, so that each part gives a partial result.
    output: Index


def dimensions_of(eqn: Any) -> list[Dimension]:
    shapes = [getattr(atom.aval, "shape", ()) for atom in eqn.invars]
    result = getattr(eqn.outvars[0].aval, "shape", ()) if eqn.outvars else ()
    return list(_rule(eqn.primitive.name, eqn.params, shapes, result))


def is_cheap(eqn: Any) -> bool:
    """Whether computing its result again costs no more than reading that from memory."""
    sizes = [math.prod(getattr(atom.aval, "shape", ())) for atom in (*eqn.invars, *eqn.outvars)]
    match eqn.primitive.name:
        case "div":
            return sizes[1] == 1
        case "dot_general":
            return sizes[2] >= 2 * max(sizes[:2]) and min(sizes[:2]) <= _SMALL_TABLE
    return eqn.primitive.name in _CHEAP


def on_part(eqn: Any, operands: Sequence[Any], along: Dimension, length: int) -> Sequence[Array]:
    """`eqn` for operands that have this `length`, and not the one that it was traced with."""
    # A part lies on one device.
    params: Any = {k: None if k.endswith("sharding") else x for k, x in eqn.params.items()}
    if (key := _SHAPES.get(eqn.primitive.name)) and along.output is not None:
        params[key] = tuple(length if i == along.output else n for i, n in enumerate(params[key]))
    return jaxprs.bind(eqn, operands, params)


def combination(eqn: Any) -> Callable[[list[Array], list[Any]], Sequence[Array]]:
    """(partial results along a first axis, operands that are not divided) ↦ the results."""
    if eqn.primitive.name == "dot_general":
        return lambda partials, _: [jnp.sum(partials[0], axis=0)]
    params = eqn.params | {"dimensions" if eqn.primitive.name == "reduce" else "axes": (0,)}
    return lambda partials, initial: jaxprs.bind(eqn, [*partials, *initial], params)


def _rule(name: str, params: Any, shapes: list[Shape], result: Shape) -> Iterator[Dimension]:
    rank = len(shapes[0]) if shapes else 0
    if name == "dot_general":
        yield from _of_product(params["dimension_numbers"], shapes)
    elif name == "iota":
        yield from (Dimension((), i) for i in range(len(result)) if i != params["dimension"])
    elif name == "broadcast_in_dim":
        sources = {j: i for i, j in enumerate(params["broadcast_dimensions"]) if shapes[0][i] > 1}
        yield from (Dimension((sources.get(j),), j) for j in range(len(result)))
    elif name == "transpose":
        yield from (Dimension((i,), j) for j, i in enumerate(params["permutation"]))
    elif name == "reshape" and params["dimensions"] is None:
        places = {(math.prod(shapes[0][:i]), n): i for i, n in enumerate(shapes[0])}
        for j, n in enumerate(result):
            if (i := places.get((math.prod(result[:j]), n))) is not None:
                yield Dimension((i,), j)
    elif name == "stack":
        yield from (Dimension((i,) * len(shapes), i + (i >= params["axis"])) for i in range(rank))
    elif name in (*_REDUCTIONS, "reduce", "squeeze", "unstack", "argmax", "argmin"):
        removed = [params["axis"]] if name == "unstack" else params.get("axes")
        removed = params["dimensions"] if removed is None else removed
        for i in range(rank):
            inputs = tuple(i if shape else None for shape in shapes)
            if i not in removed:
                yield Dimension(inputs, i - sum(j < i for j in removed))
            elif name.startswith("reduce"):
                yield Dimension(inputs, None)
    elif (mixed := _mixed(name, params, shapes, result)) is not None:
        for i in (i for i in range(len(result)) if i not in mixed):
            yield Dimension(tuple(i if x and x[i] == result[i] else None for x in shapes), i)


def _mixed(name: str, params: Any, shapes: list[Shape], result: Shape) -> Sequence[int] | None:
    """For a primitive that keeps each dimension in its place: those along which it moves values."""
    match name:
        case "concatenate":
            return [params["dimension"]]
        case "split" | "cumsum" | "cumprod" | "cummax" | "cummin":
            return [params["axis"]]
        case "rev":
            return params["dimensions"]
        case "fft":
            return range(len(result) - len(params["fft_lengths"]), len(result))
        case "pad":
            return [i for i, widths in enumerate(params["padding_config"]) if any(widths)]
        case "slice":
            return [i for i, n in enumerate(result) if n != shapes[0][i]]
    return () if name in _ELEMENTWISE else None


def _of_product(numbers: Any, shapes: list[Shape]) -> Iterator[Dimension]:
    contracted, batch = numbers
    left, right = (
        [i for i in range(len(shapes[side])) if i not in (*contracted[side], *batch[side])]
        for side in (0, 1)
    )
    kept = [*zip(*batch, strict=True), *((i, None) for i in left), *((None, i) for i in right)]
    yield from (Dimension(inputs, j) for j, inputs in enumerate(kept))
    yield from (Dimension(inputs, None) for inputs in zip(*contracted, strict=True))

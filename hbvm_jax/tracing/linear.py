"""A linear map whose transpose is given, for a derivative that JAX could not transpose itself.

`jax.custom_vjp` would rule out forward mode, and JAX's `linear_call` has no rule for `vmap`.
"""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

#: Takes the coefficients and a vector, and returns a vector. None stands for zero in a cotangent.
Map = Callable[[list[Array], list[Any]], list[Array]]


def linear_map(
    forward: Map, transposed: Map, coefficients: list[Array], vector: list[Array], like: list[Array]
) -> list[Array]:
    """`forward(coefficients, vector)`, which has the shapes of `like`.

    Neither function may close over a traced array.
    """
    counts = len(coefficients), len(like)
    return _linear.bind(
        *coefficients, *like, *vector, forward=forward, transposed=transposed, counts=counts
    )


def _parts(operands: Sequence[Any], counts: tuple[int, int]) -> tuple[list, list, list]:
    first, second = counts[0], sum(counts)
    return list(operands[:first]), list(operands[first:second]), list(operands[second:])


def _apply(*operands: Array, forward: Map, transposed: Map, counts: Any) -> list[Array]:
    coefficients, _, vector = _parts(operands, counts)
    return forward(coefficients, vector)


def _jvp(operands: Sequence[Array], tangents: Sequence[Any], **parameters: Any) -> Any:
    changes = tuple(None if isinstance(x, ad.Zero) else x for x in tangents)
    values, changes = eqx.filter_jvp(lambda *x: _apply(*x, **parameters), tuple(operands), changes)
    zeros = (ad.Zero(jax.typeof(x).to_tangent_aval()) for x in values)
    return values, [zero if x is None else x for x, zero in zip(changes, zeros, strict=True)]


def _transpose(
    cotangents: Sequence[Any], *operands: Any, forward: Map, transposed: Map, counts: Any
) -> list[Array | None]:
    coefficients, _, vector = _parts(operands, counts)
    found = transposed(coefficients, [None if isinstance(x, ad.Zero) else x for x in cotangents])
    wanted = map(ad.is_undefined_primal, vector)
    return [None] * sum(counts) + [x if w else None for x, w in zip(found, wanted, strict=True)]


def _batched(
    operands: Sequence[Array], axes: Sequence[Any], *, forward: Map, transposed: Map, counts: Any
) -> tuple[list[Array], list[int]]:
    pairs = list(zip(operands, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    shared, *others = _parts(pairs, counts)
    like, vector = ([batching.bdim_at_front(x, i, size) for x, i in part] for part in others)
    in_axes = [axis for _, axis in shared], 0
    forward, transposed = (jax.vmap(f, in_axes, axis_size=size) for f in (forward, transposed))
    return linear_map(forward, transposed, [x for x, _ in shared], vector, like), [0] * len(like)


_linear = core.Primitive("hbvm_linear_map")
_linear.multiple_results = True
_linear.def_impl(_apply)
_linear.def_abstract_eval(lambda *shapes, counts, **_: _parts(shapes, counts)[1])
ad.primitive_jvps[_linear] = _jvp
ad.primitive_transposes[_linear] = _transpose
batching.primitive_batchers[_linear] = _batched
mlir.register_lowering(_linear, mlir.lower_fun(_apply, multiple_results=True))

"""Small tools for arrays and pytrees that work under all of JAX's transformations."""

import copy
import math
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree, Shaped

Tree = TypeVar("Tree")

#: The `checkpoint_name` of a decision, which could come out differently if it were made again.
DECISION = "decision"
#: That of the result of an iteration. It is kept only where few steps are stored at a time.
KEPT = "kept"


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_compiling() -> bool:
    """Whether operations are being recorded, as under `jit`, even those on known numbers."""
    return is_traced(jax.device_put(np.int32(0)))


def is_eager(tree: PyTree) -> bool:
    """Whether a computation on `tree` would run now, outside every transformation."""
    return not (is_traced(tree) or is_compiling())


def concrete(value: PyTree) -> np.ndarray | None:
    """The numbers in `value`, or None if they are not known yet. An eager `grad` knows them."""
    if is_traced(value):
        value = jax.lax.stop_gradient(value)
    return None if is_traced(value) else np.asarray(value)


def has_cpu_device() -> bool:
    """A callback to Python needs a CPU device, which JAX_PLATFORMS can hide."""
    try:
        return bool(jax.local_devices(backend="cpu"))
    except RuntimeError:
        return False


def real_dtype() -> np.dtype:
    """The working precision, which is float64, or float32 while x64 is off."""
    return np.dtype(jax.dtypes.canonicalize_dtype(float))


def epsilon() -> float:
    return float(np.finfo(real_dtype()).eps)


def size_in_bytes(tree: PyTree) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def as_array(value: Any, dtype: np.dtype | None = None) -> Any:
    """Convert `value` to an array. Known numbers use NumPy, so they stay known under `jit`."""
    if isinstance(value, tuple | list) and any(map(_is_half, jax.tree.leaves(value))):
        value = jax.tree.map(lambda x: x.astype(np.float32) if _is_half(x) else x, value)
    array = jnp.asarray(value, dtype) if is_traced(value) else np.asarray(value, dtype)
    return array.astype(np.float32) if _is_half(array) else array


def _is_half(value: Any) -> bool:
    """Whether `value` has floats narrower than float32, which NumPy and files support poorly."""
    dtype = getattr(value, "dtype", None)
    return (
        isinstance(dtype, np.dtype) and dtype.itemsize < 4 and jnp.issubdtype(dtype, jnp.floating)
    )


def select(condition: Bool[ArrayLike, ""], if_true: Tree, if_false: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def replace(module: Tree, **fields: Any) -> Tree:
    """A copy of `module` with other values in some fields."""
    # `eqx.tree_at` cannot tell apart fields that are empty, and `dataclasses.replace` calls
    # __init__.
    result = copy.copy(module)
    for name, value in fields.items():
        object.__setattr__(result, name, value)
    return result


@custom_vmap
def batch_max(value: Shaped[Array, ""]) -> Shaped[Array, ""]:
    """The largest `value` over every enclosing `vmap`.

    A `cond` on a batched flag runs both branches. A `cond` on this result runs only one.
    """
    return value


@batch_max.def_vmap
def _batch_max_rule(size: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    return batch_max(jnp.max(value)), False


@custom_vmap
def unless_alone(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """`flag` under `vmap`, and otherwise true.

    A loop that runs while `batch_max(flag)` then pays for a mask only if there is a batch.
    """
    return jnp.bool_(True)


@unless_alone.def_vmap
def _unless_alone_rule(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return flag, True


def times(factor: ArrayLike, array: Array) -> Array:
    """`factor * array` with the trailing axes aligned, also under strict rank promotion."""
    return jnp.broadcast_to(jnp.asarray(factor, array.dtype), array.shape) * array


def dots(a: Float[Array, "#rows ..."], b: Float[Array, "#rows ..."]) -> Float[Array, " rows"]:
    """The dot product of each pair of rows. They are not flattened, which would gather shards."""
    return jnp.sum(a * b, axis=range(1, a.ndim))


def scaled_rows(factors: Float[Array, " rows"], rows: Float[Array, "#rows ..."]) -> Array:
    return factors.reshape(-1, *[1] * (rows.ndim - 1)) * rows


def fraction(part: Float[ArrayLike, "..."], whole: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
    """The quotient of two numbers that are not negative. It is capped at one, and 0/0 is zero."""
    part, whole = jnp.broadcast_arrays(part, whole)
    return part / jnp.maximum(jnp.maximum(whole, part), jnp.finfo(real_dtype()).tiny)


def without_derivative(tree: Tree) -> Tree:
    """Apply `stop_gradient` to the floating-point arrays in `tree`, and leave the rest alone."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_inexact_array(x) else x, tree)


def largest(*arrays: Float[Array, "*shape"]) -> tuple[Float[Array, ""], ...]:
    """The largest magnitude in each array, in one kernel. A `max` would take three for each."""
    return reduce_each(jnp.maximum, list(map(jnp.abs, arrays)))


def totals(*arrays: Float[Array, "*shape"]) -> tuple[Float[Array, ""], ...]:
    """The sum of the magnitudes in each array, in one kernel."""
    return reduce_each(jnp.add, list(map(jnp.abs, arrays)))


def reduce_each(operation: Any, arrays: list[Array]) -> tuple[Float[Array, ""], ...]:
    """Reduce each of the `arrays` to one number, starting from zero, in one kernel."""
    zeros = [jnp.zeros((), array.dtype) for array in arrays]
    return tuple(
        jax.lax.reduce(
            arrays,
            zeros,
            lambda a, b: list(map(operation, a, b)),
            range(arrays[0].ndim),
        )
    )


def accurate_sum(terms: Float[Array, "*lines n"]) -> Float[Array, ""]:
    """The sum of `terms` with about one rounding error, in whatever order they are added.

    Adding and subtracting a large number rounds each term to a multiple of that number's last bit.
    These leading parts are summed exactly, and the small remainders are summed separately.

    Reference: Rump, Ogita and Oishi, "Accurate floating-point summation part I: faithful rounding"
    (2008).
    """

    def split(terms: Array, axis: int | None) -> tuple[Array, Array]:
        count = terms.size if axis is None else terms.shape[axis]
        large = jax.lax.stop_gradient(2 * count * jnp.max(jnp.abs(terms), axis, keepdims=True))
        leading = jax.lax.optimization_barrier(terms + large) - large
        return jnp.sum(leading, axis), jnp.sum(terms - leading, axis)

    # Each line is summed first, so that finding the largest term needs no pass over a whole field.
    lines, rest = split(jax.lax.optimization_barrier(terms), -1)
    leading, more = split(lines, None)
    return leading + (more + jnp.sum(rest))


def scrambled(shape: tuple[int, ...], dtype: Any) -> Float[Array, "*shape"]:
    """Pseudo-random numbers between −1 and 1, made by hashing their indices.

    Each device computes its own shard. Stored runs depend on these numbers, so never change them.
    """

    def mixed(bits: Any) -> Any:
        for shift, factor in (16, 0x7FEB352D), (15, 0x846CA68B):
            bits = (bits ^ (bits >> np.uint32(shift))) * np.uint32(factor)
        return bits

    bits = jnp.ones(shape, np.uint32)
    for i, n in enumerate(shape):
        line = mixed(np.arange(n, dtype=np.uint32) * np.uint32(64) + np.uint32(i + 1))
        bits += jax.lax.broadcast_in_dim(line, shape, [i])
    return (mixed(bits) >> np.uint32(8)).astype(dtype) * 2.0**-23 - 1


def padded(valid: Bool[Array, " rows"], rows: Shaped[Array, "rows ..."]) -> Array:
    """Fill the rows that are not `valid` with NaN, or with zero for integers and booleans."""
    valid = valid.reshape(-1, *[1] * (rows.ndim - 1))
    blank = np.nan if jnp.issubdtype(rows.dtype, jnp.inexact) else 0
    return jnp.where(valid, rows, jnp.asarray(blank, rows.dtype))


def one_or_nan(valid: Bool[Array, "..."]) -> Array:
    """A factor that turns invalid values, and also their derivatives, into NaN.

    `jnp.where` would give them a derivative of zero. No NaN is formed if everything is valid, so
    `jax_debug_nans` remains usable.
    """
    flag = valid.astype(real_dtype())
    return flag / jax.lax.optimization_barrier(flag)

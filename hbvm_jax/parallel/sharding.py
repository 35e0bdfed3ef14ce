"""Trace a function for a sharded run, and the transforms within it."""

from collections.abc import Callable, Collection
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..tracing.transforms import is_traced
from .layout import Layout, partition

Result = TypeVar("Result")

#: The layout, while the functions of a sharded run are being traced. It is part of `jit`'s key.
splitting = jax.make_user_context(default_value=None)


def sharded(function: Callable[..., Result], layout: Layout) -> Callable[..., Result]:
    """The same function of pytrees of arrays, with every field divided among the devices."""
    if layout.mesh is None:
        return function
    return lambda *args: _call(args, function=function, layout=layout)


def spread(array: Array) -> Array:
    """A field, divided among the devices. XLA would compute a table of constants whole on each."""
    layout = splitting.value
    return array if layout is None or not is_traced(array) else layout.constrained(array)


def on_lines(function: Callable[[Array], Array], array: Array, axes: Collection[int]) -> Array:
    """`function`, which mixes the entries of a field only along the `axes`, counted from the end.

    In a sharded run these must not be both x and y.
    """
    layout = splitting.value
    if layout is None or len(layout.grid) < 2 or not is_traced(array):
        return function(array)
    x, y = array.ndim - len(layout.grid), array.ndim - len(layout.grid) + 1
    # Boundary values are small, and stay whole.
    across = None if x < 0 or 1 in array.shape[x:] else y if x - array.ndim in axes else x
    place = partition(across)
    mapped = jax.shard_map(function, mesh=layout.mesh, in_specs=place, out_specs=place)
    # The transposed layout must not spread to a user's own FFT, which XLA fails to divide along y.
    array = spread(array)
    if across is None or array.shape[across] % layout.slabs == 0:
        return spread(mapped(array))

    # Lines of zeros make up a number that the devices divide.
    length = array.shape[across]
    padding = [(0, -length % layout.slabs if i == across else 0) for i in range(array.ndim)]
    result = mapped(layout.divided(jnp.pad(layout.divided(array, across), padding), across))
    return spread(layout.divided(jax.lax.slice_in_dim(result, 0, length, axis=across), across))


@eqx.filter_custom_jvp
def _call(args: tuple[PyTree, ...], *, function: Callable[..., Any], layout: Layout) -> Any:
    return _traced(function, layout, *args)


@_call.def_jvp
def _call_jvp(primals: Any, tangents: Any, *, function: Callable[..., Any], layout: Layout) -> Any:
    # JAX runs the derivative rules within `function` later, and they too must see the layout.
    def derivative(args: tuple[PyTree, ...], changes: tuple[PyTree, ...]) -> Any:
        return eqx.filter_jvp(lambda args: function(*args), (args,), (changes,))

    return _traced(derivative, layout, *primals, *tangents)


def _traced(function: Callable[..., Any], layout: Layout, *args: PyTree) -> Any:
    with splitting(layout):
        return jax.tree.map(layout.settled, function(*jax.tree.map(layout.constrained, args)))

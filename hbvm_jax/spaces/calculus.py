"""The linear operations on a grid, each as one call that a reader of the program knows by name."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from .axis import along
from .basis import Basis, Values


class Call(NamedTuple):
    operation: str
    axis: int = 0
    order: int = 0


def call_in(eqn: Any, basis: Basis) -> Call | None:
    """Which operation of `basis` an equation is, if any."""
    name = eqn.params["name"] if eqn.primitive.name == "jit" else ""
    if not name.endswith(suffix(basis)):
        return None
    operation, axis, order, _ = name.split(maxsplit=3)
    return Call(operation, int(axis), int(order))


def suffix(basis: Basis) -> str:
    """Of the names of its calls."""
    return f" on {basis.axes}"


@functools.cache
def multiplication(basis: Basis) -> Callable[..., Values]:
    """(values, Re A, Im A) ↦ A·values."""
    return _named(Call("multiplication"), basis, basis.convolved)


@functools.cache
def derivative(basis: Basis, axis: int, order: int) -> Callable[[Values], Values]:
    on_lines = functools.partial(basis.axes[axis].derivative, order=order)
    on_grid = functools.partial(along, axis - len(basis.axes), on_lines)
    return _named(Call("derivative", axis, order), basis, on_grid)


@functools.cache
def quadrature(basis: Basis) -> Callable[[Array], Array]:
    def total(values: Inexact[Array, "*rows_and_grid"]) -> Inexact[Array, "*rows"]:
        return jnp.sum(weighted(basis, values), axis=range(-len(basis.axes), 0))

    return _named(Call("quadrature"), basis, total)


def is_uniform(basis: Basis) -> bool:
    return all(axis.weights is None for axis in basis.axes)


def weighted(basis: Basis, values: Array, power: float = 1, skipped: int | None = None) -> Array:
    """`values` times a `power` of the weights of the quadrature."""
    for i, axis in enumerate(basis.axes):
        if axis.weights is not None and i != skipped:
            place = values.ndim - len(basis.axes) + i
            factors = np.asarray(axis.weights**power, values.dtype)
            values = values * jax.lax.broadcast_in_dim(factors, values.shape, [place])
    return values


def _named(call: Call, basis: Basis, function: Callable[..., Array]) -> Callable[..., Array]:
    def named(*args: Array) -> Array:
        return function(*args)

    named.__name__ = " ".join(map(str, call)) + suffix(basis)
    return jax.jit(named)

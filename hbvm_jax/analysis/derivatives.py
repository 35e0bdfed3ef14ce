"""Tools for results that are computed without derivatives, and are given theirs afterwards."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..systems.system import Scalar


def variation(value: Array) -> Array:
    """Zero, with the derivatives of `value`."""
    return value - jax.lax.stop_gradient(value)


def unknown_beyond(order: int, inputs: PyTree) -> Scalar:
    """Zero, with derivatives by the `inputs` that are zero up to this `order`, and then NaN.

    Added to a Taylor polynomial, it keeps a higher derivative from being silently wrong.
    """
    leaves = [jnp.sum(jnp.real(x)) for x in jax.tree.leaves(inputs) if eqx.is_inexact_array(x)]
    return _remainder(order, sum(leaves, jnp.zeros(())))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _remainder(order: int, x: Scalar) -> Scalar:
    return jnp.zeros_like(x)


@_remainder.defjvp
def _remainder_jvp(order: int, primals: tuple[Scalar], tangents: tuple[Scalar]) -> tuple:
    slope = _remainder(order - 1, *primals) if order else jnp.nan
    return _remainder(order, *primals), slope * tangents[0]

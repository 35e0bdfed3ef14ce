"""A transform along all the axes, as one along x and one along the others.

What lies between the two has the shape of the modes, and so can share their memory.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import FftType
from jaxtyping import Array

from .dimensions import Dimension


class Half(NamedTuple):
    apply: Callable[[Array], Array]
    dimensions: list[Dimension]
    result: jax.ShapeDtypeStruct


def halves(eqn: Any) -> tuple[Half, Half]:
    kind, lengths = eqn.params["fft_type"], tuple(eqn.params["fft_lengths"])
    operand, result = eqn.invars[0].aval, eqn.outvars[0].aval
    x, is_forward = operand.ndim - len(lengths), kind in (FftType.FFT, FftType.RFFT)

    def along_x(array: Array) -> Array:
        return (jnp.fft.fft if is_forward else jnp.fft.ifft)(array, axis=x)

    def along_others(array: Array) -> Array:
        return jax.lax.fft(array, kind, lengths[1:])

    first, second = (along_others, along_x) if is_forward else (along_x, along_others)
    free = {along_x: range(x + 1, operand.ndim), along_others: [x]}

    def to_parts(array: Array) -> Array:
        spectrum = first(array)
        return jnp.stack([spectrum.real, spectrum.imag], x)

    def from_parts(parts: Array) -> Array:
        return second(jax.lax.complex(*jnp.unstack(parts, axis=x)))

    between = jax.eval_shape(to_parts, jax.ShapeDtypeStruct(operand.shape, operand.dtype))
    return (
        Half(to_parts, [Dimension((i,), i + 1) for i in free[first]], between),
        Half(from_parts, [Dimension((i + 1,), i) for i in free[second]], result),
    )

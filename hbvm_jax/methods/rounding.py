"""Sums and products that keep what rounding drops."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def add_compensated(total: Array, compensation: Array, increment: Array) -> tuple[Array, Array]:
    """Compensated summation. The compensation may have bits below the last of the increment."""
    new = total + (increment + compensation)
    return new, jax.lax.stop_gradient(((total - new) + increment) + compensation)


def exact_product(
    factor: Float[Array, ""], x: Float[Array, "*shape"]
) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """The rounded product and its error, by Dekker's splitting into halves."""
    # The barrier keeps a fused multiply-add from using the product before it is rounded.
    product = jax.lax.optimization_barrier(factor * x)
    factor, x, rounded = jax.lax.stop_gradient((factor, x, product))
    kind = jnp.finfo(x.dtype)
    a, b = (jax.lax.reduce_precision(z, kind.nexp, (kind.nmant - 1) // 2) for z in (factor, x))
    return product, (a * b - rounded) + (a * (x - b) + (factor - a) * x)

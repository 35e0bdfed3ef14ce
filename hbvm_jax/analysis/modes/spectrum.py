"""From the eigenvalues λ of the linearised equation to the frequencies ω = iλ that are reported."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from ..eigenvalues import Eigenpairs, Rows


class Spectrum(NamedTuple):
    """What an eigensolver has found."""

    frequencies: Complex[Array, " count"]
    vectors: Complex[Array, "count n"]
    stable: Bool[Array, ""]
    is_found: Bool[Array, ""]


def frequencies_of(pairs: Eigenpairs, errors: Float[Array, " k"]) -> Complex[Array, " k"]:
    """ω, with each real or imaginary part that is within its error of zero set to zero."""
    parts = -pairs.values.imag, pairs.values.real
    return jax.lax.complex(*(jnp.where(jnp.abs(x) <= errors, 0.0, x) for x in parts))


def nearest(
    frequencies: Complex[Array, " k"], right: Rows, near: Array, count: int, is_damped: bool
) -> tuple[Int[Array, " count"], Bool[Array, ""]]:
    """The indices of the modes to report, one of each ± pair, and whether there are enough."""
    is_zero, real, imaginary = frequencies == 0, frequencies.real, frequencies.imag
    # Both members of a Jordan block have the same vector. Pivoting puts different ones first.
    zero_modes = jnp.where(is_zero[:, None], right, 0.0).T
    ranks = jnp.argsort(jax.scipy.linalg.qr(zero_modes, mode="r", pivoting=True)[-1])
    is_kept = (real > 0) | (real == 0) & (imaginary > 0) | is_zero & (2 * ranks < is_zero.sum())
    if is_damped:
        # The modes that decay without oscillating have no partners.
        is_kept = real >= 0
    chosen = jnp.lexsort((ranks * is_zero, -imaginary, jnp.abs(frequencies - near), ~is_kept))
    return chosen[:count], is_kept.sum() >= count


def with_changes(frequencies: Complex[Array, " count"], changes: Complex[Array, " count"]) -> Array:
    """Give ω the derivatives of iλ, for these `changes` of λ. A zero mode stays at zero."""
    return frequencies + jnp.where(frequencies == 0, 0.0, 1j * changes)

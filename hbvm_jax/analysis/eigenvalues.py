"""Eigenvalues of a real matrix that is not symmetric, each with an estimate of its error.

A symmetry gives a Hamiltonian matrix a Jordan block, which an error δ in the matrix splits by √δ.
No fixed threshold can tell that from a slow mode or a weak instability. The condition number of
each eigenvalue can: a split block has nearly orthogonal left and right vectors, and the first-order
estimate of its error then exceeds the splitting itself. See Golub and Van Loan, "Matrix
Computations" (2013), section 7.2.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ..systems.system import Scalar
from ..tracing.transforms import epsilon

Rows = Complex[Array, "k n"]

# Eigenvalues this close, relative to their size, may be one multiple eigenvalue.
_CLUSTER = 1e-3
# A Jordan block of size m is split by m times the first-order estimate.
_MARGIN = 8
# A grid breaks a symmetry by about the square of its error, which is counted up to this size.
_LARGEST_GRID_ERROR = 3e-5


class Eigenpairs(NamedTuple):
    """Each row has A·right = value·right and left·A = value·left, with left·right = 1."""

    values: Complex[Array, " k"]
    right: Rows
    left: Rows


def eigenpairs(matrix: Float[Array, "n n"] | Complex[Array, "n n"]) -> Eigenpairs:
    values, left, right = jax.lax.linalg.eig(matrix, compute_left_eigenvectors=True)
    left, sizes = left.conj().T, jnp.abs(values)
    # The left vectors of a multiple eigenvalue are paired with its right vectors here.
    reach = _CLUSTER * (sizes[:, None] + sizes[None]) + 1024 * epsilon() * sizes.max()
    overlaps = jnp.where(jnp.abs(values[:, None] - values[None]) <= reach, left @ right, 0.0)
    # The overlap of an exact Jordan block is zero.
    overlaps += epsilon() ** 2 * jnp.eye(len(values), dtype=values.dtype)
    return Eigenpairs(values, right.T, jnp.linalg.solve(overlaps, left))


def uncertainties(
    apply: Callable[[Rows], Rows],
    pairs: Eigenpairs,
    error: Float[Array, "*k"],
    hidden: Rows | float = 0.0,
) -> Float[Array, " k"]:
    """How far each eigenvalue may be off, if each entry of the matrix has this relative `error`.

    `apply` multiplies each row by the matrix. `hidden` is the product with each right vector of any
    terms that cancel within the entries. The estimate does not depend on the units of the
    coordinates, so a slow mode is resolved beside a fast one.
    """
    values, right, left = pairs
    error += 16 * epsilon()
    key = jax.random.key(0, impl="threefry2x32")
    phases = jnp.exp(2j * jnp.pi * jax.random.uniform(key, right.shape, values.real.dtype))
    # With random phases nothing cancels, and the product is about |A|·|right|.
    sensitivity = jnp.sum(
        jnp.abs(left) * (jnp.abs(apply(phases * right)) + jnp.abs(hidden)), axis=1
    )
    correction = jnp.abs(jnp.sum(left * (apply(right) - values[:, None] * right), axis=1))
    # The first-order estimate is infinite for an exact block. This bounds one of size four.
    return jnp.fmin(
        _MARGIN * (error * sensitivity + correction), error**0.25 * jnp.max(jnp.abs(values))
    )


def symmetry_breaking(grid_error: Scalar) -> Scalar:
    """The relative error in a matrix with which a grid breaks translation or rotation."""
    return jnp.fmin(grid_error, _LARGEST_GRID_ERROR) ** 2

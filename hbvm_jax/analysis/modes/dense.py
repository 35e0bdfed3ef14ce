"""All the modes of a small system, from its matrix, and their derivatives.

The derivatives are those of Rayleigh–Schrödinger perturbation theory, to second order in the
frequencies and to first order in the modes. They use the reduced resolvent of Kato, "Perturbation
Theory for Linear Operators" (1966), chapter II. JAX's own rule would invert the matrix of
eigenvectors, which a Jordan block makes singular.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from ...tracing.precision import highest_precision
from ...tracing.transforms import without_derivative
from ..derivatives import unknown_beyond, variation
from ..eigenvalues import Eigenpairs, Rows, eigenpairs
from ..phase_space import Vector
from ..stationary import Frame
from .errors import Errors
from .linearization import Linearization
from .spectrum import Spectrum, frequencies_of, nearest, with_changes

_LARGEST_JORDAN_BLOCK = 4


class _Decomposition(NamedTuple):
    matrix: Float[Array, "n n"]
    pairs: Eigenpairs
    errors: Float[Array, " n"]
    frequencies: Complex[Array, " n"]
    chosen: Int[Array, " count"]


@eqx.filter_jit
def dense_spectrum(frame: Frame, z: Vector, known: Errors, near: Array, count: int) -> Spectrum:
    with highest_precision():
        linear = Linearization.at(*without_derivative((frame, z)))
        matrix = jax.vmap(linear.product, out_axes=1)(jnp.eye(len(z), dtype=z.dtype))
        pairs = eigenpairs(matrix)
        errors = known.of_eigenvalues(linear, lambda rows: rows @ matrix.T, pairs)
        every = frequencies_of(pairs, errors)
        chosen, _ = nearest(every, pairs.right, near, count, frame.space.is_damped)
        frequencies, vectors = _chosen(
            frame, z, _Decomposition(matrix, pairs, errors, every, chosen)
        )
    return Spectrum(
        frequencies, vectors, jnp.all(every.imag <= 0), jnp.isfinite(pairs.values).all()
    )


@eqx.filter_custom_jvp
def _chosen(frame: Frame, z: Vector, found: _Decomposition) -> tuple[Array, Rows]:
    return found.frequencies[found.chosen], found.pairs.right[found.chosen]


@_chosen.def_jvp
def _(primals: Any, tangents: Any) -> Any:
    with highest_precision():
        return eqx.filter_jvp(
            lambda frame, z: _expanded(frame, z, primals[2]), primals[:2], tangents[:2]
        )


def _expanded(frame: Frame, z: Vector, found: _Decomposition) -> tuple[Array, Rows]:
    """The chosen frequencies and vectors, as Taylor polynomials in the change of the inputs."""
    inputs, (values, right, left) = (frame, z), jax.tree.map(lambda x: x[found.chosen], found.pairs)
    z = _followed(frame, z, found)
    images = variation(Linearization.at(frame, z).products(right))
    turned = -_off_zero_modes(found, values, found.errors[found.chosen], images)
    frequencies = found.frequencies[found.chosen]
    turned += _on_zero_modes(found, jnp.where(frequencies == 0, 0.0, values), images)
    changes = jnp.sum(left * (images + _change_of_product(frame, z, turned)), axis=1)
    return (
        with_changes(frequencies, changes + unknown_beyond(2, inputs)),
        right + turned + unknown_beyond(1, inputs),
    )


def _followed(frame: Frame, z: Vector, found: _Decomposition) -> Vector:
    """The stationary state, as it moves with the parameters at fixed masses and Casimirs."""

    def divided(row: Array) -> Vector:
        return _off_zero_modes(found, jnp.zeros(1), jnp.zeros(1), row[None] + 0j)[0].real

    # Each Newton step gains one order.
    first = -divided(variation(Linearization.at(frame, z).residual()))
    second = -divided(variation(Linearization.at(frame, z + first).residual()))
    # The gradients of the invariants are left null vectors, to which these steps are normal. This
    # term allows for the turning of those gradients along the way.
    bend = _change_of_product(frame, z + first, divided(first)[None] + 0j)[0].real / 2
    return z + first + second + bend - divided(found.matrix @ bend)


def _change_of_product(frame: Frame, z: Vector, rows: Rows) -> Rows:
    """The change of A, times `rows` that are themselves changes."""
    varying, fixed = (Linearization.at(*x) for x in ((frame, z), without_derivative((frame, z))))
    return varying.products(rows) - fixed.products(rows)


def _off_zero_modes(found: _Decomposition, shifts: Array, errors: Array, rows: Rows) -> Rows:
    """(A − shift)⁻¹ times each row, within the modes that are neither at the shift nor at zero."""
    values, right, left = found.pairs
    gaps, is_used = values[None] - shifts[:, None], (found.frequencies != 0)[:, None]
    is_apart = jnp.abs(gaps) > found.errors[None] + errors[:, None]
    inverses = jnp.where(is_apart, 1 / jnp.where(is_apart, gaps, 1.0), 0.0)
    return (rows @ jnp.where(is_used, left, 0.0).T * inverses) @ right


def _on_zero_modes(found: _Decomposition, shifts: Array, rows: Rows) -> Rows:
    """(shift − A)⁻¹ times each row, within the zero modes, on which A is nilpotent."""
    left = jnp.where((found.frequencies != 0)[:, None], found.pairs.left, 0.0)
    inverses = jnp.where(shifts == 0, 0.0, 1 / jnp.where(shifts == 0, 1.0, shifts))[:, None]
    total = jnp.zeros_like(rows)
    for _ in range(_LARGEST_JORDAN_BLOCK):
        rows = inverses * (rows - rows @ left.T @ found.pairs.right)
        total, rows = total + rows, rows @ found.matrix.T
    return jnp.where(jnp.any(found.frequencies == 0), total, 0.0)

"""A few modes of a large system, from products with its matrix, and their first derivatives.

The matrix is projected on its left and right invariant subspaces. The error of the eigenvalues is
then the product of the errors of the two.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float
from threadpoolctl import threadpool_limits

from ...tracing.precision import highest_precision
from ...tracing.transforms import is_traced, without_derivative
from ..derivatives import unknown_beyond, variation
from ..eigenvalues import Eigenpairs, Rows, eigenpairs
from ..phase_space import Vector
from ..stationary import Frame
from .arnoldi import invariant_subspaces, suspects
from .errors import Errors
from .linearization import Linearization
from .shift_invert import NoConvergence, Operator, tolerance
from .spectrum import Spectrum, frequencies_of, nearest, with_changes

# The inverse of A off its zero modes is approached by this many solves with a shift of this size,
# relative to the slowest mode.
_REFINEMENTS, _SMALL_SHIFT = 4, 1e-2

_linearization = jax.jit(Linearization.at)


def matrix_free_spectrum(
    frame: Frame, z: Vector, errors: Errors, near: Array, count: int
) -> Spectrum:
    """The numbers must be known, as they are in an eager call and under an eager derivative."""
    fixed = without_derivative((frame, z))
    try:
        # BLAS's idle threads spin, and take the cores from XLA between their turns.
        with jax.core.eval_context(), threadpool_limits(1, "blas"):
            linear = _linearization(*fixed)
            search = _Search(linear, errors)
            pairs, every = search.around(-1j * complex(near), count)
            chosen, is_found = _nearest(every, pairs.right, near, count, frame.space.is_damped)
            frequencies, stable = every[chosen], search.is_stable()
            _, right, left = (x[chosen] for x in pairs)
            if is_traced((frame, z)):
                adjoints = search.adjoints(right, left, frequencies)
    except NoConvergence:
        blank = jnp.zeros((count, len(z)), jnp.result_type(complex))
        return Spectrum(blank[:, 0] + unknown_beyond(0, (frame, z)), blank, *[jnp.bool_(False)] * 2)
    if is_traced((frame, z)):
        changes = _changes(frame, z, right, left, adjoints) + unknown_beyond(1, (frame, z))
        frequencies, right = (
            with_changes(frequencies, changes),
            right + unknown_beyond(0, (frame, z)),
        )
    return Spectrum(frequencies, right, jnp.bool_(stable), is_found)


_nearest = jax.jit(nearest, static_argnums=(3, 4))


class _Search:
    """Finds the eigenvalues around one point after another, and remembers what it has seen."""

    def __init__(self, linear: Linearization, errors: Errors) -> None:
        self._linear, self._operator = linear, Operator(linear)
        self._errors = errors._replace(common=errors.common + 64 * tolerance() ** 2)
        self._discs: list[tuple[complex, float]] = []
        self._frequencies = np.zeros(0, complex)

    def around(self, centre: complex, count: int) -> tuple[Eigenpairs, Complex[Array, " k"]]:
        right, left = invariant_subspaces(self._operator, centre, count)
        units = np.asarray(self._operator.units)
        pairs, frequencies = _projected(self._linear, right.T * units, left.T / units, self._errors)
        self._discs.append((centre, float(np.max(np.abs(np.asarray(pairs.values) - centre)))))
        self._frequencies = np.concatenate([self._frequencies, np.asarray(frequencies)])
        return pairs, frequencies

    def is_stable(self) -> bool:
        if not (self._has_growth() or self._covers(0j)):
            self.around(0j, 3)
        if self._has_growth():
            return False
        for suspect in suspects(self._operator, self._covers, self._slowest()):
            self.around(suspect, 1)
            if self._has_growth():
                return False
        return True

    def adjoints(self, right: Rows, left: Rows, frequencies: Complex[Array, " count"]) -> Rows:
        """For each mode, the row a for which a residual r moves the state, and so λ, by −a·r."""
        solve = self._operator.solvers(complex(_SMALL_SHIFT * self._slowest()), tolerance())[1]
        units = np.asarray(self._operator.units)
        slopes = np.asarray(_slopes(self._linear.frame, self._linear.state, right, left)) * units
        rows = np.zeros_like(slopes)
        for i in np.flatnonzero(np.asarray(frequencies)):
            for _ in range(_REFINEMENTS):
                rows[i] += solve(slopes[i] - self._operator.product(rows[i], transposed=True))
        return jnp.asarray(rows / units)

    def _has_growth(self) -> bool:
        return bool(np.any(self._frequencies.imag > 0))

    def _covers(self, value: complex) -> bool:
        return any(abs(value - centre) <= radius for centre, radius in self._discs)

    def _slowest(self) -> float:
        rates = np.abs(self._frequencies[self._frequencies != 0])
        return float(rates.min()) if len(rates) else self._operator.typical / self._operator.size


@jax.jit
def _projected(
    linear: Linearization, right: Rows, left: Rows, errors: Errors
) -> tuple[Eigenpairs, Complex[Array, " k"]]:
    def products(rows: Rows) -> Rows:
        return jax.lax.map(lambda row: linear.products(row[None])[0], rows)

    with highest_precision():
        small = eigenpairs(left @ products(right).T)
        pairs = Eigenpairs(small.values, small.right @ right, small.left @ left)
        return pairs, frequencies_of(pairs, errors.of_eigenvalues(linear, products, pairs))


def _quotient(frame: Frame, z: Vector, right: Array, left: Array) -> Complex[Array, ""]:
    """left·A·right, whose change is that of λ to first order."""
    return jnp.sum(left * Linearization.at(frame, z).products(right[None])[0])


@jax.jit
def _slopes(frame: Frame, z: Vector, right: Rows, left: Rows) -> Rows:
    """The gradient of each λ with respect to the state."""

    def slope(vectors: tuple[Array, Array]) -> Complex[Array, " n"]:
        def parts(z: Vector) -> Float[Array, "2"]:
            quotient = _quotient(frame, z, *vectors)
            return jnp.stack([quotient.real, quotient.imag])

        return jax.lax.complex(*jax.jacrev(parts)(z))

    with highest_precision():
        return jax.lax.map(slope, (right, left))


@jax.jit
def _changes(frame: Frame, z: Vector, right: Rows, left: Rows, adjoints: Rows) -> Array:
    with highest_precision():
        quotients = jax.lax.map(lambda vectors: _quotient(frame, z, *vectors), (right, left))
        return variation(quotients - adjoints @ Linearization.at(frame, z).residual())

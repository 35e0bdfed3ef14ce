"""Approximations of a large matrix A, for which A − σ is quickly inverted at any shift σ."""

import functools
from collections.abc import Callable

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jaxtyping import Complex, Inexact

from ..phase_space import PhaseSpace

HostVector = Inexact[np.ndarray, " n"]
HostMap = Callable[[HostVector], HostVector]
#: It applies the inverse, or its transpose if the flag is set.
Inverse = Callable[[HostVector, bool], HostVector]

# The number of coordinates in the dense block of the longest waves.
_COARSE = 1024
# The blocks of the shorter waves are averaged over this many products with random signs.
_PROBES = 16


class Sparse:
    """The matrix itself, for particles. It is as sparse as their interactions are."""

    eigenvalues = np.zeros(0, complex)

    def __init__(self, product: HostMap, space: PhaseSpace) -> None:
        columns = (product(_unit(space.size, i))[:, None] for i in range(space.size))
        self._matrix = scipy.sparse.hstack(list(map(scipy.sparse.csc_array, columns)), format="csc")

    def inverse(self, shift: complex) -> Inverse:
        identity = scipy.sparse.identity(self._matrix.shape[0], format="csc")
        factors = scipy.sparse.linalg.splu(self._matrix - shift * identity)
        return lambda r, transposed: factors.solve(r, "T" if transposed else "N")


class TwoScales:
    """A field's exact matrix on its longest waves, and a small block for each shorter wave.

    The long waves hold all that makes A − σ indefinite or nearly singular. So the iterations depend
    on neither of these, nor on the grid. The small blocks are estimated as in Bekas, Kokiopoulou
    and Saad, "An estimator for the diagonal of a matrix", Appl. Numer. Math. 57 (2007).
    """

    def __init__(self, product: HostMap, space: PhaseSpace) -> None:
        self._size = size = space.size
        _, waves = np.unique(space.independent.entries, return_inverse=True)
        waves = np.tile(waves, space.components)
        longest = np.lexsort((waves, np.asarray(space.squared_wavenumbers())))[:_COARSE]
        self._coarse = np.flatnonzero(np.isin(waves, waves[longest]))
        self._dense = np.stack(
            [product(_unit(size, i))[self._coarse] for i in self._coarse.tolist()], 1
        )

        # The coordinates of each wave. One with no imaginary part is filled up with `size`.
        order, counts = np.argsort(waves, kind="stable"), np.bincount(waves)
        self._members = np.full((len(counts), counts.max()), size)
        self._members[np.arange(counts.max()) < counts[:, None]] = order
        self._blocks = np.zeros((*self._members.shape, counts.max()))
        random = np.random.default_rng(0)
        for column, _ in np.ndindex(counts.max(), _PROBES):
            signs, probe = random.choice([-1.0, 1.0], len(counts)), np.zeros(size + 1)
            probe[self._members[:, column]] = signs
            image = np.append(product(probe[:size]), 0.0)[self._members]
            self._blocks[:, :, column] += image * signs[:, None] / _PROBES
        self._blocks *= (self._members < size)[:, None, :]

    @functools.cached_property
    def eigenvalues(self) -> Complex[np.ndarray, " coarse"]:
        """Those of the longest waves alone."""
        return np.linalg.eigvals(self._dense).astype(complex)

    def inverse(self, shift: complex) -> Inverse:
        dense, blocks = (
            np.linalg.inv(x - shift * np.eye(x.shape[-1])) for x in (self._dense, self._blocks)
        )
        rows, columns = np.broadcast_arrays(self._members[:, :, None], self._members[:, None, :])
        is_kept = np.maximum(rows, columns) < self._size
        sparse = scipy.sparse.csr_array((blocks[is_kept], (rows[is_kept], columns[is_kept])))

        def apply(r: HostVector, transposed: bool) -> HostVector:
            x = (sparse.T if transposed else sparse) @ r
            x[self._coarse] = (dense.T if transposed else dense) @ r[self._coarse]
            return x

        return apply


def _unit(size: int, index: int) -> HostVector:
    return np.eye(1, size, index)[0]

"""The eigenvalues of a large matrix that are nearest to a given point, by ARPACK.

Arnoldi's method runs on (A − σ)⁻¹: see Lehoucq, Sorensen and Yang, "ARPACK Users' Guide" (1998).
It can miss copies of a multiple eigenvalue, which symmetric problems are full of. So it is started
again beside the modes that it has found, until no nearer one turns up.
"""

import functools
from collections.abc import Callable, Iterator

import numpy as np
import scipy.linalg
import scipy.sparse.linalg
from jaxtyping import Complex, Inexact

from .preconditioners import HostMap, HostVector
from .shift_invert import NoConvergence, Operator, tolerance

Basis = Inexact[np.ndarray, "n k"]
Values = Complex[np.ndarray, " k"]

_MOST_PASSES, _MOST_RESTARTS = 24, 200
# A pass that only looks for a missing eigenvalue has these tolerances. The first suffices if the
# rest of the spectrum is far away, where it may be too dense for the second.
_VERY_ROUGH, _ROUGH = 0.05, 1e-3
# The shift lies this far to the right of the centre, relative to the range of the wanted
# eigenvalues. A shift at the centre itself would be singular if that is a zero mode.
_OFFSET = 0.1234
_ZERO_MODES = 12
# A Cayley transform shows rates of growth that are within about a factor 10 of its own.
_CAYLEY_RATIO = 64


def invariant_subspaces(operator: Operator, centre: complex, count: int) -> tuple[Basis, Basis]:
    """Right and left bases, with leftᵀ·right = I, that hold the `count` modes nearest `centre`."""
    # About zero, both members of each ± pair are found.
    wanted = count if centre else 2 * count
    extent = _extent(operator, centre, wanted)
    shift = centre + _OFFSET * extent

    def radius(values: Values) -> float:
        return _radius(values, centre, shift, count, extent)

    solve, solve_transposed = operator.solvers(shift, tolerance())
    right, values = _subspace(solve, operator.size, shift, wanted, radius)
    reach = radius(values)
    right, kept = (
        _within(right, operator.product, shift, reach),
        values[abs(values - shift) <= reach],
    )
    if operator.is_hamiltonian and np.all(abs(-kept.conj() - shift) <= reach):
        # If x is a right vector for λ, then Jx̄ is a left vector for its partner −λ̄.
        left = np.stack([operator.flow(x.conj()) for x in right.T], axis=1)
    else:
        left, _ = _subspace(solve_transposed, operator.size, shift, wanted, lambda _: reach, values)
        left = _within(left, lambda x: operator.product(x, transposed=True), shift, reach)
    if left.shape != right.shape:
        raise NoConvergence
    return right, np.linalg.solve(left.T @ right, left.T).T


def suspects(
    operator: Operator, covered: Callable[[complex], bool], rate: float
) -> Iterator[complex]:
    """Rough eigenvalues that may grow, outside the region that has been `covered`.

    The longest waves of a field show weak instabilities. Strong ones, from about this `rate` up,
    are the only eigenvalues that the Cayley transform (A + τ)/(A − τ) puts outside the unit circle.
    See Meerbergen, Spence and Roose, "Shift-invert and Cayley transforms for detection of rightmost
    eigenvalues of nonsymmetric matrices", BIT 34 (1994).
    """
    coarse = operator.approximation.eigenvalues
    growing = coarse[(coarse.real > tolerance() * np.abs(coarse)) & (coarse.imag <= 0)]
    yield from [x for x in growing[np.argsort(-growing.real)] if not covered(x)][:3]
    while rate < 4 * operator.typical:
        tau = rate * _CAYLEY_RATIO**0.5
        solve, rate = operator.solvers(complex(tau), _ROUGH / 64)[0], rate * _CAYLEY_RATIO
        start = np.random.default_rng(0).standard_normal(operator.size)
        cayley = functools.partial(_cayley, solve, tau)
        for factor in _dominant(cayley, start, 1, _ROUGH, restarts=2)[0]:
            value = tau * (factor + 1) / (factor - 1) if abs(factor) > 1 + 16 * _ROUGH else None
            if value is not None and not covered(value):
                yield complex(value.real, -abs(value.imag))


def _cayley(solve: HostMap, tau: float, x: HostVector) -> HostVector:
    return x + 2 * tau * solve(x)


def _extent(operator: Operator, centre: complex, wanted: int) -> float:
    """Roughly the distance from the centre to the first eigenvalue that is not wanted."""
    evenly = (operator.typical or 1.0) * wanted / operator.size
    distances = np.sort(np.abs(operator.approximation.eigenvalues - centre))
    # The zero modes of a few symmetries must not count.
    beyond = distances[wanted + _ZERO_MODES :]
    return beyond[0] if len(beyond) and beyond[0] > tolerance() * evenly else evenly


def _subspace(
    solve: HostMap,
    size: int,
    shift: complex,
    wanted: int,
    radius: Callable[[Values], float],
    expected: Values | None = None,
) -> tuple[Basis, Values]:
    """An orthonormal basis of an invariant subspace with all the eigenvalues within the `radius`.

    If these are known to be among those `expected`, none has to be sought beyond their number.
    """
    random, dtype = np.random.default_rng(0), complex if shift.imag else float
    basis, values = np.zeros((size, 0), dtype), np.zeros(0, complex)

    def beside(x: HostVector) -> HostVector:
        return x - basis @ (x.conj() @ basis).conj()

    def dominant(k: int, accuracy: float) -> tuple[Values, Basis]:
        start = beside(random.standard_normal(size))
        found = _dominant(lambda x: beside(solve(beside(x))), start, k, accuracy, _MOST_RESTARTS)
        if not len(found[0]):
            raise NoConvergence
        return found

    def is_clear(reach: float, accuracy: float) -> bool:
        return abs(dominant(1, accuracy)[0][0]) * reach < 1 - 4 * accuracy

    for _ in range(_MOST_PASSES):
        inverses, vectors = dominant(wanted, tolerance())
        if np.max(np.abs(inverses)) * radius(values) < 1 and len(values):
            return basis, values
        if not shift.imag:
            # The basis is real, and has the conjugate of each vector too.
            is_new = (inverses.imag >= 0) | ~np.isin(inverses.conj(), inverses)
            is_pair = is_new & (inverses.imag != 0)
            vectors = np.hstack([vectors[:, is_new].real, vectors[:, is_pair].imag])
            inverses = np.concatenate([inverses[is_new], inverses[is_pair].conj()])
        basis = scipy.linalg.qr(np.hstack([basis, vectors]), mode="economic")[0]
        values = np.concatenate([values, shift + 1 / inverses])

        reach, wanted = radius(values), max(wanted // 2, min(wanted, 4))
        if expected is not None:
            if np.sum(abs(values - shift) <= reach) >= np.sum(abs(expected - shift) <= reach):
                return basis, values
        elif reach < np.inf and any(is_clear(reach, x) for x in (_VERY_ROUGH, _ROUGH)):
            return basis, values
    raise NoConvergence


def _dominant(
    apply: HostMap, start: HostVector, k: int, accuracy: float, restarts: int
) -> tuple[Values, Basis]:
    """The k eigenvalues of largest modulus and their vectors, or as many as have converged."""
    size = len(start)
    matrix = scipy.sparse.linalg.LinearOperator((size, size), apply, dtype=start.dtype)
    vectors = min(max(3 * k, 24), size)
    try:
        return scipy.sparse.linalg.eigs(
            matrix, k, v0=start, ncv=vectors, tol=accuracy, maxiter=restarts
        )
    except scipy.sparse.linalg.ArpackNoConvergence as partly:
        return partly.eigenvalues, partly.eigenvectors
    except scipy.sparse.linalg.ArpackError as error:
        raise NoConvergence from error


def _radius(values: Values, centre: complex, shift: complex, count: int, extent: float) -> float:
    """The distance from the shift within which lie the wanted modes, if enough are in `values`."""
    values, noise = values[np.argsort(np.abs(values - centre))], tolerance() ** 0.25 * extent
    # Those below the real axis are reported, those on its positive half, and half of the zeros.
    on_axis = np.where(abs(values) <= noise, 0.5, values.real > 0)
    shares = np.cumsum(np.where(abs(values.imag) <= noise, on_axis, values.imag < 0))
    if not np.any(shares >= count):
        return np.inf
    wanted = values[: np.argmax(shares >= count) + 1]
    # A growing mode has a decaying partner, which is further from the shift.
    partners = wanted if centre.real else -abs(wanted.real) + 1j * wanted.imag
    reach = np.max(np.abs(partners - shift))
    # The circle must not cut through a multiple eigenvalue.
    for distance in np.sort(np.abs(values - shift)):
        if distance > reach + noise:
            break
        reach = max(reach, distance)
    return reach + noise / 2


def _within(basis: Basis, product: HostMap, shift: complex, reach: float) -> Basis:
    """The part of an invariant subspace whose eigenvalues are within `reach` of the shift."""
    projected = np.stack([basis.conj().T @ product(column) for column in basis.T], axis=1)
    _, vectors, kept = scipy.linalg.schur(projected + 0j, sort=lambda x: abs(x - shift) <= reach)
    return basis @ vectors[:, :kept]

"""Polynomials on one element, [−1, 1], held as their values at Gauss nodes."""

import functools
from typing import NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Float


class Element(NamedTuple):
    nodes: Float[np.ndarray, " n"]
    weights: Float[np.ndarray, " n"]
    #: These act on the values: to give the derivative, the values at −1 and 1, and the coefficients
    #: of the Chebyshev polynomials.
    derivative: Float[np.ndarray, "n n"]
    traces: Float[np.ndarray, "2 n"]
    chebyshev: Float[np.ndarray, "n n"]


@functools.lru_cache(maxsize=16)
def element(n: int) -> Element:
    nodes = scipy.special.roots_legendre(n)[0]
    values, slopes = _legendre(np.append(nodes, [-1, 1]), n)
    weights = 1 / np.sum(values[:n] ** 2, axis=1)
    # Scaled so, the matrix is orthogonal but for the rounding of the nodes.
    roots = np.sqrt(weights)
    coefficients = np.linalg.inv(roots[:, None] * values[:n]) * roots
    chebyshev = np.linalg.inv(np.polynomial.chebyshev.chebvander(nodes, n - 1))
    return Element(nodes, weights, slopes[:n] @ coefficients, values[n:] @ coefficients, chebyshev)


def _legendre(x: Float[np.ndarray, " m"], n: int) -> Float[np.ndarray, "2 m n"]:
    """The first n orthonormal Legendre polynomials, and their derivatives."""
    # The wider type, where there is one, keeps the recurrence's round-off out of the result.
    values = np.polynomial.legendre.legvander(x.astype(np.longdouble), n - 1)
    slopes, factors = np.zeros_like(values), 2 * np.arange(n) + 1
    for parity in 0, 1:
        sums = np.cumsum((factors * values)[:, parity : n - 1 : 2], axis=1)
        slopes[:, parity + 1 :: 2] = sums
    return (np.sqrt(factors / 2) * np.stack([values, slopes])).astype(float)

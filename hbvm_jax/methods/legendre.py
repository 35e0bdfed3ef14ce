"""Tables of the Legendre polynomials P_j, orthonormal on [0, 1], at quadrature nodes c_i.

Rounding errors that break the symmetry of a table make the energy drift linearly: see Hairer,
McLachlan and Razakarivony, Achieving Brouwer's law with implicit Runge-Kutta methods, BIT 48
(2008). So the tables are computed in decimal arithmetic, rounded once, and exactly symmetric about
c = ½. The Gauss and Lobatto rules are in Abramowitz and Stegun, Handbook of Mathematical Functions,
25.4.
"""

import dataclasses
import functools
import math
from decimal import Decimal, localcontext
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float

#: The Legendre coefficients of a vector over one step.
Rows = Float[Array, "s ..."]
Number = TypeVar("Number", Decimal, Array)

# For rows up to this length, calling a matrix product costs more than computing it.
_SHORT_ROW = 8


@dataclasses.dataclass(frozen=True, eq=False)
class Quadrature:
    #: The nodes, measured from the middle of the step: c_i − ½.
    offsets: Float[np.ndarray, " k"]
    #: b_i P_j(c_i), which takes values at the nodes to coefficients. Row 0 holds the weights b_i.
    project: Float[np.ndarray, "s k"]
    #: ∫ P_j from 0 to c_i, less ½ for j = 0. It takes the coefficients of y′ to the values of y at
    #: the nodes, measured from the midpoint of the chord.
    integrate: Float[np.ndarray, "k s"]

    @property
    def evaluate(self) -> Float[np.ndarray, "k s"]:
        """P_j(c_i), which takes coefficients to values at the nodes."""
        return (self.project / self.project[0]).T


@functools.cache
def quadrature(k: int, s: int) -> Quadrature:
    """The Gauss rule with k nodes, tabulated for the first s polynomials."""
    with localcontext(prec=50):
        guesses, _ = np.polynomial.legendre.leggauss(k)
        upper = [_refine_root(Decimal(x), k) for x in guesses[(k + 1) // 2 :]]
        roots = [-x for x in reversed(upper)] + [Decimal(0)] * (k % 2) + upper
        weights = [(1 - x * x) / (k * _legendre_values(x, k)[k - 1]) ** 2 for x in roots]
        return _tabulate(roots, weights, s)


@functools.cache
def lobatto(n: int, s: int) -> Quadrature:
    """The Lobatto rule of degree 2n − 1. Its n + 1 nodes are 0, 1 and the extrema of P_n."""
    with localcontext(prec=50):
        guesses = np.polynomial.Legendre.basis(n).deriv().roots().real
        upper = [*(_refine_extremum(Decimal(x), n) for x in guesses[n // 2 :]), Decimal(1)]
        nodes = [-x for x in reversed(upper)] + [Decimal(0)] * (1 - n % 2) + upper
        weights = [1 / (n * (n + 1) * _legendre_values(x, n)[n] ** 2) for x in nodes]
        return _tabulate(nodes, weights, s)


def _tabulate(nodes: list[Decimal], weights: list[Decimal], s: int) -> Quadrature:
    norms = [Decimal(2 * j + 1).sqrt() for j in range(s)]
    project, integrate = [], []
    for x, weight in zip(nodes, weights, strict=True):
        values = _legendre_values(x, s)
        project.append([weight * norms[j] * values[j] for j in range(s)])
        higher = [(values[j + 1] - values[j - 1]) / (2 * norms[j]) for j in range(1, s)]
        integrate.append([x / 2, *higher])
    return Quadrature(
        np.array(nodes, float) / 2, np.array(project, float).T, np.array(integrate, float)
    )


def _legendre_values(x: Number, degree: int) -> list[Number]:
    """The Legendre polynomials on [−1, 1] up to `degree`, by their recurrence."""
    values = [0 * x + 1, x]
    for j in range(1, degree):
        values.append(((2 * j + 1) * x * values[j] - j * values[j - 1]) / (j + 1))
    return values


def _refine_root(x: Decimal, degree: int) -> Decimal:
    for _ in range(3):
        *_, below, value = _legendre_values(x, degree)
        x -= value * (x * x - 1) / (degree * (x * value - below))
    return x


def _refine_extremum(x: Decimal, degree: int) -> Decimal:
    for _ in range(3):
        *_, below, value = _legendre_values(x, degree)
        x -= (x * value - below) / ((degree + 1) * value)
    return x


@functools.cache
def integration_matrix(s: int) -> Float[np.ndarray, "s s"]:
    """X, which takes the coefficients of a polynomial to the first s of its antiderivative."""
    with localcontext(prec=50):
        xi = np.array([1 / (2 * Decimal(4 * j * j - 1).sqrt()) for j in range(1, s)], float)
    matrix = np.diag(xi, -1) - np.diag(xi, 1)
    matrix[0, 0] = 0.5
    return matrix


def coupling(j: int) -> float:
    """ξ_j, the coefficient of P_j in the integral of P_{j−1}."""
    return float(integration_matrix(j + 1)[j, j - 1])


def leading_coefficient(s: int) -> float:
    """The coefficient of P_s in the expansion of t^s/s!."""
    return 1 / math.perm(2 * s, s) / math.sqrt(2 * s + 1)


def oscillation_coefficient(phase: Float[Array, "..."], s: int) -> Float[Array, "..."]:
    """Roughly the coefficient of P_s in an oscillation that turns by `phase`, capped at one."""
    return jnp.minimum(phase * leading_coefficient(s) ** (1 / s), 1.0) ** s


@dataclasses.dataclass(frozen=True, eq=False)
class Eigenbasis:
    """X ≈ `expand` ∘ diag(`values`) ∘ `reduce`, with one eigenvalue of each conjugate pair.

    `reduce` yields the m real parts and then the m imaginary parts; `expand` takes them back.
    """

    values: np.ndarray
    reduce: Float[np.ndarray, "2*m s"]
    expand: Float[np.ndarray, "s 2*m"]


@functools.cache
def eigenbasis(s: int, epsilon: float) -> Eigenbasis:
    matrix = integration_matrix(s).copy()
    values, vectors = np.linalg.eig(matrix)
    if np.linalg.cond(vectors) > epsilon**-0.5:
        # The condition number grows like 3.7^s. Integrating from y(0) = −α y(1) in place of
        # y(0) = 0 caps it near 1/α. This changes the speed of the iteration, but not its root.
        matrix[0, 0] -= epsilon**0.5
        values, vectors = np.linalg.eig(matrix)
    values, vectors = values[values.imag >= 0] + 0j, vectors[:, values.imag >= 0]
    expand = np.hstack([vectors.real, -vectors.imag])
    used = np.concatenate([np.ones(len(values), bool), values.imag > 0])
    reduce = np.zeros_like(expand.T)
    reduce[used] = np.linalg.inv(expand[:, used])
    return Eigenbasis(values, reduce, expand)


@functools.cache
def continuation(s: int) -> Float[np.ndarray, "s s s"]:
    """T such that P_j(1 + r c) = Σ_m r^m Σ_i T[m, i, j] P_i(c). No entry is negative."""
    table = np.zeros((s, s, s))
    for m, i, j in np.ndindex(table.shape):
        taylor = math.comb(j, m) * math.comb(j + m, m)
        moment = math.perm(m, i) / math.perm(m + i + 1, i + 1)
        table[m, i, j] = taylor * moment * math.sqrt((2 * i + 1) * (2 * j + 1))
    return table


def integrals(c: Float[Array, ""], s: int) -> Float[Array, " s"]:
    """∫ P_j from 0 to any `c`, for j < s.

    By Legendre's equation it is a multiple of c(c − 1)P_j′, whose rounding error vanishes with c.
    """
    values, slopes = _legendre_values(2 * c - 1, s), [0 * c, 1 + 0 * c]
    for j in range(1, s - 1):
        slopes.append(slopes[j - 1] + (2 * j + 1) * values[j])
    scaled = [2 * math.sqrt(2 * j + 1) / (j * (j + 1)) * slopes[j] for j in range(1, s)]
    return jnp.stack([c, *(c * (c - 1) * x for x in scaled)])


def mix(table: Float[np.ndarray | Array, "i j"], rows: Float[Array, "j ..."]) -> Array:
    """The linear combinations of `rows` whose coefficients are the rows of `table`."""
    table = jnp.asarray(table, rows.dtype)
    # The product flattens its rows, and a kernel fused with that would not be vectorised.
    rows = jax.lax.optimization_barrier(rows)
    # A GPU would otherwise multiply float32 at a lower precision.
    return jnp.tensordot(table, rows, 1, precision="highest")


def mix_once(table: Float[Array, "i j"], rows: Float[Array, "j ..."]) -> Array:
    """`mix`, for a table that is computed for these rows and used only once."""
    return mix(table, rows) if _is_long(rows) else _summed(table, rows)


def mix_in_loop(table: Float[np.ndarray, "i j"], rows: Float[Array, "j ..."]) -> Array:
    """`mix`, written for short rows so that XLA compiles a whole iteration to one kernel."""
    if _is_long(rows):
        return mix(table, rows)

    summed = custom_vmap(lambda rows: _summed(table, rows))
    # Under `vmap` the rows are long again, so `mix` is faster. The derivative uses `mix` too,
    # because reverse mode must transpose it.
    summed.def_vmap(
        lambda size, batched, rows: (jax.vmap(functools.partial(mix, table))(rows), True)
    )
    product = jax.custom_jvp(lambda rows: summed(rows))
    # JAX assumes that a function and the value from its rule have their batch on the same axis.
    product.defjvp(lambda primals, tangents: (product(*primals), mix(table, *tangents)))
    return product(rows)


def _is_long(rows: Float[Array, "j ..."]) -> bool:
    return math.prod(rows.shape[1:]) > _SHORT_ROW


def _summed(table: Float[np.ndarray | Array, "i j"], rows: Float[Array, "j ..."]) -> Array:
    columns = jnp.expand_dims(jnp.asarray(table, rows.dtype), range(2, rows.ndim + 1))
    return jnp.sum(columns * rows[None], axis=1)

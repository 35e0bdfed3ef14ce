"""HBVM with the linear part advanced exactly.

Keep every Legendre coefficient of the linear force, and only the first s of the rest. For a mode of
frequency ω the stage equations are then an infinite tridiagonal system, with no forcing beyond row
s − 1. Eliminating that tail multiplies the last coefficient of y′ by a real number,

    d·Z_{s−1} = flow(G_{s−1}),        d = (θ/(2s − 1))·j_{s−2}(θ)/j_{s−1}(θ),        θ = hω/2,

with the spherical Bessel functions j. Every term of Σ G_j·Z_j still vanishes, so the energy is
conserved whatever error d has. Since d has zeros and poles, it is carried as a fraction.
"""

import dataclasses
import functools
import math
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..systems.field import FieldSystem
from ..systems.operators import Diagonal, ModalOperator
from ..systems.system import Dynamics, Modes, Scalar
from ..tracing.transforms import epsilon, times
from .hbvm import HBVM
from .iterations import Iteration, Linear, Newton
from .legendre import Quadrature, coupling, eigenbasis, integration_matrix, mix, quadrature
from .method import Interval, Memory
from .stages import Rows, StageEquation

PerMode = Float[Array, "*modes"]


class ExponentialHBVM(HBVM):
    """HBVM(k, s) for a field, with the linear part of the equation advanced exactly.

    Only the potential's force is projected on s Legendre polynomials. A linear wave is exact at
    any step, so the fast modes of rough data do not limit h. The order is 2s, and the energy is
    conserved as by `HBVM(k, s)`.

    Args:
        k: The number of nodes, from s to 256.
        s: The degree, at most 64.
    """

    def __init__(self, k: int, s: int) -> None:
        super().__init__(k, s)

    def check(self, system: Dynamics) -> None:
        if not system.semilinear:
            raise ValueError(
                f"{self!r} needs the linear part of a field, as in SemilinearWave, Schrodinger or "
                f"KdV. For {type(system).__name__} use HBVM."
            )

    @property
    def rule(self) -> Quadrature:
        return _with_two_rows(quadrature(self.k, self.s))

    def equation(
        self,
        system: Dynamics,
        interval: Interval,
        y: Modes,
        compensation: Modes,
        memory: Memory,
        *,
        chosen: bool = False,
    ) -> StageEquation:
        # Advancing the mean of f″ exactly too is more accurate. But that mean follows the solution,
        # as a chosen step does, and a fixed step would lose its symmetry and its exact derivative.
        shift = memory["shift"]
        exact = shift if chosen else jnp.zeros_like(shift)
        return ExponentialEquation(system, interval, y, compensation, shift, self.rule, exact)

    def _iteration(self, equation: StageEquation, chosen: bool) -> Iteration:
        return _ExponentialNewton()


@functools.cache
def _with_two_rows(rule: Quadrature) -> Quadrature:
    """The tail may be eliminated after any row that has no forcing, and is simplest after two."""
    missing = 0, max(2 - len(rule.project), 0)
    project, integrate = (
        np.pad(rule.project, [missing, (0, 0)]),
        np.pad(rule.integrate, [(0, 0), missing]),
    )
    return dataclasses.replace(rule, project=project, integrate=integrate)


class ExponentialEquation(StageEquation):
    #: d, as a numerator and a denominator.
    fraction: tuple[PerMode, PerMode]
    #: The part of `shift` that is advanced exactly.
    exact_shift: Scalar

    def __init__(
        self,
        system: Dynamics,
        interval: Interval,
        y: Modes,
        compensation: Modes,
        shift: Scalar,
        rule: Quadrature,
        exact_shift: Scalar,
    ) -> None:
        super().__init__(system, interval, y, compensation, shift, rule)
        exact = cast(FieldSystem, system).linear_part(exact_shift)
        self.exact_shift = exact_shift
        self.fraction = bessel_ratio(self.h**2 * exact.squared_frequencies() / 4, self.s - 1)

    def residual(self, coefficients: Rows, remainder: Rows) -> Rows:
        """Each row that holds d is multiplied through, so that nothing is divided by zero."""
        gradient, (n, m) = self.gradient(coefficients, remainder), self.fraction
        # Row by row, all of it is one pass over the modes.
        if self.momentum is None:
            drives = list(jnp.unstack(gradient))
        else:
            drives = self._rows_from(self.momentum, -self.h, gradient)
        rows = zip(drives, jnp.unstack(coefficients), strict=True)
        *rest, before, last = (self.system.flow(drive) - rate for drive, rate in rows)
        if self.momentum is not None:
            # The last coefficient of p′ is −G/d, and it enters the row before.
            before = times(n, before) + times(m - n, self.h * coupling(self.s - 1) * gradient[-1])
        return jnp.stack([*rest, before, times(m, last) + times(m - n, coefficients[-1])])

    def projected_diagonal(self) -> Modes:
        return cast(Scalar, self.shift) - self.exact_shift

    def truncated(self, coefficients: Rows, remainder: Rows) -> None:
        return None


class _ExponentialNewton(Newton):
    """The Newton matrix differs from HBVM's in two rows at most: Woodbury's formula inverts it."""

    def preconditioner(self, equation: StageEquation) -> Linear:
        plain, equation = super().preconditioner(equation), cast(ExponentialEquation, equation)
        operator, s, h = cast(ModalOperator, equation.operator()), equation.s, equation.h
        (n, m), phases = equation.fraction, h**2 * operator.squared_frequencies()
        # With K for HBVM's inverse, x = K(r + αe_{s−1} + βe_{s−2}) solves all the other rows.
        # What Kr leaves in the last two decides α and β.
        if equation.momentum is None:
            # Here β = 0, and Ke_{s−1} = u + v·hB.
            u, v = _solve_modes(phases, np.eye(s)[-1], integration_matrix(s)[:, -1])
            a, b = m - (m - n) * u[-1], (m - n) * v[-1]
            matrix = a, -phases * b, b, a
        else:
            u, v = _solve_modes(phases, np.eye(s)[-1], np.eye(s)[-2])
            pull = (m - n) * phases * coupling(s - 1) ** 2
            matrix = n - pull * v[-2], pull * u[-2], (m - n) * v[-1], m - (m - n) * u[-1]
        # Stacked, the four entries are one kernel.
        a, b, c, d = jnp.split(jax.lax.optimization_barrier(jnp.stack(matrix)), 4)
        scale = 1 / (a * d - b * c)
        first, second = jax.lax.optimization_barrier(
            (scale * (a * u + b * v), scale * (c * u + d * v))
        )

        def precondition(r: Rows) -> Rows:
            x = plain(r)
            last = times(1 - m, r[-1]) + times(m - n, x[-1])
            if equation.momentum is None:
                other = h * operator.apply(last)
            else:
                other = times(1 - n, r[-2]) + times(pull, x[-2])
            last, other = jax.lax.optimization_barrier((last, other))
            extra = range(1, 1 + r.ndim - u.ndim)
            return (
                x
                + jnp.expand_dims(first, extra) * last[None]
                + jnp.expand_dims(second, extra) * other[None]
            )

        return precondition


def _solve_modes(phases: PerMode, *vectors: np.ndarray) -> list[Float[Array, "s *modes"]]:
    """(I + (hω)²X²)⁻¹ times each of `vectors`, for every mode, in one matrix product."""
    basis = eigenbasis(len(vectors[0]), epsilon())
    factors = -(basis.values**2).reshape(-1, *[1] * phases.ndim)
    z = jnp.asarray(factors.real, phases.dtype), jnp.asarray(factors.imag, phases.dtype)
    tables = []
    for vector in vectors:
        a, b = map(np.diag, np.split(basis.reduce @ vector, 2))
        tables.append(basis.expand @ np.block([[a, -b], [b, a]]))
    solutions = mix(np.vstack(tables), jnp.concatenate(Diagonal(phases).reciprocal(z)))
    return jnp.split(solutions, len(vectors))


def bessel_ratio(squares: PerMode, order: int) -> tuple[PerMode, PerMode]:
    """(θ/(2n + 1))·j_{n−1}(θ) and j_n(θ) at n = `order`, up to a common factor, from θ².

    The recurrence for j is stable upwards while n < θ, and downwards from well beyond θ. As a
    continued fraction each way, it compiles to one kernel.
    """
    slow = squares < (order + 1) ** 2
    small = jnp.where(slow, squares, 0.0)
    downwards = jnp.ones_like(small)
    for n in range(order + math.ceil(8 * (order + 1) ** (1 / 3)), order - 1, -1):
        downwards = 1 - small / ((2 * n + 1) * (2 * n + 3) * downwards)

    # θ·j_{n−1}/j_n. At a pole, the next term takes up the infinity.
    large = jnp.where(slow, (order + 1) ** 2, squares)
    upwards = jnp.sqrt(large) / jnp.tan(jnp.sqrt(large))
    for n in range(order):
        upwards = large / (2 * n + 1 - upwards)
    ratio = jax.lax.optimization_barrier(jnp.where(slow, downwards, upwards / (2 * order + 1)))
    above = jnp.abs(ratio) > 1
    return jnp.where(above, 1.0, ratio), 1 / jnp.where(above, ratio, 1.0)

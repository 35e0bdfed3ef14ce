"""Products with A, and solves with A − σ by GMRES, for a large system and in NumPy's terms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse.linalg
from jaxtyping import Array, Float

from ...tracing.precision import highest_precision
from ...tracing.transforms import epsilon, real_dtype, times
from ..phase_space import PhaseSpace, Vector, time_zero
from .linearization import Linearization
from .preconditioners import HostMap, HostVector, Sparse, TwoScales

_RESTART, _MOST_RESTARTS = 150, 8


class NoConvergence(RuntimeError):
    pass


def tolerance() -> float:
    """The accuracy of the vectors. That of the eigenvalues is its square."""
    return epsilon() ** 0.5 / 4


class Operator:
    """A, in balanced units."""

    def __init__(self, linear: Linearization) -> None:
        self._linear, space = linear, linear.frame.space
        self.size, self.units = space.size, _units(linear)
        noise = np.random.default_rng(0).standard_normal(self.size)
        #: The root mean square of the frequencies of all the modes.
        self.typical = float(np.linalg.norm(self.product(noise)) / np.linalg.norm(noise))
        if not np.isfinite(self.typical):
            raise NoConvergence
        turned = self.flow(self.product(noise))
        defect = turned + self.product(self.flow(noise), transposed=True)
        #: Whether AᵀJ = −JA, for a J whose square is a multiple of the identity.
        self.is_hamiltonian = bool(
            np.linalg.norm(defect) < tolerance() * np.linalg.norm(turned)
            and np.linalg.matrix_rank([noise, self.flow(self.flow(noise))], rtol=tolerance()) == 1
        )
        kind = TwoScales if space.is_field else Sparse
        self.approximation = kind(self.product, space)

    def product(self, x: HostVector, transposed: bool = False) -> HostVector:
        if np.iscomplexobj(x):
            return self.product(x.real, transposed) + 1j * self.product(x.imag, transposed)
        image = _product(self._linear, self.units, np.asarray(x, real_dtype()), transposed)
        return np.asarray(image, float)

    def flow(self, x: HostVector) -> HostVector:
        if np.iscomplexobj(x):
            return self.flow(x.real) + 1j * self.flow(x.imag)
        return np.asarray(_flow(self._linear.frame.space, np.asarray(x, real_dtype())), float)

    def solvers(self, shift: complex, accuracy: float) -> tuple[HostMap, HostMap]:
        """The inverses of A − `shift` and of its transpose. They are real if the shift is."""
        shift, dtype = (shift, complex) if shift.imag else (shift.real, float)
        precondition = self.approximation.inverse(shift)

        def solve(b: HostVector, transposed: bool) -> HostVector:
            if np.iscomplexobj(b) and not shift.imag:
                return solve(b.real, transposed) + 1j * solve(b.imag, transposed)

            def preconditioned(x: HostVector) -> HostVector:
                return precondition(self.product(x, transposed) - shift * x, transposed)

            x, failed = scipy.sparse.linalg.gmres(
                scipy.sparse.linalg.LinearOperator((self.size,) * 2, preconditioned, dtype=dtype),
                precondition(b, transposed),
                rtol=accuracy,
                restart=_RESTART,
                maxiter=_MOST_RESTARTS,
            )
            if failed:
                raise NoConvergence
            return x

        return functools.partial(solve, transposed=False), functools.partial(solve, transposed=True)


_flow = jax.jit(PhaseSpace.flow)


@jax.jit
def _units(linear: Linearization) -> Vector:
    space = linear.frame.space
    noise = space.smoothing(linear.state) * space.noise()
    # A² has the units of a squared frequency, whatever those of q and p are.
    squared = jnp.linalg.norm(linear.product(linear.product(noise))) / jnp.linalg.norm(noise)
    slowest = jnp.where(squared > 0, jnp.sqrt(squared) / space.size, 1.0)
    return space.balanced_units(linear.state, time_zero(), slowest)


@functools.partial(jax.jit, static_argnums=3)
def _product(
    linear: Linearization, units: Vector, x: Vector, transposed: bool
) -> Float[Array, " n"]:
    with highest_precision():
        if transposed:
            return times(units, linear.transposed_product(x / units))
        return linear.product(units * x) / units

"""`normal_modes` checks that a state is stationary, finds its spectrum, and builds the result."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Int, PyTree

from ...results import GroundState, NormalModes, Status
from ...results.status import Code, describe
from ...systems import System
from ...systems.system import Scalar
from ...tracing import arguments
from ...tracing.precision import highest_precision
from ...tracing.transforms import concrete, is_compiling, is_traced, one_or_nan, without_derivative
from ..inputs import check_system, given_state, staged_at_rest
from ..phase_space import PhaseSpace, Vector, time_zero
from ..reporting import reported
from ..stationary import Frame, stationarity
from .dense import dense_spectrum
from .errors import Errors
from .spectrum import Spectrum

# A system is small up to this many real unknowns. Under `jit` or `vmap`, where SciPy cannot be
# called, the matrix is formed up to the second number.
_SMALL, _MOST_DENSE = 1200, 4096
_DEFAULT_COUNT = 10


def normal_modes(
    system: System, state: PyTree, count: int | None = None, near: ArrayLike = 0
) -> NormalModes:
    """Find the small oscillations, ∝ exp(−iωt), about a stationary state.

    The equation is linearised in the frame that turns with the state, so for a condensate these are
    the Bogoliubov–de Gennes equations: see Pitaevskii and Stringari, "Bose–Einstein Condensation
    and Superfluidity" (2016), chapter 5. Of each pair ±ω, the one with Re ω > 0, or else with
    Im ω ≥ 0, is returned. The zero modes of symmetries are exactly zero.

    A system with up to 1200 real unknowns is diagonalised whole, and works under every
    transformation and in `sweep`. A larger one is solved by ARPACK, without forming its matrix.
    A frequency can be differentiated by any parameter, and the state moves with that parameter.

    Args:
        system: An equation that does not depend on t.
        state: An equilibrium, a state that only turns its phase or travels, or a `GroundState`.
            The position alone stands for a state at rest.
        count: The number of modes. The default is all of them for a small system, and else ten.
        near: The modes are those whose ω is nearest to this number, in rising order of distance.

    Raises:
        ValueError: The state is not stationary. Under `jit`, `vmap` or `sweep`, `status` says so.
    """
    check_system(system)
    system, fields = staged_at_rest(system, given_state("state", state))
    space = PhaseSpace.of(system, fields)
    if not space.is_autonomous():
        raise ValueError(
            "normal_modes needs an equation that does not depend on t. Leave t out of its "
            "functions, or use periodic_orbit for the stability under a periodic drive."
        )
    near = arguments.numbers("near", near, allow_complex=True) + 0j
    if near.ndim:
        raise ValueError(f"near must be one number; got shape {near.shape}.")
    count = _checked_count(count, space.size)

    frame, z, check = _prepare(space, fields, *_known_of(state, space))
    if concrete(check.code) == Code.NOT_STATIONARY:
        raise ValueError(
            f"normal_modes {describe(Code.NOT_STATIONARY, 0)} Its residual is "
            f"{concrete(check.residual):.2e}."
        )
    fixed = without_derivative((frame, z, near))
    is_known = not (is_traced(fixed) or is_compiling())
    if space.size > _SMALL and is_known and 8 * count < space.size:
        # SciPy's sparse solvers are slow to import.
        from .matrix_free import matrix_free_spectrum

        spectrum = matrix_free_spectrum(frame, z, check.errors, fixed[2], count)
    elif space.size <= _MOST_DENSE:
        spectrum = dense_spectrum(frame, z, check.errors, fixed[2], count)
    else:
        remedy = (
            f"Ask for fewer than {space.size // 8} modes"
            if is_known
            else "Call normal_modes outside jit, vmap and sweep, in a plain loop; jax.grad works"
        )
        raise ValueError(
            f"The matrix of a system with {space.size} real unknowns is too large to form; the "
            f"limit is {_MOST_DENSE}. {remedy}. Otherwise use fewer points."
        )
    return reported(_result(space, spectrum, check), "The normal modes")


class _Check(NamedTuple):
    code: Int[Array, ""]
    residual: Scalar
    errors: Errors


def _checked_count(count: int | None, size: int) -> int:
    available = (size + 1) // 2
    if count is None:
        return available if size <= _SMALL else _DEFAULT_COUNT
    if (count := arguments.integer("count", count, 1)) > available:
        raise ValueError(f"count must be at most {available}, the number of modes; got {count}.")
    return count


def _known_of(state: PyTree, space: PhaseSpace) -> tuple[Float[Array, " fields"] | None, ArrayLike]:
    """A ground state's rate for the phase of each complex field, and the residual it reached."""
    if not isinstance(state, GroundState):
        return None, 0.0
    if not space.is_field:
        return None, state.residual
    is_complex = np.array(space.field.formulation.state.is_complex)
    rates = jnp.stack(jax.tree.leaves(state.chemical_potential))
    return jnp.broadcast_to(rates, is_complex.shape)[is_complex], state.residual


@jax.jit
def _prepare(
    space: PhaseSpace, state: PyTree, phases: Float[Array, " fields"] | None, reached: Scalar
) -> tuple[Frame, Vector, _Check]:
    with highest_precision():
        z = space.pack(state)
        frame = Frame.around(space, z, phases)
        fixed, point = without_derivative((frame, z))
        holds, residual, error = stationarity(fixed, point)
        errors = Errors.of(fixed, point, jnp.where(holds, error, 0.0))
    # At a minimum with no curvature, such as that of q⁴, no forces cancel to compare with.
    is_as_found = residual <= 4 * without_derivative(reached)
    fault = fixed.space.system.fault(space.modes(point), time_zero())
    code = jnp.where(holds | is_as_found, Code.OK, Code.NOT_STATIONARY)
    code = jnp.where(jnp.isfinite(residual), code, Code.BAD_GUESS)
    return frame, z, _Check(jnp.where(fault == Code.OK, code, fault), residual, errors)


@jax.jit
def _result(space: PhaseSpace, spectrum: Spectrum, check: _Check) -> NormalModes:
    code = jnp.where(spectrum.is_found | (check.code != Code.OK), check.code, Code.NO_EIGENVALUES)
    factor = one_or_nan(code == Code.OK)
    modes, u, v = jax.vmap(lambda x: _amplitudes(space, x * factor))(spectrum.vectors)
    return NormalModes(
        status=Status(code.astype(jnp.int32), time_zero()),
        _grid=space.grid,
        _labels=space.labels,
        frequencies=spectrum.frequencies * factor,
        modes=modes,
        u=u,
        v=v,
        stable=spectrum.stable & (code == Code.OK),
        residual=check.residual,
    )


def _amplitudes(space: PhaseSpace, x: Complex[Array, " n"]) -> tuple[PyTree, PyTree, PyTree]:
    """The mode, u and v of an eigenvector, whose largest value on the grid is made positive."""
    real, imaginary = (space.system.to_values(space.modes(part)) for part in (x.real, x.imag))
    values = jax.lax.complex(real, imaginary).ravel()
    # The position, or the real part of ψ, sets the phase unless it is all but zero.
    weights = np.where(2 * np.arange(values.size) < values.size, 1.0, 1e-3)
    peak = values[jnp.argmax(weights * jnp.abs(values))]
    x *= peak.conj() / (jnp.abs(peak) * jnp.linalg.norm(x))
    a, b = space.perturbation(x.real), space.perturbation(x.imag)
    return (
        jax.tree.map(lambda a, b: a if jnp.iscomplexobj(a) else a + 1j * b, a, b),
        jax.tree.map(lambda a, b: (a + 1j * b) / 2, a, b),
        jax.tree.map(lambda a, b: (a.conj() + 1j * b.conj()) / 2, a, b),
    )

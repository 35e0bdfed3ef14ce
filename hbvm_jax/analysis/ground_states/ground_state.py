"""`ground_state` searches for a minimum of the energy, checks it, and builds the result."""

import warnings

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int, PyTree

from ...results import GroundState, Status
from ...results.accuracy import Accuracy, warn_if_poor
from ...results.status import Code
from ...solving import enclosing_sweep
from ...systems import Schrodinger, System
from ...systems.system import Modes, Scalar
from ...tracing.precision import highest_precision
from ...tracing.transforms import epsilon, fraction, is_eager, one_or_nan, without_derivative
from ..inputs import step_limit
from ..phase_space import PhaseSpace, time_zero
from ..stationary import Frame, stationarity
from .constraints import chemical_potentials, formulate
from .implicit import as_minimum
from .inputs import Inputs, checked_inputs
from .landscape import Landscape
from .lower_bound import criticality, falls_along_a_ray, has_negative_stiffness, spike_code
from .search import Outcome, search


def ground_state(
    system: System,
    guess: PyTree,
    mass: PyTree = None,
    *,
    total_mass: ArrayLike | None = None,
    metastable: bool = False,
    max_steps: int = 1000,
) -> GroundState:
    """Find the minimum of H that lies downhill from `guess`, at a fixed ∫|ψ|² if one is given.

    A trust-region Newton method solves δH/δψ = μψ, or δH/δu = 0, at t = 0. It stops at a residual
    of 1e-10 in the L² norm, or at round-off if that is larger, and it moves on from a saddle. The
    function works under `jit`, `vmap` and both modes of differentiation. A failure does not raise:
    `ok` is false, `status` says why, and the results are NaN.

    Args:
        system: The equation. Its damping is ignored, and so is its forcing if there is a `mass`.
        guess: A state like the `y0` of `solve`, the position alone, or an earlier `GroundState`.
        mass: ∫|ψ|²: one number for each field, or a pytree like the state, in which None leaves a
            field unconstrained. By default, no field is constrained.
        total_mass: The sum of ∫|ψ|² over all the fields, in place of `mass`, for fields that
            exchange particles. They then have one chemical potential.
        metastable: Whether to accept a local minimum that is known not to be the global one,
            because the energy has no lower bound or because the field has a current, a vortex or
            a pair of kinks.
        max_steps: The largest number of Newton steps to take.

    Warns:
        AccuracyWarning: The grid is too coarse for the state. Under `jit`, `vmap` or `grad` nothing
            warns: read `GroundState.error_estimate`.
        UserWarning: The fields exchange mass, so the minimum at a `mass` for each is not
            stationary. It is returned, but `ok` is false.
    """
    inputs = checked_inputs(system, guess, mass, total_mass, bool(metastable))
    limit = step_limit(max_steps)
    result, accuracy = _ground_state(inputs, limit)
    if enclosing_sweep.tracing.value:
        return enclosing_sweep.report_ground_state(result, accuracy)
    if is_eager(inputs):
        warn_if_poor(accuracy, "The ground state")
        if result.status.code == Code.MASS_EXCHANGED:
            warnings.warn(f"ground_state {result.status.message}", stacklevel=2)
    return result


@jax.jit
def _ground_state(inputs: Inputs, max_steps: Int[Array, ""]) -> tuple[GroundState, Accuracy]:
    landscape, start, fault = formulate(inputs)
    fixed, start = without_derivative((landscape, start))
    outcome = search(fixed, start, jnp.where(fault == Code.OK, max_steps, 0), inputs.metastable)
    code = jnp.where(fault == Code.OK, _final_code(fixed, outcome, inputs.metastable), fault)

    system, t, ok = landscape.system, time_zero(), code == Code.OK
    x = as_minimum(landscape, outcome.point.x)
    y, nan_if_failed = landscape.at_rest(x), one_or_nan(ok)
    numbers = system.state_at(y, t), system.energies(y, t)[0], chemical_potentials(landscape, x)
    state, energy, chemical_potential = jax.tree.map(lambda a: a * nan_if_failed, numbers)
    error = _grid_error(fixed, outcome.point.x, fixed.normalized(start)) * nan_if_failed
    code = jnp.where(ok & _exchanges_mass(inputs, state), Code.MASS_EXCHANGED, code)
    return GroundState(
        state=state,
        energy=energy,
        chemical_potential=chemical_potential,
        ok=code == Code.OK,
        status=Status(code.astype(jnp.int32), t),
        residual=outcome.point.residual,
        stats={"steps": outcome.steps, "iterations": outcome.iterations},
        error_estimate={"space": error},
    ), Accuracy(t, error, t)


def _final_code(landscape: Landscape, outcome: Outcome, metastable: bool) -> Int[Array, ""]:
    """Return the code of the search, unless the energy is found to have no lower bound."""
    point, code = outcome.point, outcome.code
    is_local = jnp.bool_(False)
    if not metastable and (landscape.radii is None or not all(landscape.constrained)):
        is_local = falls_along_a_ray(landscape, point)
    if landscape.radii is not None:
        known = criticality(landscape, landscape.radii**2)
        is_local |= known.is_supercritical & (not metastable)
        spike = spike_code(landscape, point, known)
        code = jnp.where((spike != Code.OK) & (code != Code.BAD_GUESS), spike, code)
    code = jnp.where(is_local & (code == Code.NO_MINIMUM), Code.UNBOUNDED, code)
    code = jnp.where(is_local & (code == Code.OK), Code.METASTABLE, code)
    if landscape.is_field:
        code = jnp.where(has_negative_stiffness(landscape), Code.UNBOUNDED, code)
    return code


def _exchanges_mass(inputs: Inputs, state: PyTree) -> Bool[Array, ""] | bool:
    """Whether the flow takes the minimum away, by moving mass from one field to another."""
    system, state = without_derivative((inputs.system, state))
    # The potential of a Schrödinger equation depends on the densities alone.
    if len(inputs.masses) < 2 or inputs.shares_mass or isinstance(system, Schrodinger):
        return False
    space = PhaseSpace.of(system, state)
    z = space.pack(state)
    with highest_precision():
        return ~stationarity(Frame.around(space, z), z).holds


def _grid_error(landscape: Landscape, x: Modes, guess: Modes) -> Scalar:
    system, t = landscape.system, time_zero()
    error, size = system.spatial_error(x, t)
    # A state that tends to zero is only noise, so its error is compared with the guess.
    least = epsilon() ** 0.25 * jnp.max(jnp.abs(system.to_values(guess)))
    return fraction(error, jnp.maximum(size, least))

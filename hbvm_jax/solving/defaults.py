"""The tolerance and the method of a solve that names none."""

from typing import cast

import jax
import numpy as np
from jaxtyping import Array, Float

from ..methods import HBVM, ExponentialHBVM, Method, SplitStep
from ..methods.hbvm.constrained import on_constraints
from ..systems import HamiltonianSystem, KdV, MechanicalSystem, Schrodinger, SemilinearWave, System
from ..systems.fields.curvatures import is_linear, with_larger_linear_part
from ..systems.fields.field import FieldSystem
from ..systems.particles.particle_system import ParticleSystem
from ..tracing.transforms import real_dtype

FIXED_STEP_METHOD = HBVM(12, 6)

#: True while a sweep goes on with a store from a release that had no other default than HBVM.
only_hbvm = jax.make_user_context(default_value=False)
#: True while a sweep goes on with a store from a release that never projected a step of HBVM.
only_unprojected = jax.make_user_context(default_value=False)

# From this tol on, particles get a lower degree.
_LOOSE_TOL = 1e-5
# A force is costly if its energy handles this many numbers, and so outweighs the rest of a step.
_COSTLY = 1000


def default_tol() -> float:
    return 1e-9 if real_dtype() == np.float64 else 1e-4


def fitted_to(system: System, method: Method) -> Method:
    """The form of `method` that solves `system`. Raise if there is none."""
    return on_constraints(method) if system.is_constrained else method.for_system(system)


def choose_method(
    system: System, span: Float[Array, "2"], began_with: str | None, tol: float | None = None
) -> Method:
    """A method that conserves the energy, and is near the fastest.

    `tol` is zero if it is traced, and None if the run allows no projected step of HBVM. The choice
    for a field does not depend on it. A run that `began_with` the unprojected default HBVM or the
    default splitting keeps it, even in a linear trap.
    """
    hbvm = _default_hbvm(system)
    if system.is_constrained:
        return on_constraints(hbvm)
    if only_hbvm.value or began_with == repr(hbvm):
        return hbvm
    if not _splits_faster(system):
        return hbvm if tol is None else _projected_hbvm(system, tol) or hbvm
    splitting = SplitStep(order=6, project=True)
    if began_with != repr(splitting) and _is_linear_trap(cast(FieldSystem, system), span):
        return hbvm
    return splitting.for_system(system)


def _default_hbvm(system: System) -> Method:
    # The stages are solved to round-off whatever tol is, and a lower degree needs more iterations
    # for the same step. So the best degree follows the precision.
    s = 8 if real_dtype() == np.float64 else 4
    if not isinstance(system, FieldSystem):
        # The forces on particles are often singular, and more nodes cost them little.
        return HBVM(5 * s // 2, s)
    if isinstance(system, KdV):
        # Its frequencies, which grow like the cube of the wavenumber, are worth a higher degree.
        s += 2
    return ExponentialHBVM(3 * s // 2, s).for_system(system)


def _projected_hbvm(system: System, tol: float) -> Method | None:
    """A method for particles, if it is faster, as `make bench ONLY=particles` has measured."""
    is_canonical = isinstance(system, MechanicalSystem | HamiltonianSystem)
    # In float32 the stages reach round-off about as soon as they reach tol.
    if not is_canonical or only_unprojected.value or real_dtype() != np.float64:
        return None
    if tol >= _LOOSE_TOL:
        return HBVM(8, 6, project=True)
    is_costly = cast(ParticleSystem, system).function.program.size >= _COSTLY
    return HBVM(12, 8, project=True) if is_costly else None


def _splits_faster(system: System) -> bool:
    """Whether projected splitting is the faster, as `make bench ONLY=choice` has measured."""
    # A subclass may have changed the flows.
    if type(system) not in (SemilinearWave, Schrodinger):
        return False
    field = cast(FieldSystem, system)
    # Damping is unstable in the substeps that go backwards, and boundary values make drifts costly.
    if field.potential_flow is None or field.force is not None or field.boundary_terms:
        return False
    # A kick turns ψ out of a space that has fewer modes than points, which costs the order.
    return len(field.space.shape) > 1 if field.separable else field.space.basis.is_complete


def _is_linear_trap(system: FieldSystem, span: Float[Array, "2"]) -> bool:
    """HBVM solves such an equation in the modes of the trap, often exactly."""
    if system.formulation is None or system.potential.reads_last_argument:
        return False
    return is_linear(system) and with_larger_linear_part(system, span).trap is not None

"""The tolerance and the method of a solve that names none."""

import numpy as np

from ..methods import HBVM, ExponentialHBVM, Method
from ..systems import KdV, System
from ..tracing.transforms import real_dtype

FIXED_STEP_METHOD = HBVM(12, 6)


def default_tol() -> float:
    return 1e-9 if real_dtype() == np.float64 else 1e-4


def choose_method(system: System) -> Method:
    """A method that conserves the energy, and is near the fastest at every tol.

    The stages are solved to round-off whatever tol is, and a lower degree needs more iterations
    for the same step. So the best degree follows the precision, and hardly depends on tol: one
    program serves every tol, traced or not.
    """
    s = 8 if real_dtype() == np.float64 else 4
    if not system.is_field:
        # The forces on particles are often singular, and more nodes cost them little.
        return HBVM(5 * s // 2, s)
    if isinstance(system, KdV):
        # Its frequencies, which grow like the cube of the wavenumber, are worth a higher degree.
        s += 2
    return ExponentialHBVM(3 * s // 2, s).for_system(system)

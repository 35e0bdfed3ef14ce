"""Energy-conserving, differentiable time integrators for Hamiltonian PDEs and ODEs."""

import importlib
from typing import TYPE_CHECKING, Any

from . import problems
from .analysis.exponents import lyapunov
from .analysis.ground_states import ground_state
from .analysis.modes import normal_modes
from .analysis.orbits import periodic_orbit
from .methods import (
    HBVM,
    BlanesMoan,
    Blended,
    ExponentialHBVM,
    FixedPoint,
    Newton,
    SplitStep,
    StormerVerlet,
)
from .moved import keep_old_paths as _keep_old_paths
from .results import (
    Events,
    GroundState,
    Lyapunov,
    NormalModes,
    PeriodicOrbit,
    Solution,
    SolveError,
    Status,
    Sweep,
)
from .results.accuracy import AccuracyWarning
from .solving import solve
from .spaces import (
    Dirichlet,
    FiniteDifference,
    FourierGalerkin,
    LegendreGalerkin,
    Neumann,
    Product,
    Radial,
)
from .stepping.events.event import Event
from .sweeps import sweep
from .systems import (
    HamiltonianField,
    HamiltonianSystem,
    KdV,
    MechanicalSystem,
    PoissonSystem,
    Schrodinger,
    SemilinearWave,
)
from .version import __version__ as __version__

if TYPE_CHECKING:
    from . import plot as plot
    from .datasets import load as load
    from .diffrax_adapter import DiffraxHBVM as DiffraxHBVM

__all__ = [
    "HBVM",
    "AccuracyWarning",
    "BlanesMoan",
    "Blended",
    "Dirichlet",
    "Event",
    "Events",
    "ExponentialHBVM",
    "FiniteDifference",
    "FixedPoint",
    "FourierGalerkin",
    "GroundState",
    "HamiltonianField",
    "HamiltonianSystem",
    "KdV",
    "LegendreGalerkin",
    "Lyapunov",
    "MechanicalSystem",
    "Neumann",
    "Newton",
    "NormalModes",
    "PeriodicOrbit",
    "PoissonSystem",
    "Product",
    "Radial",
    "Schrodinger",
    "SemilinearWave",
    "Solution",
    "SolveError",
    "SplitStep",
    "Status",
    "StormerVerlet",
    "Sweep",
    "ground_state",
    "lyapunov",
    "normal_modes",
    "periodic_orbit",
    "problems",
    "solve",
    "sweep",
]

# Also public, but loaded at first use, because each imports a large library.
_LAZY = {"plot": ".plot", "load": ".datasets", "DiffraxHBVM": ".diffrax_adapter"}

_keep_old_paths()


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = importlib.import_module(_LAZY[name], __name__)
    return module if name == "plot" else getattr(module, name)

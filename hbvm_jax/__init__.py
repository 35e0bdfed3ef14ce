"""Energy-conserving, differentiable time integrators for Hamiltonian PDEs and ODEs."""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from . import problems
from .ground_states import ground_state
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
from .results import Events, GroundState, Solution, SolveError, Status, Sweep
from .spaces import (
    Dirichlet,
    FiniteDifference,
    FourierGalerkin,
    LegendreGalerkin,
    Neumann,
    Product,
    Radial,
)
from .stepping import AccuracyWarning, Event, solve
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
    "MechanicalSystem",
    "Neumann",
    "Newton",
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
    "problems",
    "solve",
    "sweep",
]

# Also public, but loaded at first use, because each imports a large library.
_LAZY = {"plot": ".plot", "load": ".datasets", "DiffraxHBVM": ".diffrax_adapter"}

# A pickled result names the modules that its classes were in when it was stored.
_MOVED = {
    "stepping.solution": "results.solution",
    "support.status": "results.status",
    "sweeps.result": "results.sweep",
}
sys.modules.update(
    {f"{__name__}.{old}": sys.modules[f"{__name__}.{new}"] for old, new in _MOVED.items()}
)


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = importlib.import_module(_LAZY[name], __name__)
    return module if name == "plot" else getattr(module, name)

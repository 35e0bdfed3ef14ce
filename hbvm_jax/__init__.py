"""Energy-conserving, differentiable time integrators for Hamiltonian PDEs and ODEs."""

import importlib
from typing import TYPE_CHECKING, Any

from . import problems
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
from .spaces import Dirichlet, FiniteDifference, FourierGalerkin, Neumann
from .stepping import AccuracyWarning, Solution, solve
from .support.status import SolveError, Status
from .support.version import __version__ as __version__
from .sweeps import Sweep, sweep
from .systems import HamiltonianSystem, KdV, MechanicalSystem, Schrodinger, SemilinearWave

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
    "ExponentialHBVM",
    "FiniteDifference",
    "FixedPoint",
    "FourierGalerkin",
    "HamiltonianSystem",
    "KdV",
    "MechanicalSystem",
    "Neumann",
    "Newton",
    "Schrodinger",
    "SemilinearWave",
    "Solution",
    "SolveError",
    "SplitStep",
    "Status",
    "StormerVerlet",
    "Sweep",
    "problems",
    "solve",
    "sweep",
]

# Also public, but loaded at first use, because each imports a large library.
_LAZY = {"plot": ".plot", "load": ".datasets", "DiffraxHBVM": ".diffrax_adapter"}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = importlib.import_module(_LAZY[name], __name__)
    return module if name == "plot" else getattr(module, name)

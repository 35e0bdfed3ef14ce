"""The values that `solve`, `sweep` and the analyses return. `storage` writes them to disk."""

from .events import Events
from .ground_state import GroundState
from .solution import Solution
from .stability import Lyapunov, NormalModes, PeriodicOrbit
from .status import SolveError, Status
from .sweep import Sweep

__all__ = [
    "Events",
    "GroundState",
    "Lyapunov",
    "NormalModes",
    "PeriodicOrbit",
    "Solution",
    "SolveError",
    "Status",
    "Sweep",
]

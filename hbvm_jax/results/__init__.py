"""What a run returns, and the formats in which that is stored."""

from .events import Events
from .ground_state import GroundState
from .solution import Solution
from .status import SolveError, Status
from .sweep import Sweep

__all__ = ["Events", "GroundState", "Solution", "SolveError", "Status", "Sweep"]

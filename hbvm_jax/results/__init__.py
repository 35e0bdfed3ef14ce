"""What a run returns, and the formats in which that is stored."""

from .ground_state import GroundState
from .solution import Solution
from .status import SolveError, Status
from .sweep import Sweep

__all__ = ["GroundState", "Solution", "SolveError", "Status", "Sweep"]

"""What a run returns, and the formats in which that is stored."""

from .events import Events
from .solution import Solution
from .status import SolveError, Status
from .sweep import Sweep

__all__ = ["Events", "Solution", "SolveError", "Status", "Sweep"]

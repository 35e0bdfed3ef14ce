"""The time loop: step control, saving, and the `Solution`."""

from .accuracy import AccuracyWarning
from .solution import Solution
from .solve import solve

__all__ = ["AccuracyWarning", "Solution", "solve"]

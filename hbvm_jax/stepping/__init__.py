"""The time loop: step control, saving, and the `Solution`."""

from .solution import Solution
from .solve import solve

__all__ = ["Solution", "solve"]

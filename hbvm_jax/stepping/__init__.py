"""The time loop: step control, saving, and the `Solution`."""

from ..results import Solution
from .accuracy import AccuracyWarning
from .events.event import Event
from .solve import solve

__all__ = ["AccuracyWarning", "Event", "Solution", "solve"]

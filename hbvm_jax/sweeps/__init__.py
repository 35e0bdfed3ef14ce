"""One function over a grid of parameters: batching, devices, and the resumable store."""

from ..results import Sweep
from .sweep import sweep

__all__ = ["Sweep", "sweep"]

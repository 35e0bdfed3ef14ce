"""Normal modes: the small oscillations about a stationary state."""

from .normal_modes import normal_modes

__all__ = ["normal_modes"]

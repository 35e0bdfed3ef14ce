"""One step in time, for any system."""

from .explicit import BlanesMoan, StormerVerlet
from .hbvm import HBVM
from .iterations import Blended, FixedPoint, Newton
from .method import Method

__all__ = ["HBVM", "BlanesMoan", "Blended", "FixedPoint", "Method", "Newton", "StormerVerlet"]

"""One step in time, for any system."""

from .explicit import BlanesMoan, StormerVerlet
from .exponential import ExponentialHBVM
from .hbvm import HBVM
from .iterations import Blended, FixedPoint, Newton
from .method import Method
from .splitting import SplitStep

__all__ = [
    "HBVM",
    "BlanesMoan",
    "Blended",
    "ExponentialHBVM",
    "FixedPoint",
    "Method",
    "Newton",
    "SplitStep",
    "StormerVerlet",
]

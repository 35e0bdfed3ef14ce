"""Named problems, with exact solutions where they are known."""

from .catalogue import get, names
from .problem import Problem

__all__ = ["Problem", "get", "names"]

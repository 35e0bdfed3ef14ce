"""Equations: from an energy to forces, a stiff linear part, and work."""

from .hamiltonian import HamiltonianSystem
from .kdv import KdV
from .mechanical import MechanicalSystem
from .schrodinger import Schrodinger
from .system import System
from .wave import SemilinearWave

__all__ = [
    "HamiltonianSystem",
    "KdV",
    "MechanicalSystem",
    "Schrodinger",
    "SemilinearWave",
    "System",
]

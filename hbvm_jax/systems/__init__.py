"""Equations: from an energy to forces, a stiff linear part, and work."""

from .hamiltonian import HamiltonianSystem
from .hamiltonian_field import HamiltonianField
from .kdv import KdV
from .mechanical import MechanicalSystem
from .poisson import PoissonSystem
from .schrodinger import Schrodinger
from .system import System
from .wave import SemilinearWave

__all__ = [
    "HamiltonianField",
    "HamiltonianSystem",
    "KdV",
    "MechanicalSystem",
    "PoissonSystem",
    "Schrodinger",
    "SemilinearWave",
    "System",
]

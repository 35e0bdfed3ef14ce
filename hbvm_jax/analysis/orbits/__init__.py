"""Periodic orbits, and their Floquet multipliers."""

from .periodic_orbit import periodic_orbit

__all__ = ["periodic_orbit"]

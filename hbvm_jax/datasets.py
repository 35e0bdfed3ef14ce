"""Reading stored results. Importing this loads xarray."""

from .results.load import load

__all__ = ["load"]

"""Splitting of a field's equation into its linear part and its potential, with both flows exact."""

from .split_step import SplitStep

__all__ = ["SplitStep"]

"""The wavenumbers of a spectrum as a coordinate of its power, and back.

A result repeats k for every time and member, and has NaN where a run did not arrive. Its coordinate
keeps only the dimensions along which k varies.
"""

import numpy as np
import xarray

from ...results.spectrum import common_wavenumbers
from .dimensions import Dims


def as_coordinate(k: xarray.Variable) -> xarray.Variable:
    for dim in reversed(k.dims[:-1]):
        if (common := common_wavenumbers(k.values, k.dims.index(dim))) is not None:
            k = xarray.Variable([other for other in k.dims if other != dim], common)
    return k


def agree(a: xarray.Variable, b: xarray.Variable) -> bool:
    """Whether two coordinates are the same, apart from round-off and the name of the shells."""
    if (a.dims[:-1], a.shape, a.dtype) != (b.dims[:-1], b.shape, b.dtype):
        return False
    if (np.isnan(a.values) != np.isnan(b.values)).any():
        return False
    return common_wavenumbers(np.stack([a.values, b.values]), 0) is not None


def padding(
    k: np.ndarray, dims: Dims, coordinate: xarray.Variable, power: xarray.Variable
) -> bool | None:
    """The `is_padded` with which `repeated` restores `k` exactly, or None if neither does."""
    for is_padded in (True, False) if {*coordinate.dims} <= {*dims} else ():
        restored = repeated(coordinate, power, dims, is_padded=is_padded)
        if np.array_equal(restored, k, equal_nan=True):
            return is_padded
    return None


def repeated(
    coordinate: xarray.Variable, power: xarray.Variable, dims: Dims, *, is_padded: bool
) -> np.ndarray:
    """k along `dims`. If it `is_padded`, it is NaN wherever all the `power` that it labels is."""
    k = coordinate.set_dims({dim: power.sizes[dim] for dim in dims}).values
    missing = power.isnull().all([dim for dim in power.dims if dim not in dims])
    return np.where(is_padded & missing.transpose(*dims).values, np.nan, k)

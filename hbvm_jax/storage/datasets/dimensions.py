"""Read variables by the names of their dimensions, in whatever order a user has left those.

The names that the writer gives determine the order: the axes of a sweep, `member`, `member_1`, …,
the time or the event, and then `x`, `y`, `z` or `…_dim_0`, `…_dim_1`, …. The shells of a spectrum
come last.
"""

import re
from collections.abc import Iterable, Sequence
from typing import Any, NoReturn

import numpy as np
import xarray

Dims = tuple[str, ...]

_ORDERED = re.compile(r"(^|_)([xyz]_*|dim_\d+)$")


def variable(dataset: xarray.Dataset, name: str) -> xarray.DataArray:
    if name not in dataset.variables:
        refuse(f"has no variable {name!r}")
    return dataset[name]


def batch_dimensions(dims: Iterable[Any], axes: Sequence[str]) -> Dims:
    """Sort `dims`: first any that a user added, then the `axes` of a sweep, then those of vmap."""
    members = sorted(dim for dim in dims if dim not in axes and "member" in dim)
    added = [dim for dim in dims if dim not in axes and dim not in members]
    return (*added, *(axis for axis in axes if axis in dims), *members)


def ordered(dataset: xarray.Dataset, name: str, leading: Dims, last: Dims = ()) -> np.ndarray:
    """The values of a variable, transposed so that its dimensions run from `leading` to `last`."""
    array = variable(dataset, name)
    if missing := [dim for dim in (*leading, *last) if dim not in array.dims]:
        refuse(f"has lost the dimension {missing[0]!r} of {name!r}")
    own = sorted(
        (str(dim) for dim in array.dims if dim not in (*leading, *last)), key=_natural_order
    )
    if len(own) > 1 and not all(map(_ORDERED.search, own)):
        refuse(f"has renamed or added to the dimensions of {name!r}: {', '.join(own)}")
    for dim in own:
        if dim in dataset.indexes and not dataset.indexes[dim].is_monotonic_increasing:
            refuse(f"has been reordered along {dim!r}")
    values = array.transpose(*leading, *own, *last).values
    # Without auto_complex, the netCDF4 engine reads a complex number as a record.
    if values.dtype.names == ("r", "i"):
        joined = np.empty(values.shape, np.result_type(values.dtype["r"], np.complex64))
        joined.real, joined.imag = values["r"], values["i"]
        return joined
    return values


def refuse(reason: str) -> NoReturn:
    raise ValueError(
        f"This dataset {reason}, so it cannot be read as the result that it was. Load it as "
        "`to_xarray` made it, and select or rename in a copy."
    )


def _natural_order(dim: str) -> tuple[str, int]:
    stem = dim.rstrip("0123456789")
    return stem, int(dim[len(stem) :] or 0)

"""`load`, which reads stored results. Importing this module loads xarray."""

import os
from typing import Any

import xarray

from .storage.datasets.engines import open_file
from .storage.datasets.reading import from_dataset
from .storage.paths import local_path

__all__ = ["load"]


def load(source: str | os.PathLike[str] | xarray.Dataset) -> Any:
    """Read a solution, a sweep or another result from a dataset, a file or a store, as NumPy.

    Args:
        source: A dataset made by `to_xarray`, or the netCDF file that it was saved to. Its
            dimensions may be in any order, and members or times may have been selected. It may also
            be the `store` of a `solve`, even one that is still running. An array of more than 16 MB
            then stays on the disk, and is read as it is indexed.
    """
    if isinstance(source, xarray.Dataset):
        return from_dataset(source)
    if not (path := local_path(source)).is_dir():
        return from_dataset(open_file(path))
    from .storage.run_store.reading import read_solution

    return read_solution(path)

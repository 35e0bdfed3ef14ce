import json
import math
import os
from typing import Any

import numpy as np
import xarray

from ..stepping import Solution
from ..stepping.solution import Labels
from ..support.status import Status
from ..sweeps import Sweep
from .layout import FORMAT, Layout, decode


def load(source: str | os.PathLike[str] | xarray.Dataset) -> Any:
    """The `Solution` or `Sweep` that `to_xarray` made, with NumPy arrays.

    Args:
        source: The dataset, or the netCDF file that it was saved to.
    """
    dataset = source if isinstance(source, xarray.Dataset) else _open(source)
    if not {"format_version", "layout"} <= dataset.attrs.keys():
        raise ValueError("This dataset was not made by `to_xarray`, or has lost its attributes.")
    if dataset.attrs["format_version"] > FORMAT:
        raise ValueError(
            f"This dataset has format {dataset.attrs['format_version']}, and this release reads up "
            f"to {FORMAT}: upgrade hbvm_jax."
        )
    layout = json.loads(dataset.attrs["layout"])
    if layout["kind"] == "solution":
        return _read(dataset, layout)
    axes = {name: dataset[label].values for name, label in layout["axes"]}
    return Sweep(decode(layout["values"], lambda leaf: _read(dataset, leaf)), axes)


def _open(path: str | os.PathLike[str]) -> xarray.Dataset:
    if not os.path.exists(path):
        raise FileNotFoundError(f"There is no file {os.fspath(path)}.")
    try:
        return xarray.load_dataset(path, engine="h5netcdf")
    except OSError as error:
        raise OSError(f"{os.fspath(path)} is not a whole netCDF-4 file: {error}") from error


def _read(dataset: xarray.Dataset, layout: Layout) -> Any:
    if layout["kind"] == "array":
        return dataset[layout["name"]].values

    def read(part: Layout) -> Any:
        return _read(dataset, part)

    setting, axes, checkpoint = _unpack(read(layout["internal"]), layout["internal"]["contents"])
    labels = layout["labels"] | {key: tuple(layout["labels"][key]) for key in ("names", "shape")}
    energy = read(layout["energy"])
    ts: Any = np.broadcast_to(dataset[layout["ts"]].values, energy.shape)
    return Solution(
        ts=ts,
        ys=decode(layout["ys"], read),
        energy=energy,
        energy_error=read(layout["energy_error"]),
        status=Status(read(layout["code"]), read(layout["time"])),
        stats={name: read(part) for name, part in layout["stats"].items()},
        _setting=setting,
        _axes=axes,
        _checkpoint=checkpoint,
        _labels=Labels(**labels),
    )


def _unpack(vector: np.ndarray, contents: Layout) -> Any:
    start = 0

    def take(leaf: Layout) -> np.ndarray:
        nonlocal start
        is_complex = np.dtype(leaf["dtype"]).kind == "c"
        stop = start + math.prod(leaf["shape"]) * (1 + is_complex)
        part, start = vector[..., start:stop].copy(), stop
        part = part.view(complex) if is_complex else part
        return part.reshape((*vector.shape[:-1], *leaf["shape"])).astype(leaf["dtype"])

    return decode(contents, take)

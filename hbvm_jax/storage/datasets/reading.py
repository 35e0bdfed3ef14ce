"""Read a solution, a sweep or the result of an analysis from its dataset."""

import json
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray

from ...results.events import Events
from ...results.labels import Labels
from ...results.solution import Solution, unknown_errors
from ...results.status import Status
from ...results.sweep import Sweep
from .. import names
from ..manifest import too_new
from ..trees import RESULTS, Outline, decode, leaves
from .dimensions import Dims, batch_dimensions, ordered, refuse, variable
from .wavenumbers import repeated


def from_dataset(dataset: xarray.Dataset) -> Any:
    if not {"format_version", "layout"} <= dataset.attrs.keys():
        raise ValueError("This dataset was not made by `to_xarray`, or has lost its attributes.")
    if (version := dataset.attrs["format_version"]) > names.DATASET_FORMAT:
        raise ValueError(f"This dataset {too_new(version, names.DATASET_FORMAT)}.")
    outline = json.loads(dataset.attrs["layout"])
    if outline["kind"] == "record":
        return decode(outline, lambda part: _array(dataset, part, ()))
    if outline["kind"] != "sweep":
        return _READERS[outline["kind"]](dataset, outline, ())
    # If the user has selected one value along an axis, the sweep no longer has that axis.
    axes = {
        name: ordered(dataset, label, (name,))
        for name, label in outline["axes"]
        if name in dataset.dims or variable(dataset, label).ndim > (label != name)
    }
    dims = tuple(axes)

    def output(leaf: Outline) -> Any:
        return _READERS.get(leaf["kind"], _array)(dataset, leaf, dims)

    return Sweep(decode(outline["values"], output), axes, _estimate(dataset, outline, dims))


def _array(dataset: xarray.Dataset, outline: Outline, leading: Dims) -> Any:
    if outline["kind"] == "wavenumbers":
        return _wavenumbers(dataset, outline, leading)
    values = ordered(dataset, outline["name"], leading, tuple(outline.get("shells", ())))
    return values.astype(jnp.dtype(outline.get("dtype", values.dtype)), copy=False)


def _wavenumbers(dataset: xarray.Dataset, outline: Outline, leading: Dims) -> np.ndarray:
    k, power = (variable(dataset, outline[key]).variable for key in ("name", "power"))
    dims = (*leading, *(dim for dim in outline["rows"] if dim in power.dims), *outline["shells"])
    if missing := [dim for dim in dims if dim not in power.dims]:
        refuse(f"has lost the dimension {missing[0]!r} of {outline['power']!r}")
    return repeated(k, power, dims, is_padded=outline["padded"]).astype(outline["dtype"])


def _estimate(dataset: xarray.Dataset, outline: Outline, batch: Dims) -> dict[str, Any]:
    if "error_estimate" not in outline:
        return unknown_errors(tuple(dataset.sizes[dim] for dim in batch))
    return {key: _array(dataset, part, batch) for key, part in outline["error_estimate"].items()}


def _solution(dataset: xarray.Dataset, outline: Outline, axes: Dims) -> Solution:
    batch = batch_dimensions(variable(dataset, outline["code"]["name"]).dims, axes)
    dims = _series_dimensions(dataset, outline["energy"], batch, "time")

    def read(part: Outline, leading: Dims = batch) -> Any:
        return _array(dataset, part, leading)

    private: Any = _unpack(read(outline["internal"]), outline["internal"]["contents"])
    # Before format 3 every grid was uniform.
    setting, first_points, checkpoint = private[:3]
    grid = private[3] if len(private) > 3 else None
    labels = _labels(outline["labels"])
    ys = decode(outline["ys"], lambda part: read(part, dims))
    is_field = labels.shape and not labels.observed
    if is_field and any(y.shape[len(dims) :] != labels.shape for y in jax.tree.leaves(ys)):
        refuse("has only a part of its grid")
    times = variable(dataset, outline["ts"]).variable
    ts: Any = times.set_dims({dim: dataset.sizes[dim] for dim in dims}).values
    return Solution(
        ts=ts,
        ys=ys,
        energy=read(outline["energy"], dims),
        energy_error=read(outline["energy_error"], dims),
        status=Status(code=read(outline["code"]), time=read(outline["time"])),
        stats={name: read(part) for name, part in outline["stats"].items()},
        _setting=setting,
        _axes=first_points,
        _grid=grid,
        _checkpoint=checkpoint,
        _labels=labels,
        error_estimate=_estimate(dataset, outline, batch),
        events=_events(dataset, outline["events"], batch) if "events" in outline else None,
    )


def _result(dataset: xarray.Dataset, outline: Outline, axes: Dims) -> Any:
    (kind, table), parts = RESULTS[outline["class"]], outline["fields"]
    batch = batch_dimensions(variable(dataset, leaves(parts["status"])[0]["name"]).dims, axes)

    def read(part: Outline) -> Any:
        dims = *batch, *part["along"]
        if part["kind"] == "coordinate" and set(dims) <= dataset.sizes.keys():
            points = variable(dataset, part["name"]).variable
            return points.set_dims({dim: dataset.sizes[dim] for dim in dims}).values
        return _array(dataset, part, dims)

    fields = table.to_fields({name: decode(part, read) for name, part in parts.items()})
    if outline["labels"] is not None:
        fields["_labels"] = labels = _labels(outline["labels"])
        if tuple(points.shape[-1] for points in fields["_grid"]) != labels.shape:
            refuse("has only a part of its grid")
    return kind(**fields)


_READERS = {"solution": _solution, "result": _result}


def _labels(stored: dict[str, Any]) -> Labels:
    # JSON has turned the tuples into lists.
    stored = {key: tuple(x) if isinstance(x, list) else x for key, x in stored.items()}
    return Labels(**names.LABELS.to_fields(stored))


def _series_dimensions(dataset: xarray.Dataset, column: Outline, batch: Dims, kind: str) -> Dims:
    """The dimensions of `column`, a variable with one number for each time or each event."""
    own = [str(dim) for dim in variable(dataset, column["name"]).dims if dim not in batch]
    if not own:
        refuse(f"has lost its dimension of {kind}")
    return *batch, *own


def _events(dataset: xarray.Dataset, outline: Outline, batch: Dims) -> Events:
    dims = _series_dimensions(dataset, outline["ts"], batch, "events")
    return Events(
        ts=_array(dataset, outline["ts"], dims),
        ys=decode(outline["ys"], lambda part: _array(dataset, part, dims)),
        which=_array(dataset, outline["which"], dims),
        count=_array(dataset, outline["count"], batch),
    )


def _unpack(vector: np.ndarray, contents: Outline) -> Any:
    start = 0

    def take(leaf: Outline) -> np.ndarray:
        nonlocal start
        is_complex = np.dtype(leaf["dtype"]).kind == "c"
        stop = start + math.prod(leaf["shape"]) * (1 + is_complex)
        part, start = vector[..., start:stop].copy(), stop
        part = part.view(complex) if is_complex else part
        return part.reshape((*vector.shape[:-1], *leaf["shape"])).astype(leaf["dtype"])

    return decode(contents, take)

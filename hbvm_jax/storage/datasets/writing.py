"""Write a solution, a sweep, a spectrum or the result of an analysis as a dataset."""

import functools
import json
import math
from typing import Any

import jax
import numpy as np
import xarray
from jaxtyping import PyTree

from ...results.labels import COORDINATES
from ...results.result import Analysis
from ...results.solution import Solution
from ...results.spectrum import Spectrum
from ...tracing.arguments import summary
from ...tracing.transforms import as_array
from ...version import __version__
from ..manifest import PRIVATE
from ..names import (
    FORMAT_WITH_RESULTS,
    FORMAT_WITH_SPECTRA,
    FORMAT_WITHOUT_RESULTS,
    LABELS,
    RESULT_DIMENSIONS,
    RESULT_STATES,
    SPECTRUM,
    VARIABLES,
)
from ..paths import portable_name
from ..trees import RESULTS, KeyPath, Outline, encode, encode_spectrum
from .dimensions import Dims
from .engines import for_any_engine
from .wavenumbers import agree, as_coordinate, padding


def solution_to_dataset(solution: Solution, *, as_folders: bool = False) -> xarray.Dataset:
    """The dataset of `solution`. With `as_folders`, its names suit the folders of a run store."""
    writer = _Writer(_members(solution.ts.ndim - 1), as_folders)
    return writer.dataset(writer.solution((), solution))


def result_to_dataset(result: Any) -> xarray.Dataset:
    writer = _Writer(_members(np.ndim(result.status.code)))
    return writer.dataset(writer.result((), result))


def spectrum_to_dataset(spectrum: Spectrum) -> xarray.Dataset:
    writer = _Writer(())
    return writer.dataset(encode(spectrum, writer.output))


def sweep_to_dataset(
    outputs: PyTree, swept: dict[str, np.ndarray], errors: dict[str, Any]
) -> xarray.Dataset:
    writer = _Writer(tuple(swept))
    axes = []
    for name, values in swept.items():
        if values.dtype == object:
            values = np.array([summary(v) if callable(v) else repr(v) for v in values])
        # An axis of arrays cannot be an index, and gets a name of its own.
        label = name if values.ndim == 1 else f"{name}_values"
        writer.coords[label] = (name, *_numbered(name, values.ndim - 1)), values
        axes.append([name, label])
    outline = encode(outputs, writer.output)
    estimate = writer.estimate("worst_", errors)
    return writer.dataset({"kind": "sweep", "axes": axes, "values": outline, **estimate})


class _Writer:
    """Collects the variables of a dataset. Each method adds some, and returns their outline."""

    def __init__(self, batch: Dims, as_folders: bool = False) -> None:
        self.batch, self._as_folders = batch, as_folders
        self.variables: dict[str, tuple[Dims, np.ndarray]] = {}
        self.coords: dict[str, tuple[Dims, np.ndarray]] = {}
        self.attrs: dict[str, Any] = {}
        self._format = FORMAT_WITHOUT_RESULTS
        #: The wavenumbers along each dimension of shells.
        self._shells: dict[str, xarray.Variable] = {}

    def dataset(self, outline: Outline) -> xarray.Dataset:
        attrs = {
            **self.attrs,
            "hbvm_jax_version": __version__,
            "jax_version": jax.__version__,
            "format_version": self._format,
            "layout": json.dumps(outline),
        }
        return for_any_engine(xarray.Dataset(self.variables, self.coords, attrs))

    def output(self, path: KeyPath, leaf: Any) -> Outline:
        if isinstance(leaf, Solution):
            return self.solution(path, leaf)
        if isinstance(leaf, Analysis):
            return self.result(path, leaf)
        words = path if path and not path[0].isdigit() else ("value", *path)
        if isinstance(leaf, Spectrum):
            return self.spectrum("".join(f"{word}_" for word in words) if path else "", leaf)
        name = "_".join(words)
        return self.array(name, leaf, _numbered(name, leaf.ndim - len(self.batch)))

    def array(self, name: str, values: Any, dims: Dims = ()) -> Outline:
        name, values = self._unused(name), np.asarray(values)
        self.variables[name] = (*self.batch, *dims), as_array(values)
        return {"kind": "array", "name": name, "dtype": values.dtype.name}

    def estimate(self, prefix: str, estimate: dict[str, Any]) -> Outline:
        stem = prefix + VARIABLES["error_estimate"]
        return {"error_estimate": {k: self.array(f"{stem}_{k}", x) for k, x in estimate.items()}}

    def solution(self, path: KeyPath, solution: Solution) -> Outline:
        prefix, labels = "".join(f"{part}_" for part in path), solution._labels
        # A solution inside a sweep may be a batch itself.
        outer = self.batch
        self.batch += _numbered(f"{prefix}member", solution.ts.ndim - 1 - len(outer))
        time, ts = self._coordinate(prefix + VARIABLES["ts"], np.asarray(solution.ts))
        grid = tuple(
            self._coordinate(prefix + name, points)[0]
            for name, points in zip(COORDINATES, solution._coordinates(), strict=False)
        )
        for dim, weights in zip(grid, solution._weights(), strict=True):
            self.coords[self._unused(f"{dim}_weights")] = self._per_member(dim, weights)

        shells: dict[KeyPath, str] = {}

        def state(inner: KeyPath, values: Any, along: str = time, kind: str = "") -> Outline:
            parts = labels.name_of(inner)
            if isinstance(values, Spectrum):
                own = "".join(f"{part}_" for part in parts) if inner else ""
                # The spectra at the events have the shells of those at the saved times.
                outline = self.spectrum(prefix + kind + own, values, (along,), shells.get(inner))
                (shells[inner],) = outline["children"][0]["shells"]
                return outline
            name, shape = "_".join(parts), values.shape[len(self.batch) + 1 :]
            # q and p share their dimensions.
            stem = prefix + (name if labels.observed else "_".join(("state", *parts[1:])))
            dims = grid if shape == labels.shape else _numbered(stem, len(shape))
            return self.array(prefix + kind + name, values, (along, *dims))

        def variable(attribute: str, values: Any, *dims: str) -> Outline:
            return self.array(prefix + VARIABLES[attribute], values, dims)

        outline = {
            "kind": "solution",
            "labels": LABELS.to_stored(labels),
            "ts": ts,
            "energy": variable("energy", solution.energy, time),
            "energy_error": variable("energy_error", solution.energy_error, time),
            "code": variable("status.code", solution.status.code),
            "time": variable("status.time", solution.status.time),
            "stats": {key: self.array(prefix + key, n) for key, n in solution.stats.items()},
            "ys": encode(solution.ys, state),
            "internal": self._packed(prefix + VARIABLES["private fields"], solution),
            **self.estimate(prefix, solution.error_estimate),
        }
        if (events := solution.events) is not None:
            stem = VARIABLES["events.ys"]
            event = self._unused(prefix + stem)
            outline["events"] = {
                "ts": variable("events.ts", events.ts, event),
                "which": variable("events.which", events.which, event),
                "count": variable("events.count", events.count),
                "ys": encode(events.ys, functools.partial(state, along=event, kind=f"{stem}_")),
            }
        outline["work"] = variable("work", solution.work, time)
        variable("ok", solution.ok)
        variable("status.message", np.asarray(solution.status.message, str))
        settings = np.unique(solution._setting)
        self.attrs[f"{prefix}system"] = f"{labels.system} {labels.space}".strip()
        self.attrs[f"{prefix}method"] = labels.method
        self.attrs[prefix + labels.control] = settings if len(settings) > 1 else settings[0]
        self.batch = outer
        return outline

    def result(self, path: KeyPath, result: Any) -> Outline:
        prefix = "".join(f"{part}_" for part in path)
        # A ground state knows neither the names of its state nor its grid.
        labels: Any = getattr(result, "_labels", None)
        kind = next(name for name, (kind, _) in RESULTS.items() if isinstance(result, kind))
        stored, outer = RESULTS[kind][1].to_stored(result), self.batch
        self.batch += _numbered(f"{prefix}member", np.ndim(result.status.code) - len(outer))
        self._format, fields, dims = max(self._format, FORMAT_WITH_RESULTS), {}, {}

        def coordinate(name: str, values: Any) -> Outline:
            dims[name], variable = self._coordinate(prefix + name, np.asarray(values))
            return {"kind": "coordinate", "name": variable, "along": [dims[name]]}

        def array(name: str, inner: KeyPath, values: Any) -> Outline:
            along = [
                dims.setdefault(x, self._unused(prefix + x))
                for x in RESULT_DIMENSIONS.get(name, ())
            ]
            shape = np.shape(values)[len(self.batch) + len(along) :]
            is_state = name in RESULT_STATES and labels is not None
            words = labels.name_of(inner) if is_state else inner
            # q and p share their dimensions.
            own = _numbered(
                prefix + "_".join(("state", *words[1:]) if is_state else (name, *words)), len(shape)
            )
            if is_state and labels.shape:
                own = tuple(dims[axis] for axis in COORDINATES[: len(shape)])
            variable = self.array(prefix + "_".join((name, *words)), values, (*along, *own))
            return {**variable, "along": along}

        if "t" in stored:
            fields["t"] = coordinate("t", stored.pop("t"))
        if "grid" in stored:
            fields["grid"] = encode(
                stored.pop("grid"), lambda i, x: coordinate(COORDINATES[int(i[0])], x)
            )
        fields |= {name: encode(x, functools.partial(array, name)) for name, x in stored.items()}
        if "ok" not in stored:
            self.array(prefix + VARIABLES["ok"], result.ok)
        self.array(prefix + VARIABLES["status.message"], np.asarray(result.status.message, str))
        if labels is not None:
            self.attrs[f"{prefix}system"] = f"{labels.system} {labels.space}".strip()
        self.batch = outer
        stored_labels = None if labels is None else LABELS.to_stored(labels)
        return {"kind": "result", "class": kind, "labels": stored_labels, "fields": fields}

    def spectrum(
        self, prefix: str, spectrum: Spectrum, along: Dims = (), dim: str | None = None
    ) -> Outline:
        """Add the power, with k as its coordinate. `dim` is that of the shells, if it exists."""
        self._format = max(self._format, FORMAT_WITH_SPECTRA)
        name, leading = prefix + SPECTRUM.names["power"], (*self.batch, *along)
        rows = _numbered(name, spectrum.power.ndim - len(leading) - 1)
        rows_of_k = rows[: spectrum.k.ndim - len(leading) - 1]
        k = np.asarray(spectrum.k, np.result_type(spectrum.k.dtype, np.float32))
        dim = dim or self._shell_dimension(prefix, k, (*leading, *rows_of_k))
        power = self.array(name, spectrum.power, (*along, *rows, dim))
        dims, common, stem = (*leading, *rows_of_k, dim), self._shells[dim], SPECTRUM.names["k"]
        outline: Outline = {"dtype": spectrum.k.dtype.name, "shells": [dim]}
        padded = padding(k, dims, common, xarray.Variable(*self.variables[power["name"]]))
        # A run store is created before k is known, and so saves it at each time.
        if padded is None or self._as_folders:
            outline |= {
                "kind": "array",
                "name": self._either(f"{dim}_values", f"{prefix}{stem}_values"),
            }
            self.coords[outline["name"]] = dims, k
        else:
            outline |= {"kind": "wavenumbers", "name": self._shell_coordinate(dim)}
            outline |= {"power": power["name"], "rows": rows_of_k, "padded": padded}
        return encode_spectrum(outline, power | {"shells": [dim]})

    def _shell_dimension(self, prefix: str, k: np.ndarray, leading: Dims) -> str:
        """The dimension for these wavenumbers. Spectra with the same shells share one."""
        dim = self._either(SPECTRUM.names["k"], prefix + SPECTRUM.names["k"])
        common = as_coordinate(xarray.Variable((*leading, dim), k))
        is_known = not np.isnan(k).all()
        for earlier, wavenumbers in self._shells.items():
            if is_known and agree(common, wavenumbers):
                return earlier
        self._shells[dim] = common
        if is_known and common.ndim == 1:
            self.coords[dim] = (dim,), common.values
        return dim

    def _shell_coordinate(self, dim: str) -> str:
        """The name of the variable with the wavenumbers along `dim`, which is added only once."""
        k = self._shells[dim]
        for name, (dims, values) in self.coords.items():
            if dims == k.dims and np.array_equal(values, k.values, equal_nan=True):
                return name
        name = self._unused(f"{dim}_values")
        self.coords[name] = tuple(map(str, k.dims)), k.values
        return name

    def _either(self, short: str, long: str) -> str:
        """The `short` name, unless it is taken."""
        return short if self._unused(short) == short else self._unused(long)

    def _coordinate(self, name: str, values: np.ndarray) -> tuple[str, str]:
        """Add a coordinate, and return the names of its dimension and of its variable.

        The two names are the same unless the values differ between members.
        """
        dim = self._unused(name)
        dims, values = self._per_member(dim, values)
        variable = dim if dims == (dim,) else f"{dim}_values"
        self.coords[variable] = dims, values
        return dim, variable

    def _per_member(self, dim: str, values: np.ndarray) -> tuple[Dims, np.ndarray]:
        """The dimensions and values of a coordinate, without the batch if all members agree."""
        first = values.reshape(-1, values.shape[-1])[0]
        if np.array_equal(values, np.broadcast_to(first, values.shape), equal_nan=True):
            return (dim,), first
        return (*self.batch, dim), values

    def _packed(self, name: str, solution: Solution) -> Outline:
        """Add the private fields as one float64 vector, which represents each of them exactly."""
        batch, columns = solution.ts.shape[:-1], []

        def append(path: KeyPath, leaf: Any) -> Outline:
            shape, dtype = leaf.shape[len(batch) :], leaf.dtype.name
            wide = np.array(leaf, complex if np.iscomplexobj(leaf) else float, order="C")
            columns.append(wide.reshape(*batch, math.prod(shape)).view(float))
            return {"kind": "packed", "shape": shape, "dtype": dtype}

        private: PyTree = solution._setting, solution._axes, solution._checkpoint, solution._grid
        contents = encode(private, append)
        vector = self.array(name, np.concatenate(columns, -1), (f"{name}_index",))
        return {**vector, "contents": contents}

    def _unused(self, name: str) -> str:
        if self._as_folders:
            return portable_name(name, (PRIVATE, *self.variables, *self.coords, *self._shells))
        name = name.replace("/", "_")
        while name in (*self.variables, *self.coords, *self.batch, *self._shells):
            name += "_"
        return name


def _members(count: int) -> Dims:
    return tuple(f"member_{i}" if i else "member" for i in range(count))


def _numbered(name: str, count: int) -> Dims:
    return tuple(f"{name.replace('/', '_')}_dim_{i}" for i in range(count))

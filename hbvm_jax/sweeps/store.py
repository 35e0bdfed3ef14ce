"""A folder that keeps the finished batches of a sweep.

Format 1. `sweep.json` holds the format, the axes, the outputs, and a fingerprint of the function.
Each `batch-*.npz` holds `members`, their row-major numbers, and `output_i` for each output.
"""

import hashlib
import json
import os
import platform
import tempfile
import warnings
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import jax
import numpy as np

from ..stepping.enclosing_sweep import SolveCall
from ..support.arguments import summary
from .members import Indices, Members, describe_outputs

FORMAT = 1
Leaves = list[np.ndarray]

_ERROR_OVER_TOL = 1000
_UNKNOWN_TOL = 1e-5


class Store:
    def __init__(
        self, folder: str | os.PathLike[str], members: Members, calls: list[SolveCall]
    ) -> None:
        tols = [_UNKNOWN_TOL if call.tol is None else call.tol for call in calls]
        # Another release may choose other steps, and then agrees only to a multiple of tol.
        self._accuracy = min(_ERROR_OVER_TOL * max(tols, default=0.0), 0.1)
        self._folder, self._size = Path(folder), len(members)
        self._manifest = self._folder / "sweep.json"
        fingerprints = "".join(variant.function.fingerprint() for variant in members.variants)
        self._expected: dict[str, Any] = {
            "format": FORMAT,
            "axes": [[name, _as_text(values)] for name, values in members.axes.items()],
            "outputs": describe_outputs(members.outputs),
            "function": hashlib.sha256(fingerprints.encode()).hexdigest(),
            "environment": _environment(),
        }

    def create_if_new(self) -> None:
        if self._manifest.exists():
            return
        if any(self._folder.glob("batch-*.npz")):
            self._refuse(f"its {self._manifest.name} is missing, so its batches cannot be trusted")
        self._folder.mkdir(parents=True, exist_ok=True)
        text = json.dumps(self._expected, indent=1)
        _write_atomically(self._manifest, lambda file: file.write(text.encode()))

    def check(self, compute: Callable[[Indices], Leaves]) -> None:
        """Refuse a store that another sweep made."""
        try:
            stored = json.loads(self._manifest.read_text())
            if stored["format"] > FORMAT:
                self._refuse(f"it has format {stored['format']}, which needs a newer hbvm_jax")
            differs = {key: stored[key] != value for key, value in self._expected.items()}
        except (json.JSONDecodeError, UnicodeDecodeError, KeyError, TypeError):
            self._refuse(f"its {self._manifest.name} is damaged")
        if differs["axes"]:
            had = ", ".join(f"{name} ({len(values)} values)" for name, values in stored["axes"])
            self._refuse(f"it was made with other axes or other values on them: {had}")
        if differs["outputs"]:
            self._refuse("it was made by another function, whose output has other shapes or types")
        # An upgrade changes every fingerprint. The stored numbers then have to decide.
        if differs["function"] and not (differs["environment"] and self._reproduces(compute)):
            self._refuse("it was made by another function, or with other parameter values")

    def batches(self) -> Iterator[tuple[Indices, Leaves]]:
        for path in sorted(self._folder.glob("batch-*.npz")):
            try:
                yield self._read(path)
            except (zipfile.BadZipFile, EOFError, KeyError, ValueError):
                warnings.warn(f"{path} is damaged; its members are computed again.", stacklevel=4)
                path.replace(path.with_suffix(".damaged"))

    def write(self, members: Indices, leaves: Leaves) -> None:
        arrays: dict[str, Any] = {f"output_{i}": leaf for i, leaf in enumerate(leaves)}
        # A name never stands for two sets of members, so no finished member is overwritten.
        digest = hashlib.sha256(members.tobytes()).hexdigest()[:8]
        path = self._folder / f"batch-{members[0]:08d}-{digest}.npz"
        _write_atomically(path, lambda file: np.savez(file, members=members, **arrays))

    def _read(self, path: Path) -> tuple[Indices, Leaves]:
        outputs = self._expected["outputs"]
        with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            members = arrays["members"]
            leaves = [arrays[f"output_{i}"] for i in range(len(outputs))]
        shapes = [(len(members), *output["shape"]) for output in outputs]
        if [leaf.shape for leaf in leaves] != shapes or members.max() >= self._size:
            raise ValueError("the batch belongs to another sweep")
        return members, leaves

    def _reproduces(self, compute: Callable[[Indices], Leaves]) -> bool:
        """Whether the first and the last stored members come out as they did."""
        samples = [(members[:1], [x[0].copy() for x in xs]) for members, xs in self.batches()]
        for member, leaves in samples[:1] + samples[1:][-1:]:
            for old, (new,) in zip(leaves, compute(member), strict=True):
                # Counts of iterations may change between releases.
                if np.issubdtype(old.dtype, np.inexact):
                    slack = max(np.finfo(old.dtype).eps ** 0.5, self._accuracy)
                    floor = slack * (np.abs(old[np.isfinite(old)]).max(initial=0) + slack**0.5)
                    if not np.allclose(old, new, rtol=0, atol=floor, equal_nan=True):
                        return False
        return True

    def _refuse(self, reason: str) -> None:
        raise ValueError(
            f"The store {self._folder} cannot be used: {reason}. It has been left as it is; give "
            "another folder as `store`."
        )


def _as_text(values: np.ndarray) -> list[str]:
    """Objects are described loosely here, because they enter the function's fingerprint."""
    if values.dtype == object:
        return [summary(value) for value in values]
    return [repr(value) for value in values.tolist()]


def _environment() -> str:
    """Everything besides the user's function that its traced program depends on."""
    sources = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        sources.update(path.read_bytes())
    versions = f"jax {jax.__version__}, numpy {np.__version__}, hbvm_jax {sources.hexdigest()[:12]}"
    return f"{versions}, {platform.machine()}, {jax.default_backend()}"


def _write_atomically(path: Path, write: Callable[[IO[bytes]], object]) -> None:
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=path.parent) as scratch:
        partial = Path(scratch, path.name)
        with partial.open("wb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)

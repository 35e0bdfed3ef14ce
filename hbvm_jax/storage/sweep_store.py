"""The folder that keeps the finished batches of a sweep.

The manifest `sweep.json` has the format, the axes, the shapes of the outputs, and the identity
record of the function. Each file `batch-*.npz` has the row-major numbers of its `members`, and an
array `output_i` for each output.

- Format 2 adds an `id` and a digest of the source to the manifest. It adds that id, and the error
  estimates `estimate_i`, to each batch. In a batch of format 1 the estimates are unknown.
- Format 3 adds the solutions' `checkpoints` to the manifest, and `checkpoint_i` to each batch. If a
  store has no checkpoints, or has them in other shapes, the sweep continues without any.
- Format 4 adds `only_hbvm`. It is true if the store began in an earlier format, when no default
  solve used splitting. The remaining members are then solved with HBVM, as the first ones were.
  Later releases add a `checksum` to the manifest, which earlier ones ignore. They also add
  `only_unprojected`. Unless it is false, default solves of particles do not project their steps.

A store is migrated by writing its manifest again. Its batches stay as they are.
"""

import collections
import contextlib
import hashlib
import io
import json
import math
import uuid
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import jax
import numpy as np
from jaxtyping import Int, PyTree

from ..results.accuracy import Accuracy
from ..results.solution import is_solution
from ..tracing.arguments import summary
from ..tracing.transforms import as_array, real_dtype
from . import files, names
from .identity import Record
from .manifest import SWEEP_MANIFEST, Manifest, damage, refusal
from .trees import leaves_with_paths

Indices = Int[np.ndarray, " members"]
#: The leaves of the members' outputs, in JAX's order, and then one array of their `Accuracy`.
Leaves = list[np.ndarray]


class Defaults(NamedTuple):
    """Which default methods a store does without, because it began before they were released."""

    only_hbvm: bool
    only_unprojected: bool


class SweepStore:
    """The store of a function that is swept over `axes`, and whose output is shaped as `output`."""

    def __init__(
        self,
        folder: Path,
        axes: dict[str, np.ndarray],
        output: PyTree[jax.ShapeDtypeStruct],
        identity: Record,
        defaults: Defaults,
        *,
        is_known_by_program: bool,
    ) -> None:
        """A function is not known by its program if that hides a part, such as a callback."""
        self._folder, self._size = folder.absolute(), math.prod(map(len, axes.values()))
        accuracy = jax.ShapeDtypeStruct((len(names.ACCURACY.names),), real_dtype())
        self._shapes = [*jax.tree.leaves(output), accuracy]
        arrays = _stored_arrays(output)
        #: The indices of the leaves that are neither error estimates nor checkpoints.
        self.outputs = list(arrays["output"])
        self._keys = {i: f"{kind}_{n}" for kind in arrays for n, i in enumerate(arrays[kind])}
        self._keys[len(self._shapes) - 1] = f"estimate_{len(arrays['estimate'])}"
        self._manifest: Manifest = {
            "format": names.SWEEP_FORMAT,
            "axes": [[name, _as_text(values)] for name, values in axes.items()],
            "outputs": list(arrays["output"].values()),
            "checkpoints": list(arrays["checkpoint"].values()),
            **defaults._asdict(),
            **identity,
        }
        self._manifest["id"] = _new_id(self._manifest) if is_known_by_program else uuid.uuid4().hex
        self._damaged: list[Path] = []

    def create_if_new(self) -> None:
        if self._folder.exists() and not self._folder.is_dir():
            self.refuse("it is a file, and a store is a folder")
        if not (self._folder / SWEEP_MANIFEST.name).exists() and not self._batch_files():
            files.make_folder(self._folder)
            self._write_manifest(overwrite=False)

    def read_manifest(self) -> Manifest:
        """Read the manifest, and refuse a store that has other axes or other outputs."""
        if (stored := SWEEP_MANIFEST.read(self._folder)) is None:
            fault = "is missing, so its batches cannot be trusted"
            raise damage(self._folder, SWEEP_MANIFEST.name, fault)
        if stored["axes"] != self._manifest["axes"]:
            had = ", ".join(f"{name} ({len(values)} values)" for name, values in stored["axes"])
            self.refuse_as_made(f"with other axes or other values on them: {had}")
        if stored["outputs"] != self._manifest["outputs"]:
            self.refuse_as_made("by another function, whose output has other shapes or types")
        return stored

    def batches(self, stored: Manifest) -> Iterator[tuple[Indices, Leaves]]:
        """The intact batches of this store. `adopt` sets the others aside."""
        ids: collections.Counter[str] = collections.Counter()
        for path in self._batch_files():
            try:
                arrays = _arrays_in(path)
                ids.update([str(arrays["id"])] if "id" in arrays else [])
                batch = self._batch(arrays, stored)
            except MemoryError:
                raise
            except FileNotFoundError:
                continue  # Another process has found it damaged.
            except Exception:
                # Garbled bytes can raise nearly anything in zipfile and in NumPy's parser.
                self._damaged.append(path)
                continue
            yield batch
        if len(ids) == 1 and _id_of(stored) not in ids and ids.total() == len(self._damaged) > 1:
            fault = "is from another sweep than all its batches"
            raise damage(self._folder, SWEEP_MANIFEST.name, fault)

    def adopt(self, stored: Manifest, *, is_own: bool) -> None:
        """Record that the store is this function's, so that the next run need not check again."""
        # An empty store may be another function's, whose sweep is still running. A new id keeps
        # the batches of that sweep apart.
        self._manifest["id"] = _id_of(stored) if is_own else uuid.uuid4().hex
        # Errors are ignored: a read-only store is still useful, and another process may have
        # renamed a damaged file first.
        if stored != self._manifest:
            with contextlib.suppress(OSError):
                self._write_manifest(overwrite=True)
        for path in self._damaged:
            with contextlib.suppress(OSError):
                path.replace(path.with_suffix(".damaged"))
            warnings.warn(
                f"{path} is damaged, or from another sweep; its members are computed again.",
                stacklevel=4,
            )

    def write(self, members: Indices, leaves: Leaves) -> None:
        leaves = [*leaves[:-1], _reordered(leaves[-1], Accuracy._fields, names.ACCURACY.names)]
        arrays: dict[str, Any] = {key: as_array(leaves[i]) for i, key in self._keys.items()}
        # The name depends on all the members, so that no other batch is ever overwritten.
        digest = hashlib.sha256(members.tobytes()).hexdigest()[:8]
        with files.draft_in(self._folder) as draft:
            with draft.open("wb") as file:
                np.savez(file, members=members, id=self._manifest["id"], **arrays)
            files.publish(draft, self._folder / f"batch-{members[0]:08d}-{digest}.npz")

    def refuse(self, reason: str) -> NoReturn:
        raise refusal(self._folder, reason)

    def refuse_as_made(self, how: str) -> NoReturn:
        self.refuse(f"its {SWEEP_MANIFEST.name} says that it was made {how}")

    def _batch_files(self) -> list[Path]:
        return sorted(self._folder.glob("batch-*.npz"))

    def _write_manifest(self, *, overwrite: bool) -> None:
        with files.draft_in(self._folder) as draft:
            draft.write_text(json.dumps(SWEEP_MANIFEST.with_checksum(self._manifest), indent=1))
            files.publish(draft, self._folder / SWEEP_MANIFEST.name, overwrite=overwrite)

    def _batch(self, arrays: dict[str, np.ndarray], stored: Manifest) -> tuple[Indices, Leaves]:
        members, has_estimates = arrays["members"], len(arrays) > 1 + len(self.outputs)
        # A batch of format 1 has no id, and can belong only to a store that began before format 4.
        if not (arrays["id"] == _id_of(stored) if has_estimates else stored.get("only_hbvm", True)):
            raise ValueError("the batch belongs to another sweep")
        leaves = [
            _restored(arrays[self._keys[i]], leaf)
            if has_estimates or i in self.outputs
            else np.full((len(members), *leaf.shape), np.nan, leaf.dtype)
            for i, leaf in enumerate(self._shapes)
        ]
        shapes = [(len(members), *leaf.shape) for leaf in self._shapes]
        in_range = 0 <= min(members) <= max(members) < self._size
        if [x.shape for x in leaves] != shapes or not in_range:
            raise ValueError("the batch belongs to another sweep")
        return members, [
            *leaves[:-1],
            _reordered(leaves[-1], names.ACCURACY.names, Accuracy._fields),
        ]


def suits_checkpoints(folder: Path, output: PyTree[jax.ShapeDtypeStruct]) -> bool:
    """Whether any store in `folder` has checkpoints of the same shapes as those in `output`."""
    stored, own = SWEEP_MANIFEST.peek(folder), _stored_arrays(output)["checkpoint"]
    return stored is None or stored.get("checkpoints", []) == list(own.values())


def defaults_of(folder: Path | None) -> Defaults:
    stored = None if folder is None else SWEEP_MANIFEST.peek(folder)
    return Defaults(
        *(stored is not None and bool(stored.get(key, True)) for key in Defaults._fields)
    )


def _arrays_in(path: Path) -> dict[str, np.ndarray]:
    # A ZIP entry is checked when its end is read. With a damaged header, `np.load` stops earlier.
    with zipfile.ZipFile(path) as file:
        return {
            name.removesuffix(".npy"): np.load(io.BytesIO(file.read(name)), allow_pickle=False)
            for name in file.namelist()
        }


def _stored_arrays(output: PyTree[jax.ShapeDtypeStruct]) -> dict[str, dict[int, dict[str, Any]]]:
    """For each kind of array, map the index of each leaf to its description, in stored order."""
    shapes, structure = jax.tree.flatten(output)
    numbered = jax.tree.unflatten(structure, range(len(shapes)))
    kinds: dict[int, str] = {}
    for solution in filter(is_solution, jax.tree.leaves(numbered, is_leaf=is_solution)):
        kinds |= dict.fromkeys(jax.tree.leaves(solution.error_estimate), "estimate")
        kinds |= dict.fromkeys(jax.tree.leaves(solution._checkpoint), "checkpoint")
    arrays: dict[str, dict[int, dict[str, Any]]] = {"output": {}, "estimate": {}, "checkpoint": {}}
    for path, i in leaves_with_paths(numbered):
        description = {"path": path, "shape": list(shapes[i].shape), "dtype": shapes[i].dtype.name}
        arrays[kinds.get(i, "output")][i] = description
    return arrays


def _reordered(accuracy: np.ndarray, given: Iterable[str], wanted: Iterable[str]) -> np.ndarray:
    """Reorder the columns of `accuracy`, whose fields are `given`."""
    columns = dict(zip(given, accuracy.T, strict=True))
    return np.stack([columns[field] for field in wanted], axis=1)


def _restored(array: np.ndarray, like: jax.ShapeDtypeStruct) -> np.ndarray:
    # Format 1 wrote bfloat16 as plain bytes, and format 2 widens it.
    return array.view(like.dtype) if array.dtype.kind == "V" else array.astype(like.dtype)


def _id_of(stored: Manifest) -> str:
    return stored.get("id") or _new_id(stored)


def _new_id(manifest: Manifest) -> str:
    """An id that all stores of one function over the same axes share, so they can be merged."""
    return hashlib.sha256(repr([manifest["function"], manifest["axes"]]).encode()).hexdigest()[:16]


def _as_text(values: np.ndarray) -> list[str]:
    """The values of an axis. A summary suffices for objects, which enter the identity record."""
    if values.dtype == object:
        return [summary(value) for value in values]
    return [repr(value) for value in values.tolist()]

"""Write a run to its store.

Every process makes the same calls. Each writes its own shards, and the first writes all the rest.
"""

import contextlib
import json
import shutil
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import xarray
import zarr
from jaxtyping import Array, PyTree

from ...parallel.processes import Processes
from ...results.accuracy import Accuracy
from ...results.solution import Solution
from ...results.status import Code
from ...tracing.transforms import replace
from .. import paths
from ..datasets.writing import solution_to_dataset
from ..manifest import PRIVATE, RUN_MANIFEST, damage, refusal
from ..names import ACCURACY, FORMAT_WITHOUT_IMPACTS, RUN_FORMAT
from ..trees import Outline, decode, encode, leaves
from . import arrays, chunks
from .chunks import Expected
from .folder import METADATA, Folder, Metadata, array_digest, has_lost_manifest, root_digest
from .lock import locked
from .reading import solution_in

_GROUP = {"zarr_format": 3, "node_type": "group"}
# The digests of the metadata of arrays, by their paths in the store.
Digests = dict[str, str]


class RunStore:
    def __init__(self, path: Path, processes: Processes) -> None:
        self._path, self._processes = path.absolute(), processes
        self._is_first = processes.rank == 0
        self._folder = Folder(self._path, {})

    @contextlib.contextmanager
    def opened(
        self, identity: Any, difference: Callable[[Any], str | None], has_impacts: bool
    ) -> Iterator[None]:
        """Create or open the store, and lock it while the run writes.

        `difference` takes the identity in the store, and says how its problem differs from this
        one. The store is refused unless it returns None.
        """
        try:
            with contextlib.ExitStack() as stack:
                with self._processes.together():
                    self._read(difference)
                with self._processes.together():
                    if self._is_first and not self.has_succeeded:
                        stack.enter_context(locked(self._path))
                        self._read(difference)
                        if not self._manifest:
                            self._commit(**_new_manifest(identity, has_impacts))
                with self._processes.together():
                    self._read(difference)
                    if not self.has_succeeded and self._folder.has_begun:
                        self._check_for_resuming()
                yield
        except OSError as error:
            if error.errno is None:
                raise
            raise OSError(
                error.errno,
                f"The store {self._path} cannot be written: {error.strerror}. Its contents are "
                "intact. Once that is mended, the same call goes on from its last checkpoint.",
            ) from error

    @property
    def has_succeeded(self) -> bool:
        result = self._manifest.get("result")
        return result is not None and result["code"] == Code.OK

    def accuracy(self) -> Accuracy:
        errors: Any = map(arrays.from_inline, self._manifest["result"]["accuracy"])
        return Accuracy(**dict(zip(ACCURACY.names, errors, strict=True)))

    def prepare(self, unfinished: Solution, states: PyTree[Array]) -> None:
        """Create the variables of `unfinished`, in chunks that suit the shards of `states`."""
        dataset = self._dataset(unfinished)
        self._outline = json.loads(dataset.attrs["layout"])
        self._blank = unfinished
        has_failed = self._manifest["result"] is not None
        with self._processes.together():
            has_begun = self._folder.has_begun
            # Some variables are not opened until the run ends, which is late to find them damaged.
            for name in dataset.variables if has_begun else ():
                self._folder.metadata(str(name))
        with self._processes.together():
            self._commit(result=None)
            if self._is_first:
                self._remove_unused()
        if not has_begun:
            self._create(dataset, states)
        elif has_failed:
            self._write_summary(dataset, self._endings)
        with self._processes.together():
            self._saved = self._folder.saved()

    def write_states(
        self, first: int, count: int, offset: int, ys: PyTree[Array], *energies: Array
    ) -> None:
        """Write `count` states, energies and energy errors, from the saved time `first` on.

        They lie in the arrays from the row `offset` on.
        """
        if count == 0:
            return
        times, outline = range(first, first + count), self._outline
        # A resumed run writes some states for the second time.
        saved = max(self._saved, times.stop)
        energy, error = (np.asarray(x)[: offset + count] for x in energies)
        with self._processes.together():
            targets = self._series(outline["energy"], outline["energy_error"], revision=saved)
            start = [np.asarray(x[0]) for x in (targets if first else (energy, error))]
            others = self._series(*leaves(outline["ys"]), outline["work"], revision=saved)
        work = (energy - error) - (start[0] - start[1])
        sources = [*jax.tree.leaves(ys), work, error]
        arrays.write([*others, targets[1]], sources, self._processes, times, offset)
        arrays.write(targets[:1], [energy], self._processes, times, offset)
        with self._processes.together():
            self._commit(saved=saved)
        self._saved = saved

    def energies(self) -> tuple[Any, Any, Any]:
        """The energies, their errors, and whether each saved time has been written."""
        with self._processes.together():
            series = self._series(self._outline["energy"], self._outline["energy_error"])
            energy, error = (np.asarray(x[:]) for x in series)
        return energy, error, np.arange(len(energy)) < self._saved

    def checkpoint(self) -> dict[str, Any] | None:
        if (checkpoint := self._manifest["checkpoint"]) is None:
            return None
        with self._folder.parsing():
            return decode(checkpoint["arrays"], lambda x: self._folder.private(x, Expected()))

    def write_checkpoint(self, named: dict[str, Array], stats: dict[str, Any]) -> None:
        number = 1 + (self._manifest["checkpoint"] or {"number": 0})["number"]
        stats = {name: int(count) for name, count in stats.items()}
        with self._replacing():
            outline, digests = self._write_tree(f"checkpoint-{number}", named, 0)
            checkpoint = {"number": number, "arrays": outline, "stats": stats}
            with self._processes.together():
                self._commit(digests, checkpoint=checkpoint)

    def write_result(self, solution: Solution, accuracy: Accuracy) -> None:
        """Record the end of the run, whose saved states have already been written.

        After a failure the checkpoint is kept, so that a call with a larger max_steps can resume.
        """
        events, code, blank = solution.events, int(solution.status.code), self._blank
        summary, endings = replace(solution, ys=blank.ys, _checkpoint=None), self._endings + 1
        with self._replacing():
            if events is not None and blank.events is not None:
                self._write_whole(self._state_names()[1], jax.tree.leaves(events.ys), endings)
                summary = replace(summary, events=replace(events, ys=blank.events.ys))
            outline, digests = self._write_tree("result", solution._checkpoint, endings)
            result = {
                "code": code,
                "accuracy": list(map(arrays.inline, ACCURACY.to_stored(accuracy).values())),
                "arrays": outline,
            }
            self._write_summary(self._dataset(summary), endings)
            kept = None if code == Code.OK else self._manifest["checkpoint"]
            with self._processes.together():
                self._commit(digests, result=result, checkpoint=kept, endings=endings)

    @property
    def _manifest(self) -> dict[str, Any]:
        return self._folder.manifest

    @property
    def _endings(self) -> int:
        return self._manifest.get("endings", 0)

    def _read(self, difference: Callable[[Any], str | None]) -> None:
        path = self._path
        if path.exists() and not path.is_dir():
            raise refusal(path, "it is a file, and a store is a folder")
        manifest = RUN_MANIFEST.read(path)
        self._folder = folder = Folder(path, manifest or {})
        if manifest is None:
            if has_lost_manifest(path):
                raise damage(path, RUN_MANIFEST.name, "is missing")
            # A run that was killed before it wrote its manifest has left only hidden files.
            if paths.contents(path) - {PRIVATE} or paths.contents(path / PRIVATE):
                raise refusal(path, "it is not empty, and was not made by solve")
            return
        if folder.has_begun:
            folder.check_root()
        with folder.parsing():
            found = difference(manifest["identity"])
        if found is not None:
            reason = f"its {RUN_MANIFEST.name} says that it was made by another problem"
            raise refusal(path, f"{reason}, with {found}")

    def _check_for_resuming(self) -> None:
        """Find any damage before the store is changed, and while all processes can still stop."""
        # The result of a run that failed is about to be replaced.
        solution_in(Folder(self._path, self._manifest | {"result": None}))
        for array in (self.checkpoint() or {}).values():
            if isinstance(array, arrays.StoredArray):
                array.check(self._processes)

    def _commit(self, new: Digests | None = None, **changes: Any) -> None:
        """Replace the manifest, and add to it the digests of `new` arrays."""
        manifest = self._manifest | changes
        if "id" in manifest:
            used = tuple(f"{PRIVATE}/{name}/" for name in _subgroups(manifest))
            manifest["digests"] = {
                name: digest
                for name, digest in (manifest["digests"] | (new or {})).items()
                if not name.startswith(f"{PRIVATE}/") or name.startswith(used)
            }
        else:
            # A store keeps its format, and format 1 has no counts.
            manifest = {key: manifest[key] for key in self._manifest}
        if self._is_first and manifest != self._manifest:
            self._write_json(PRIVATE, _GROUP | {"attributes": RUN_MANIFEST.with_checksum(manifest)})
        self._folder.manifest = manifest

    @contextlib.contextmanager
    def _replacing(self) -> Iterator[None]:
        """Afterwards, delete the arrays that were replaced, or the new ones if writing failed."""
        try:
            yield
        finally:
            if self._is_first:
                self._remove_unused(drafts=False)

    def _remove_unused(self, *, drafts: bool = True) -> None:
        # Only the disk can tell whether a write that failed has replaced the manifest.
        used = _subgroups(RUN_MANIFEST.read(self._path) or self._manifest)
        own = ("checkpoint-", "result", ".partial-") if drafts else ("checkpoint-", "result")
        for path in (self._path / PRIVATE).iterdir():
            if path.name.startswith(own) and path.name not in used:
                shutil.rmtree(path, ignore_errors=True)

    def _dataset(self, solution: Solution) -> xarray.Dataset:
        # Format 1 took the names of the variables as they were.
        return solution_to_dataset(solution, as_folders=self._folder.id is not None)

    def _series(self, *parts: Outline, revision: int | None = None) -> list[zarr.Array]:
        return [self._folder.array(x["name"], Expected(saved=self._saved), revision) for x in parts]

    def _state_names(self) -> tuple[list[str], list[str]]:
        """The names of the variables of the saved states, and of the states at the events."""
        events = leaves(self._outline["events"]["ys"]) if "events" in self._outline else []
        return [x["name"] for x in leaves(self._outline["ys"])], [x["name"] for x in events]

    def _create(self, dataset: xarray.Dataset, states: PyTree[Array]) -> None:
        """Create the variables. The metadata of the root comes last, and shows that all exist."""
        attributes = {name: np.asarray(x).tolist() for name, x in dataset.attrs.items()}
        attributes["coordinates"] = " ".join(
            str(x) for x in dataset.coords if x not in dataset.dims
        )
        if self._folder.id is not None:
            attributes["store_id"] = self._folder.id
        examples = {
            name: x
            for names in self._state_names()
            for name, x in zip(names, jax.tree.leaves(states), strict=False)
        }
        time = dataset[self._outline["energy"]["name"]].dims
        variables = {
            str(name): arrays.metadata(
                variable.shape,
                examples.get(str(name), variable),
                variable.dims,
                is_sealed=self._folder.id is not None,
                is_series=name in examples or variable.dims == time,
            )
            for name, variable in dataset.variables.items()
        }
        digests = self._write_metadata(variables) | {"": root_digest(attributes)}
        self._write_summary(dataset, 0, variables)
        # xarray looks for this copy of the metadata, and warns if it is missing.
        copies = {"kind": "inline", "must_understand": False, "metadata": variables}
        with self._processes.together():
            self._commit(digests)
            if self._is_first:
                root = {"attributes": attributes, "consolidated_metadata": copies}
                self._write_json(".", _GROUP | root)

    def _write_summary(
        self, dataset: xarray.Dataset, revision: int, new: dict[str, Metadata] | None = None
    ) -> None:
        """Write the variables that are neither states nor written time by time."""
        series = (self._outline[key]["name"] for key in ("energy", "energy_error", "work"))
        names = sorted(map(str, dataset.variables.keys() - {*series}.union(*self._state_names())))
        self._write_whole(names, [dataset[name].values for name in names], revision, new)

    def _write_tree(
        self, subgroup: str, tree: PyTree[Array], revision: int
    ) -> tuple[Outline, Digests]:
        large: dict[str, Array] = {}

        def describe(path: tuple[str, ...], array: Array) -> Outline:
            if (text := arrays.inline(array)) is not None:
                return text
            large[name := paths.portable_name(".".join(path), large)] = array
            return {"kind": "array", "name": f"{subgroup}/{name}", "dtype": array.dtype.name}

        outline, is_sealed = encode(tree, describe), self._folder.id is not None
        new = {
            f"{PRIVATE}/{subgroup}/{name}": arrays.metadata(x.shape, x, is_sealed=is_sealed)
            for name, x in large.items()
        }
        with self._processes.together():
            if large and self._is_first:
                self._write_json(f"{PRIVATE}/{subgroup}", _GROUP)
        digests = self._write_metadata(new)
        self._write_whole(list(new), list(large.values()), revision, new)
        return outline, digests

    def _write_whole(
        self,
        names: list[str],
        values: list[Any],
        revision: int,
        new: dict[str, Metadata] | None = None,
    ) -> None:
        with self._processes.together():
            targets = [
                self._folder.array(name, Expected(None), revision, new[name] if new else None)
                for name in names
            ]
        arrays.write(targets, values, self._processes)

    def _write_metadata(self, new: dict[str, Metadata]) -> Digests:
        with self._processes.together():
            for name, metadata in new.items() if self._is_first else ():
                self._write_json(name, metadata)
        return {name: array_digest(metadata) for name, metadata in new.items()}

    def _write_json(self, node: str, metadata: Metadata) -> None:
        chunks.write_file(self._path, f"{node}/{METADATA}", json.dumps(metadata).encode())


def _new_manifest(identity: Any, has_impacts: bool) -> dict[str, Any]:
    return {
        "format": RUN_FORMAT if has_impacts else FORMAT_WITHOUT_IMPACTS,
        "id": uuid.uuid4().hex,
        "identity": identity,
        "checkpoint": None,
        "result": None,
        "saved": 0,
        "endings": 0,
        "digests": {},
    }


def _subgroups(manifest: dict[str, Any]) -> list[str]:
    """The subgroups that hold the large arrays of the checkpoint and of the result."""
    checkpoint, result = manifest["checkpoint"], manifest["result"]
    return [
        x for x in (checkpoint and f"checkpoint-{checkpoint['number']}", result and "result") if x
    ]

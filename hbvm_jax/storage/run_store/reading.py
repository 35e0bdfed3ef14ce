"""Read the solution in a run store, as far as the run has come."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray

from ...results.solution import Solution
from ...results.status import Code, Status
from ...tracing.transforms import as_array, replace
from ..datasets.reading import from_dataset
from ..manifest import PRIVATE, RUN_MANIFEST, damage
from ..trees import Outline, decode, leaves
from . import arrays
from .chunks import Expected
from .folder import Folder, has_lost_manifest


def read_solution(path: Path) -> Solution:
    # Large arrays are read later, when the working directory may have changed.
    path = path.absolute()
    # Read the manifest first, because a running solve writes the data before it updates that.
    if (manifest := RUN_MANIFEST.read(path)) is None and has_lost_manifest(path):
        raise damage(path, RUN_MANIFEST.name, "is missing", FileNotFoundError)
    if manifest is None or not (folder := Folder(path, manifest)).has_begun:
        raise FileNotFoundError(
            f"The folder {path} holds no run of solve(..., store=), or one that has not begun. "
            "To open the store of a sweep, call that sweep again."
        )
    return solution_in(folder)


def solution_in(folder: Folder) -> Solution:
    with folder.parsing():
        if folder.manifest["result"] is None:
            return _unfinished(folder)
        return _ended(folder)


def _ended(folder: Folder) -> Solution:
    outline, expected = folder.outline, Expected(folder.manifest.get("endings", 0))
    solution = _solution(folder, set(_variables(outline)), expected)
    checkpoint = decode(folder.manifest["result"]["arrays"], lambda x: folder.private(x, expected))
    ys = decode(
        _events(outline), lambda x: arrays.opened(folder.array(x["name"], expected), x["dtype"])
    )
    events = solution.events and replace(solution.events, ys=ys)
    return replace(solution, events=events, _checkpoint=checkpoint)


def _unfinished(folder: Folder) -> Solution:
    outline, checkpoint = folder.outline, folder.manifest["checkpoint"]
    # The other variables have no values until the run ends.
    known = {outline["ts"], outline["internal"]["name"], outline["time"]["name"]}
    solution = _solution(folder, known, Expected())
    stats = checkpoint["stats"] if checkpoint else {}
    count = np.isfinite(np.asarray(solution.energy)).sum()
    time = solution.ts[count - 1] if count else solution.status.time
    return replace(
        solution,
        status=Status(code=as_array(np.int32(Code.UNFINISHED)), time=as_array(time)),
        stats={name: np.asarray(stats.get(name, 0), x.dtype) for name, x in solution.stats.items()},
        events=None,
    )


def _solution(folder: Folder, known: set[str], expected: Expected) -> Solution:
    """The solution with its time series and the `known` variables, but no states at its events."""
    outline, count = folder.outline, folder.saved()
    series = {outline[key]["name"] for key in ("energy", "energy_error", "work")}
    states = {leaf["name"] for leaf in leaves(outline["ys"]) + leaves(_events(outline))}

    def variable(name: str) -> tuple[Any, Any]:
        array = folder.array(name, Expected(saved=count) if name in series else expected)
        dims = getattr(array.metadata, "dimension_names", None) or ()
        if name in series:
            return dims, np.asarray(arrays.opened(array, array.dtype.name, count))
        if name in known - states:
            return dims, array[...]
        # This placeholder takes no memory.
        return dims, np.broadcast_to(array.fill_value, array.shape)

    def saved_states(part: Outline) -> Any:
        array = folder.array(part["name"], Expected(saved=count))
        return arrays.opened(array, part["dtype"], count)

    variables = {name: variable(name) for name in _variables(outline)}
    solution = from_dataset(xarray.Dataset(variables, attrs=folder.root["attributes"]))
    return replace(solution, ys=decode(outline["ys"], saved_states))


def _variables(outline: Outline) -> Iterator[str]:
    """The names of the variables from which a solution is read."""

    def arrays_in(part: Any) -> Iterator[str]:
        if isinstance(part, dict) and part.get("kind") == "array":
            yield part["name"]
        elif isinstance(part, dict | list):
            for child in part.values() if isinstance(part, dict) else part:
                yield from arrays_in(child)

    yield outline["ts"]
    yield from arrays_in(outline)


def _events(outline: Outline) -> Outline:
    return outline["events"]["ys"] if "events" in outline else {"kind": "none"}


def stored_shapes(folder: Folder) -> tuple[list[int] | None, dict[str, list[int]]]:
    """The shape of the state, and of each array of the method's memory, if the store has them."""

    def shape(outline: Outline) -> list[int]:
        is_inline = outline["kind"] == "inline"
        return (outline if is_inline else folder.metadata(f"{PRIVATE}/{outline['name']}"))["shape"]

    if checkpoint := folder.manifest["checkpoint"]:
        shapes, prefix = decode(checkpoint["arrays"], shape), "node.memory."
        memory = {
            key.removeprefix(prefix): x for key, x in shapes.items() if key.startswith(prefix)
        }
        return shapes["node.y"], memory
    if result := folder.manifest["result"]:
        trunk = decode(result["arrays"], shape)["trunk"]
        return trunk["y"], trunk["memory"]
    return None, {}

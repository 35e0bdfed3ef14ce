"""The structure of a pytree in stored form: as a JSON outline, or as the path of each leaf.

The library's own classes are described by their tables in `names`. Any other container is described
by the keys that JAX gives its children.
"""

import collections
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.tree_util import GetAttrKey, keystr
from jaxtyping import PyTree

from ..results import Events, GroundState, Lyapunov, NormalModes, PeriodicOrbit, Solution, Status
from ..results.result import Analysis
from ..results.spectrum import Spectrum, is_spectrum
from . import names

#: A JSON tree that mirrors a pytree. Each leaf says where its array is stored.
Outline = dict[str, Any]
KeyPath = tuple[str, ...]

#: The results that have a dataset of their own, by their stored names.
RESULTS: dict[str, tuple[type, names.Table]] = {
    "GroundState": (GroundState, names.GROUND_STATE),
    "NormalModes": (NormalModes, names.NORMAL_MODES),
    "PeriodicOrbit": (PeriodicOrbit, names.PERIODIC_ORBIT),
    "Lyapunov": (Lyapunov, names.LYAPUNOV),
}
_TABLES: dict[type, names.Table] = {
    **dict(RESULTS.values()),
    Solution: names.SOLUTION,
    Status: names.STATUS,
    Events: names.EVENTS,
    Spectrum: names.SPECTRUM,
}
# These classes are restored from an outline. Any other record comes back as a named tuple.
_CLASS_NAMES: dict[type, str] = {GroundState: "GroundState", Status: "Status", Spectrum: "Spectrum"}


def encode(tree: PyTree, leaf: Callable[[KeyPath, Any], Outline], path: KeyPath = ()) -> Outline:
    """The outline of `tree`, in which `leaf` describes each array and each whole result."""
    if tree is None:
        return {"kind": "none"}
    if (
        isinstance(tree, Solution | Analysis)
        or is_spectrum(tree)
        or jax.tree_util.all_leaves([tree])
    ):
        return leaf(path, tree)
    children = [(key, keystr((key,), simple=True), child) for key, child in _children(tree)]
    kind = "dict" if isinstance(tree, dict) else "record"
    return {
        "kind": type(tree).__name__ if type(tree) in (tuple, list) else kind,
        **({"class": _CLASS_NAMES[type(tree)]} if type(tree) in _CLASS_NAMES else {}),
        "keys": [getattr(key, "key", name) for key, name, _ in children],
        "children": [encode(child, leaf, (*path, name)) for _, name, child in children],
    }


def encode_spectrum(k: Outline, power: Outline) -> Outline:
    """The outline of a spectrum, from those of its arrays."""
    stored = names.SPECTRUM.to_stored(Spectrum._make([k, power]))
    kind = {"kind": "record", "class": _CLASS_NAMES[Spectrum]}
    return {**kind, "keys": list(stored), "children": list(stored.values())}


def decode(outline: Outline, leaf: Callable[[Outline], Any]) -> PyTree:
    """The pytree that `outline` describes, in which `leaf` reads each of its leaves."""
    if outline["kind"] == "none":
        return None
    if "children" not in outline:
        return leaf(outline)
    keys, children = outline["keys"], [decode(child, leaf) for child in outline["children"]]
    if outline["kind"] == "dict":
        # JSON has turned any tuple among the keys into a list.
        keys = [tuple(key) if isinstance(key, list) else key for key in keys]
        return dict(zip(keys, children, strict=True))
    for kind, name in _CLASS_NAMES.items():
        if outline.get("class") == name:
            return kind(**_TABLES[kind].to_fields(dict(zip(keys, children, strict=True))))
    if outline["kind"] == "record":
        return _record_type(tuple(map(str, keys)))(*children)
    return tuple(children) if outline["kind"] == "tuple" else children


def leaves(outline: Outline) -> list[Outline]:
    if outline["kind"] == "none":
        return []
    if "children" not in outline:
        return [outline]
    return [leaf for child in outline["children"] for leaf in leaves(child)]


def leaves_with_paths(tree: PyTree, path: tuple[Any, ...] = ()) -> Iterator[tuple[str, Any]]:
    """The leaves of `tree` in their stored order, each after a path such as ".stats['steps']"."""
    if jax.tree_util.all_leaves([tree]):
        yield keystr(path), tree
        return
    for key, child in _children(tree):
        yield from leaves_with_paths(child, (*path, key))


def _children(tree: PyTree) -> list[tuple[Any, PyTree]]:
    if type(tree) in _TABLES:
        return [(GetAttrKey(name), x) for name, x in _TABLES[type(tree)].to_stored(tree).items()]
    children = jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree)
    return [(key, child) for (key,), child in children]


@functools.cache
def _record_type(fields: tuple[str, ...]) -> Any:
    """One class for each set of fields, so that q and p come back with the same structure."""
    return collections.namedtuple("Record", fields, rename=True)

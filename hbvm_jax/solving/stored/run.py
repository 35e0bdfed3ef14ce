"""The driver of `solve(..., store=)`, which writes saved states and checkpoints between slices."""

import contextlib
import os
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ...parallel import sharded
from ...parallel.processes import Processes
from ...results import Solution
from ...results.accuracy import Accuracy
from ...results.spectrum import is_spectrum
from ...results.status import Code, Status
from ...runtime.signals import DeferredSignals, python_handlers
from ...stepping.outputs import Saved
from ...storage.manifest import RUN_MANIFEST
from ...storage.paths import local_path
from ...storage.run_store.folder import Folder
from ...storage.run_store.reading import read_solution, stored_shapes
from ...storage.run_store.writing import RunStore
from ...systems import HamiltonianField, System
from ...tracing.transforms import as_array, replace
from ..endpoints import finish, grid_of, stats_of
from ..request import Begun, Request
from ..slices import SlicedRun
from .identity import difference, identify
from .paused import as_arrays, restored

# The time between checkpoints, as a multiple of the time that the last one took.
_WORK_PER_CHECKPOINT = 20


def solve_with_store(
    request: Request, source: Any, folder: str | os.PathLike[str], window: int, progress: bool
) -> tuple[Solution, Accuracy]:
    """Solve `request`, or resume it, with at most `window` saved states in memory at a time.

    `source` has the user's objects from which the request was traced.
    """
    path, processes = local_path(folder).absolute(), Processes(request.decomposition.mesh)
    with python_handlers():
        identity, store = identify(request, source, processes), RunStore(path, processes)
        with store.opened(
            identity, lambda stored: difference(stored, identity), request.has_impacts
        ):
            if not store.has_succeeded:
                with DeferredSignals() as signals:
                    _complete(SlicedRun(request, window), store, signals, progress)
            solution, accuracy = read_solution(path), store.accuracy()

    def in_users_classes(ys: Any) -> Any:
        return jax.tree.unflatten(jax.tree.structure(request.row), jax.tree.leaves(ys))

    events = solution.events and replace(solution.events, ys=in_users_classes(solution.events.ys))
    return replace(solution, ys=in_users_classes(solution.ys), events=events), accuracy


def as_begun(system: System, folder: str | os.PathLike[str]) -> tuple[System, Begun]:
    """The form of `system` and the method with which a run has begun in `folder`, if one has.

    An earlier release found no linear part in some spellings of an energy. Such a run must go on
    without one, because its checkpoint has the shapes of that form of the equation.
    """
    if (manifest := RUN_MANIFEST.peek(path := local_path(folder))) is None:
        return system, Begun()
    method = None
    # Any damage is reported when the store is opened.
    with contextlib.suppress(KeyError, TypeError, ValueError):
        method = manifest["identity"]["settings"]["method"]
        state, memory = stored_shapes(Folder(path, manifest))
        if isinstance(system, HamiltonianField) and "remainder" in memory:
            if "FixedPoint" in method:
                # The stages of a separable equation have only the positions.
                system = replace(system, assumes_inseparable=memory["remainder"][1:] == state)
            elif "shift" not in memory:
                # Newton's iteration keeps a shift for every semilinear field.
                system = replace(system, assumes_stiff_remainder=True)
    return system, Begun(method, manifest.get("format") == 1)


def _complete(sliced: SlicedRun, store: RunStore, signals: DeferredSignals, progress: bool) -> None:
    """Run from the last checkpoint, or from the start, to the end."""
    request = sliced.request
    decomposition = request.decomposition
    store.prepare(_unfinished(sliced), sliced.run.saved.y)
    if (arrays := store.checkpoint()) is not None:
        sliced.run = restored(sliced.integrator, sliced.run, arrays, decomposition)
    due = 0.0
    for rows in sliced.slices(progress):
        saved, state = sliced.run.saved, sliced.run.state
        count = int(np.sum(np.asarray(saved.valid)[rows]))
        store.write_states(sliced.first + rows.start, count, rows.start, *saved[:3])
        if sliced.is_finished or not state.on_main or int(state.code) != Code.OK:
            continue
        signal, is_due = sliced.processes.largest(signals.pending, time.monotonic() >= due)
        if signal or is_due:
            began = time.monotonic()
            stats = stats_of(request, sliced.origin, state)
            store.write_checkpoint(as_arrays(sliced.integrator, sliced.run, decomposition), stats)
            due = time.monotonic() + _WORK_PER_CHECKPOINT * (time.monotonic() - began)
        if signal:
            signals.deliver(signal)

    energy, error, valid = store.energies()
    store.write_result(*sliced.result(Saved(None, energy, error, valid)))


def _unfinished(sliced: SlicedRun) -> Solution:
    """The solution before its first saved state, with arrays that take no memory."""
    request = sliced.request
    saved = jax.eval_shape(
        lambda x, state: x.blank_rows(state, sliced.saves), sliced.integrator, sliced.run.state
    )
    run = sliced.run._replace(saved=saved)
    shapes, _ = jax.eval_shape(finish, request, sliced.integrator, sliced.origin, run)

    def blank(x: jax.ShapeDtypeStruct) -> np.ndarray:
        value = np.nan if jax.dtypes.issubdtype(x.dtype, np.inexact) else 0
        return np.broadcast_to(np.asarray(value, x.dtype), x.shape)

    axes, grid = jax.tree.map(np.asarray, jax.jit(grid_of)(request.system))
    solution = jax.tree.map(blank, replace(shapes, _checkpoint=None))
    return replace(
        solution,
        ys=_with_wavenumbers(request, solution.ys),
        ts=np.asarray(request.ts),
        status=Status(code=as_array(np.int32(Code.UNFINISHED)), time=as_array(request.span)[0]),
        _setting=np.asarray(request.setting),
        _axes=axes,
        _grid=grid,
    )


def _with_wavenumbers(request: Request, ys: PyTree) -> PyTree:
    """`ys` with the k of each spectrum, which a store needs for its coordinate before it begins."""
    parts, structure = jax.tree.flatten(ys, is_leaf=is_spectrum)
    if request.observe is None or not any(map(is_spectrum, parts)):
        return ys
    shapes = jax.eval_shape(lambda state: (jnp.zeros(()), state), request.state)

    def wavenumbers(observe: Any) -> list[Any]:
        # Shells that depend on the time or on the state come out as NaN, and so stay unknown.
        row = observe(*jax.tree.map(lambda x: jnp.full(x.shape, np.nan, x.dtype), shapes))
        return [x.k if is_spectrum(x) else None for x in jax.tree.leaves(row, is_leaf=is_spectrum)]

    found = jax.jit(sharded(wavenumbers, request.decomposition))(request.observe)
    known = [
        x if k is None else x._replace(k=np.broadcast_to(k, x.k.shape))
        for x, k in zip(parts, found, strict=True)
    ]
    return jax.tree.unflatten(structure, known)

"""The outputs of a sweep so far, in memory and in its store."""

import jax
import numpy as np
from jax.experimental import multihost_utils

from .devices import Runner
from .identity import Identity
from .members import Indices, Leaves, Members
from .schedule import Batch
from .store import Store

_ANOTHER_FUNCTION = "it was made by another function, or with other parameter values"


class Results:
    def __init__(self, members: Members) -> None:
        self._members = members
        self._store: Store | None = None
        self.leaves = [np.empty((len(members), *x.shape), x.dtype) for x in members.leaves]
        self.missing = np.ones(len(members), bool)
        self.unsaved: list[OSError] = []

    def attach(self, store: Store, identity: Identity, runner: Runner) -> None:
        """Take what `store` has, and write to it from now on; one process writes for all."""
        writes = not runner.spans_processes or jax.process_index() == 0
        if writes:
            store.create_if_new()
        if runner.spans_processes:
            multihost_utils.sync_global_devices("hbvm_jax store")
        stored = store.read_manifest()
        if not identity.may_match(stored):
            store.refuse(_ANOTHER_FUNCTION)
        for indices, leaves in store.batches(stored):
            self._fill(indices, leaves)
        if runner.spans_processes:
            # This also keeps the store as it is until all have read it.
            multihost_utils.assert_equal(self.missing, "Every process must see the same store.")
            identity.share_first_source()

        def compute(member: int) -> Leaves:
            (variant,) = (v for v in self._members.variants if member in v.members)
            rows = runner.compute(Batch(variant.with_accuracy, np.array([member]), 1))
            return [row for (row,) in rows]

        finished = np.flatnonzero(~self.missing)
        outputs = {i: self.leaves[i] for i in store.outputs}
        if not identity.matches(stored, finished, outputs, compute):
            store.refuse(_ANOTHER_FUNCTION)
        if writes:
            store.adopt(stored, is_own=len(finished) > 0 or identity.is_certain(stored))
            self._store = store

    def keep(self, batch: Batch, leaves: Leaves) -> None:
        self._fill(batch.members, leaves)
        if self._store is not None:
            try:
                self._store.write(batch.members, leaves)
            except OSError as error:
                self.unsaved.append(error)

    def _fill(self, indices: Indices, leaves: Leaves) -> None:
        for whole, part in zip(self.leaves, leaves, strict=True):
            whole[indices] = part
        self.missing[indices] = False

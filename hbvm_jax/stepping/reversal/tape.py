"""A fixed number of checkpoints for a loop whose length is not known in advance.

Each checkpoint has a level. When the tape is full, the latest checkpoint that is followed by one of
a higher level makes room for the next. If there is none, the last checkpoint moves on and rises by
one level. With c checkpoints, a loop of up to (c + r choose r) steps is then reversed without
taking any step more than about r times again.

See Wang, Moin and Iaccarino, Minimal repetition dynamic checkpointing algorithm for unsteady
adjoint calculation, SIAM J. Sci. Comput. 31 (2009).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

Record = list[Array]
Index = Int[Array, ""]

# The rows of `Tape.table`.
_STEP, _LEVEL, _SLOT = range(3)


class Tape(NamedTuple):
    """A stack of records. Those that stay in it are never moved."""

    slots: list[Array]
    #: The step, the level and the slot of each record, in the order of the steps.
    table: Int[Array, "3 capacity"]
    #: The column of the last record.
    top: Index

    @classmethod
    def starting(cls, like: list[Any], capacity: int) -> "Tape":
        """A tape that is ready for the record of step zero."""
        table = np.zeros((3, capacity), int)
        table[_SLOT] = np.arange(capacity)
        # The first checkpoint must never make room.
        table[_LEVEL, 0] = np.iinfo(np.int32).max
        slots = [jnp.zeros((capacity, *x.shape), x.dtype) for x in like]
        return cls(slots, jnp.asarray(table), jnp.zeros((), int))

    @property
    def step(self) -> Index:
        """The step of the last record."""
        return self.table[_STEP, self.top]

    def read(self, column: Index) -> Record:
        slot = self.table[_SLOT, column]
        return [jax.lax.dynamic_index_in_dim(x, slot, keepdims=False) for x in self.slots]

    def written(self, record: Record) -> "Tape":
        """Fill in the last record."""
        slot, pairs = self.table[_SLOT, self.top], zip(self.slots, record, strict=True)
        return self._replace(
            slots=[jax.lax.dynamic_update_index_in_dim(*x, slot, 0) for x in pairs]
        )

    def extended(self) -> "Tape":
        """Make room for the record of the next step."""
        levels, last = self.table[_LEVEL], self.table.shape[1] - 1
        columns = jnp.arange(last + 1)
        dispensable = jnp.max(jnp.where(levels[:-1] < levels[1:], columns[:-1], -1))
        is_full = self.top == last
        top = jnp.minimum(self.top + 1, last)
        freed = jnp.where(is_full & (dispensable >= 0), dispensable, top)
        level = jnp.where(is_full & (dispensable < 0), levels[last] + 1, 0)
        new = jnp.stack([self.step + 1, level, self.table[_SLOT, freed]])
        moves = (freed <= columns) & (columns < top)
        table = jnp.where(moves[None], jnp.roll(self.table, -1, axis=1), self.table)
        return Tape(self.slots, jnp.where((columns == top)[None], new[:, None], table), top)

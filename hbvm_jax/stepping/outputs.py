"""The output times of a run, the rows that are saved at them, and their interpolation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float, Int, PyTree

from ..methods.interpolant import Interpolant, Output
from ..methods.step import Flag, Interval
from ..systems.system import Scalar
from ..tracing.transforms import DECISION, batch_max

Index = Int[Array, ""]


class Targets(NamedTuple):
    """The output times, followed by the end of the run. An eager run has a few at a time."""

    times: Float[Array, " rows+1"]
    #: The index of the first of these `times`.
    first: Index | int
    #: The number of all output times, which is the index of the end.
    saves: Index | int
    end: Scalar

    def at(self, index: Index) -> Scalar:
        return self.times[jnp.minimum(index - self.first, len(self.times) - 1)]


class Saved(NamedTuple):
    """What is saved at one output time."""

    y: PyTree[Array]
    energy: Scalar
    energy_error: Scalar
    valid: Flag


class Outputs(NamedTuple):
    """Room for the rows of consecutive output times."""

    saved: Saved
    #: The index of the first row, and of the next target.
    first: Index | int
    upcoming: Index

    @property
    def has_room(self) -> Flag:
        return self.upcoming < self.first + len(self.saved.valid)

    def with_row(self, row: Saved, applies: Flag) -> "Outputs":
        """Save `row` at the next target, and move on to the following one."""
        index = jnp.where(applies, self.upcoming - self.first, len(self.saved.valid))
        saved = jax.tree.map(lambda old, new: old.at[index].set(new, mode="drop"), self.saved, row)
        return Outputs(saved, self.first, self.upcoming + applies.astype(self.upcoming.dtype))


def interpolate(
    make_interpolant: Callable[[], Interpolant],
    make_row: Callable[[Scalar, Output], Saved],
    targets: Targets,
    is_inside: Callable[[Index], Flag],
    interval: Interval,
    outputs: Outputs,
    *,
    bounded: bool,
) -> tuple[Outputs, Flag]:
    """Save the outputs whose index `is_inside` the step, and say whether one was inaccurate.

    It stops at that one, or when the room is used up. Reverse mode needs the loop to be `bounded`,
    and the rows must then be empty.
    """
    Carry = tuple[Any, Outputs, Flag]

    def is_due(carry: Carry) -> Flag:
        _, outputs, failed = carry
        return ~failed & outputs.has_room & is_inside(outputs.upcoming)

    def all_rows() -> tuple[Outputs, Flag]:
        interpolant = make_interpolant()

        def row_at(cursor: Any, index: Index) -> tuple[Any, Saved]:
            t = jnp.where(is_inside(index), targets.at(index), interval.start)
            cursor, output = interpolant.at(cursor, t - interval.start)
            row = make_row(t, output)
            return cursor, row._replace(valid=checkpoint_name(row.valid, DECISION))

        def next_row(carry: Carry) -> Carry:
            (cursor, outputs, failed), due = carry, is_due(carry)
            cursor, row = row_at(cursor, outputs.upcoming)
            return cursor, outputs.with_row(row, due & row.valid), failed | (due & ~row.valid)

        def next_row_if_due(carry: Carry, _: None) -> tuple[Carry, None]:
            return jax.lax.cond(batch_max(is_due(carry)), next_row, lambda x: x, carry), None

        carry = interpolant.start(), outputs, jnp.bool_(False)
        if not bounded:
            return jax.lax.while_loop(lambda x: batch_max(is_due(x)), next_row, carry)[1:]
        if carry[0] is not None:
            return jax.lax.scan(next_row_if_due, carry, length=len(outputs.saved.valid))[0][1:]
        # Without a cursor all rows are computed at once, whose derivative compiles far faster.
        indices = outputs.upcoming + jnp.arange(len(outputs.saved.valid))
        due, (_, rows) = jax.vmap(is_inside)(indices), jax.vmap(row_at, (None, 0))(None, indices)
        count = jnp.sum(jnp.cumsum(~(due & rows.valid)) == 0)
        return Outputs(rows, outputs.first, outputs.upcoming + count), jnp.any(due & ~rows.valid)

    is_needed = batch_max(is_due((None, outputs, jnp.bool_(False))))
    return jax.lax.cond(is_needed, all_rows, lambda: (outputs, jnp.bool_(False)))

"""The passes over a loop's tape: one records it, and two apply its derivative and the transpose.

Steps whose records did not fit on the tape are taken again. Such a step could round differently,
and then make another decision, such as a new step size. So the backward pass checks that it arrives
at the next checkpoint. If not, it starts afresh with a tape of its own. It does so too if the steps
prove too coarse for the gradient that it has found. If that fails as well, the gradient is NaN.

The members of a `vmap` all take the same number of steps, so that they share the tape's indices.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ...methods.step import Flag
from ...tracing.transforms import batch_max, one_or_nan, select
from .linearized import Leaves, LinearizedStep, zeros_where
from .tape import Index, Record, Tape

# This many steps stand for "until the end".
_UNKNOWN = np.iinfo(np.int32).max


class Loop(NamedTuple):
    """Functions of (constants, state), which must close over no traced array."""

    #: Returns the next state, and rows for the outputs with their indices. A row whose index is
    #: out of range is dropped, and no other index may occur twice in a run.
    step: Callable[[PyTree, PyTree], tuple[PyTree, PyTree, Array]]
    #: Once this is false, `step` must change nothing.
    goes_on: Callable[[PyTree, PyTree], Flag]
    #: A few numbers that are equal for two states only if the same decisions led to them.
    position: Callable[[PyTree, PyTree], PyTree]
    #: A few numbers of the last state that other valid decisions would leave unchanged.
    outcome: Callable[[PyTree, PyTree], PyTree]
    #: Is given a tangent or a cotangent of the first state, and says whether the steps suit it.
    suits: Callable[[PyTree, PyTree], Flag]
    #: Returns the constants and the first state of a run whose steps suit any tangent.
    stricter: Callable[[PyTree, PyTree], tuple[PyTree, ...]]
    #: Is called before each step for its side effect, and told whether the step is being repeated.
    notify: Callable[[PyTree, PyTree, bool], None]


class Recording(NamedTuple):
    constants: Leaves
    tape: Tape
    outcome: PyTree
    #: The last state and the outputs, as far as they have tangents.
    state: Leaves
    outputs: Leaves


class _Reversal(NamedTuple):
    tape: Tape
    #: The earliest step that has been reversed, and the position at which it starts.
    stop: Index
    position: PyTree
    #: The cotangents of the constants, and of the state at that position.
    cotangents: tuple[Leaves, Leaves]
    #: Whether steps that were taken again have ended elsewhere.
    missed: Flag


class Passes(NamedTuple):
    loop: Loop
    step: LinearizedStep

    def record(
        self,
        constants: Leaves,
        tape: Tape,
        state: Leaves,
        stop: Index | int = _UNKNOWN,
        outputs: Leaves | None = None,
    ) -> tuple[Tape, Leaves, Leaves | None]:
        """Go on from `state`, which is that of the last record, until the step before `stop`."""
        Carry = tuple[Tape, Leaves, Leaves | None, Flag]

        def take(carry: Carry) -> Carry:
            tape, state, outputs, _ = carry
            self.loop.notify(constants, state, outputs is None)
            state, rows, record = self.step.take(constants, state)
            tape = tape.written(record)
            more = batch_max(self.loop.goes_on(constants, state)) & (tape.step + 1 < stop)
            tape = Tape(tape.slots, *select(more, tape.extended()[1:], tape[1:]))
            outputs = outputs and stored(outputs, self.step.indices_in(record), rows)
            return tape, state, outputs, more

        start = tape, state, outputs, tape.step + 1 < stop
        return jax.lax.while_loop(lambda carry: carry[-1], take, start)[:-1]

    def forwards(self, run: Recording, by_constants: Leaves, by_state: Leaves) -> Any:
        """The tangents of the last state and of the outputs."""
        loop, step, tape = self.loop, self.step, run.tape
        is_strict = batch_max(~loop.suits(run.constants, by_state))
        constants, first = self._start(run, is_strict)
        # A tape with gaps is of no use here, since all steps must be taken anyway.
        reads = (tape.step == tape.top) & ~is_strict
        Carry = tuple[Index, Leaves, Leaves, Leaves]

        def goes_on(carry: Carry) -> Flag:
            return jnp.where(
                reads, carry[0] <= tape.top, batch_max(loop.goes_on(constants, carry[1]))
            )

        def take(carry: Carry) -> Carry:
            index, state, tangent, outputs = carry
            loop.notify(constants, state, True)
            state, record = jax.lax.cond(
                reads, lambda: (state, tape.read(index)), lambda: step.take(constants, state)[::2]
            )
            tangent, rows = step.derivative(constants, record)(by_constants, tangent)
            return index + 1, state, tangent, stored(outputs, step.indices_in(record), rows)

        start = jnp.zeros_like(tape.top), first, by_state, jax.tree.map(jnp.zeros_like, run.outputs)
        _, last, *tangents = jax.lax.while_loop(goes_on, take, start)
        return _valid_if(reads | _equal(loop.outcome(constants, last), run.outcome), tangents)

    def backwards(self, run: Recording, by_state: Leaves, by_outputs: Leaves) -> Any:
        """The cotangents of the constants and of the first state."""
        step, no = self.step, jnp.bool_(False)
        last = (
            zeros_where(step.varying.constants, run.constants),
            zeros_where(step.varying.state, run.state, by_state),
        )
        # The reversal so far, and whether the next one is to be made, to be fresh and to be strict.
        Carry = tuple[_Reversal, Flag, Flag, Flag]

        def attempt(carry: Carry) -> Carry:
            (tape, stop, position, _, _), _, is_fresh, is_strict = carry
            constants, first = self._start(run._replace(tape=tape), is_strict)
            tape = tape._replace(top=jnp.where(is_fresh, 0, tape.top))
            start = _Reversal(tape, jnp.where(is_fresh, _UNKNOWN, stop), position, last, no)
            end = jax.lax.while_loop(
                lambda x: (x.stop > 0) & ~x.missed,
                lambda x: self._reverse_step(constants, first, run.outcome, by_outputs, x),
                start,
            )
            is_coarse = ~end.missed & batch_max(~self.loop.suits(constants, end.cotangents[1]))
            again = (end.missed & ~is_fresh) | (is_coarse & ~is_strict)
            return end, again, again, is_strict | is_coarse

        position = self.loop.position(run.constants, step.state_in(run.tape.read(run.tape.top)))
        start = _Reversal(run.tape, run.tape.step + 1, position, last, no), ~no, no, no
        end = jax.lax.while_loop(lambda carry: carry[1], attempt, start)[0]
        return _valid_if(~end.missed, end.cotangents)

    def _start(self, run: Recording, is_strict: Flag) -> tuple[Leaves, ...]:
        """The constants and the first state."""
        given = run.constants, self.step.state_in(run.tape.read(jnp.zeros_like(run.tape.top)))
        pairs = zip(self.loop.stricter(*given), given, strict=True)
        # Most arrays are unchanged, and need no copy.
        return tuple(
            [x if x is y else jnp.where(is_strict, x, y) for x, y in zip(*pair, strict=True)]
            for pair in pairs
        )

    def _reverse_step(
        self, constants: Leaves, first: Leaves, outcome: PyTree, outputs: Leaves, later: _Reversal
    ) -> _Reversal:
        loop, step, (tape, stop, *_) = self.loop, self.step, later
        has_gap = tape.step + 1 < stop
        state = select(stop == _UNKNOWN, first, step.state_in(tape.read(tape.top)))
        loop.notify(constants, state, True)
        tape, state, _ = self.record(constants, tape, state, stop)
        arrived = jnp.where(
            stop == _UNKNOWN,
            _equal(loop.outcome(constants, state), outcome),
            _equal(loop.position(constants, state), later.position),
        )
        record = tape.read(tape.top)
        more, by_state = self._transposed(constants, record, later.cotangents, outputs)
        return _Reversal(
            tape._replace(top=tape.top - 1),
            tape.step,
            loop.position(constants, step.state_in(record)),
            (jax.tree.map(jnp.add, later.cotangents[0], more), by_state),
            batch_max(has_gap & ~arrived),
        )

    def _transposed(self, constants: Leaves, record: Record, later: Any, outputs: Leaves) -> Any:
        """Transpose one step. `later` has the cotangents of the constants and of the next state."""
        derivative, indices = self.step.derivative(constants, record), self.step.indices_in(record)

        def used(*tangents: Leaves) -> tuple[Leaves, Leaves]:
            state, rows = derivative(*tangents)
            return state, [None if x is None else r for x, r in zip(outputs, rows, strict=True)]

        rows = jax.tree.map(lambda x: x.at[indices].get(mode="fill", fill_value=0), outputs)
        return jax.linear_transpose(used, *later)((later[1], rows))


def stored(outputs: PyTree, indices: Array, rows: PyTree) -> PyTree:
    def store(old: Array, new: Array) -> Array:
        return old.at[indices].set(new, mode="drop", unique_indices=True)

    return jax.tree.map(store, outputs, rows)


def _equal(a: PyTree, b: PyTree) -> Flag:
    return jnp.all(jnp.stack(jax.tree.leaves(jax.tree.map(jnp.array_equal, a, b))))


def _valid_if(condition: Flag, tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x * one_or_nan(condition).astype(x.dtype), tree)

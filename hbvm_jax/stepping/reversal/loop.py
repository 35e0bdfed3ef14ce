"""A `while_loop` whose derivative can be transposed.

Under differentiation the loop records its steps on a tape of fixed size. Its tangent is one linear
map, which goes through the records in order; its transpose goes through them backwards. Both take
again those steps whose records did not fit. See Griewank and Walther, Evaluating Derivatives
(2008), chapter 12.

A step that is taken again could round differently and then make another decision, such as a new
step size. So the backward pass checks that it arrives at the next checkpoint. If it does not, it
starts once more with a tape of its own making, and if that fails too, the gradient is NaN.

The members of a `vmap` all take the same number of steps, so that they share the tape's indices.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ...methods.step import Flag
from ...tracing.linear import linear_map
from ...tracing.tags import ForwardOnly, tagged
from ...tracing.transforms import batch_max, one_or_nan, select, size_in_bytes
from .linearized import Leaves, LinearizedStep, zeros_where
from .tape import Index, Record, Tape

# The tape has as many records as fit in these bytes, within these limits.
_BYTES, _FEWEST, _MOST = 2**26, 12, 128
# This many steps stand for "until the end".
_UNKNOWN = np.iinfo(np.int32).max

# JAX's own error for reverse mode through a `while_loop` would name no remedy.
_NEEDS_BOUND = ForwardOnly(
    "Reverse mode can differentiate a derivative of a solve only with a bound on the number of "
    "steps. Pass max_steps=... to solve, or take the outer derivative in forward mode, as "
    "jax.hessian and jax.jvp(jax.grad(f), ...) do."
)


class Loop(NamedTuple):
    """Functions of (constants, state), which must close over no traced array."""

    #: Returns the next state, and rows for the outputs with their indices. A row whose index is
    #: out of range is dropped, and no other index may occur twice in a run.
    step: Callable[[PyTree, PyTree], tuple[PyTree, PyTree, Array]]
    #: Once this is false, `step` must change nothing.
    goes_on: Callable[[PyTree, PyTree], Flag]
    #: A few numbers that are equal for two states only if the same decisions led to them.
    position: Callable[[PyTree, PyTree], PyTree]
    #: Called before each step for its side effect, and told whether the step is being repeated.
    notify: Callable[[PyTree, PyTree, bool], None]


def run_loop(
    loop: Loop, constants: PyTree, state: PyTree, outputs: PyTree
) -> tuple[PyTree, PyTree]:
    """The last state, and `outputs` with the rows of all steps. `outputs` has no derivative."""
    constants, static = eqx.partition(constants, eqx.is_array)
    (constants, kinds), (state, structure) = map(jax.tree.flatten, (constants, state))

    def flat(function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda c, s, *rest: function(
            eqx.combine(kinds.unflatten(c), static), structure.unflatten(s), *rest
        )

    def step(constants: Leaves, state: Leaves) -> tuple[Leaves, Leaves, Array]:
        new, rows, indices = flat(loop.step)(constants, state)
        return jax.tree.leaves(new), jax.tree.leaves(rows), indices

    # A weak type would change in the first step, and have the step traced twice.
    state = [jnp.asarray(x, jnp.result_type(x)) for x in state]
    leaves, shape = jax.tree.flatten(outputs)
    state, leaves = _run(constants, state, leaves, loop=Loop(step, *map(flat, loop[1:])))
    return structure.unflatten(state), shape.unflatten(leaves)


def stored(outputs: PyTree, indices: Array, rows: PyTree) -> PyTree:
    def store(old: Array, new: Array) -> Array:
        return old.at[indices].set(new, mode="drop", unique_indices=True)

    return jax.tree.map(store, outputs, rows)


@eqx.filter_custom_jvp
def _run(constants: Leaves, state: Leaves, outputs: Leaves, *, loop: Loop) -> tuple[Leaves, Leaves]:
    def step(carry: tuple[Leaves, Leaves]) -> tuple[Leaves, Leaves]:
        loop.notify(constants, carry[0], False)
        state, rows, indices = loop.step(constants, carry[0])
        return state, stored(carry[1], indices, rows)

    def goes_on(carry: tuple[Leaves, Leaves]) -> Flag:
        return batch_max(loop.goes_on(constants, carry[0]))

    return jax.lax.while_loop(goes_on, step, (state, outputs))


@_run.def_jvp
def _run_jvp(primals: Any, tangents: Any, *, loop: Loop) -> Any:
    constants, state, outputs = primals
    step = LinearizedStep(loop.step, (constants, state), tangents[:2])
    capacity = int(np.clip(_BYTES // size_in_bytes(step.record_shapes), _FEWEST, _MOST))
    tape, passes = Tape.starting(step.record_shapes, capacity), _Passes(loop, step)
    tape, *results = _forward_only(passes.record(constants, tape, state, _UNKNOWN, True, outputs))

    varying = step.varying
    vector, like = (tangents[0], zeros_where(varying.state, state, tangents[1])), tuple(results)
    like = eqx.filter(like, varying[1:])
    (coefficients, known), (vector, given), (like, sought) = map(
        jax.tree.flatten, ((constants, tape, like), vector, like)
    )

    def flat(function: Callable[..., Any], structure: Any) -> Callable[[Leaves, Leaves], Leaves]:
        def apply(coefficients: Leaves, vector: Leaves) -> Leaves:
            result = function(*known.unflatten(coefficients), structure.unflatten(vector))
            return _forward_only(jax.tree.leaves(result))

        return apply

    maps = flat(passes.forwards, given), flat(passes.backwards, sought)
    return tuple(results), sought.unflatten(linear_map(*maps, coefficients, vector, like))


class _Passes(NamedTuple):
    """`like` has the last state and the outputs, as far as they have tangents."""

    loop: Loop
    step: LinearizedStep

    def record(
        self,
        constants: Leaves,
        tape: Tape,
        state: Leaves,
        stop: Index | int,
        active: Flag | bool,
        outputs: Leaves | None = None,
    ) -> tuple[Tape, Leaves, Leaves | None]:
        """If `active`, take the step of the last record from `state`, and all steps before `stop`."""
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

        start = tape, state, outputs, jnp.asarray(active)
        return jax.lax.while_loop(lambda carry: carry[-1], take, start)[:-1]

    def forwards(self, constants: Leaves, tape: Tape, like: Any, tangents: Any) -> Any:
        """The tangents of the last state and the outputs, from those of the constants and state."""
        step, is_complete = self.step, tape.step == tape.top
        Carry = tuple[Index, Leaves, Leaves, Leaves]

        def goes_on(carry: Carry) -> Flag:
            by_state = batch_max(self.loop.goes_on(constants, carry[1]))
            return jnp.where(is_complete, carry[0] <= tape.top, by_state)

        def take(carry: Carry) -> Carry:
            index, state, tangent, outputs = carry
            self.loop.notify(constants, state, True)
            state, record = jax.lax.cond(
                is_complete,
                lambda: (state, tape.read(index)),
                lambda: step.take(constants, state)[::2],
            )
            tangent, rows = step.derivative(constants, record)(tangents[0], tangent)
            return index + 1, state, tangent, stored(outputs, step.indices_in(record), rows)

        zero = jnp.zeros_like(tape.top)
        start = zero, step.state_in(tape.read(zero)), tangents[1]
        return jax.lax.while_loop(goes_on, take, (*start, jax.tree.map(jnp.zeros_like, like[1])))[
            2:
        ]

    def backwards(self, constants: Leaves, tape: Tape, like: Any, cotangents: Any) -> Any:
        """The transpose of `forwards`."""
        step, varying = self.step, self.step.varying
        last = (
            zeros_where(varying.constants, constants),
            zeros_where(varying.state, like[0], cotangents[0]),
        )
        position = functools.partial(self.loop.position, constants)

        def reverse_step(carry: _Reversal) -> _Reversal:
            tape, stop = carry.tape, carry.stop
            has_gap, state = tape.step + 1 < stop, step.state_in(tape.read(tape.top))
            self.loop.notify(constants, state, True)
            tape, state, _ = self.record(constants, tape, state, stop, has_gap)
            arrived = jax.tree.map(jnp.array_equal, position(state), carry.position)
            missed = has_gap & (stop != _UNKNOWN) & ~jnp.all(jnp.stack(jax.tree.leaves(arrived)))
            record = tape.read(tape.top)
            more, by_state = self._pulled_back(constants, record, carry.cotangents, cotangents[1])
            found = jax.tree.map(jnp.add, carry.cotangents[0], more), by_state
            here, rest = position(step.state_in(record)), tape._replace(top=tape.top - 1)
            return _Reversal(rest, tape.step, here, found, batch_max(missed))

        def attempt(carry: tuple[Index, _Reversal]) -> tuple[Index, _Reversal]:
            count, (tape, stop, here, _, missed) = carry
            tape = tape._replace(top=jnp.where(missed, 0, tape.top))
            start = _Reversal(tape, jnp.where(missed, _UNKNOWN, stop), here, last, jnp.bool_(False))
            return count + 1, jax.lax.while_loop(
                lambda x: (x.stop > 0) & ~x.missed, reverse_step, start
            )

        here = position(step.state_in(tape.read(tape.top)))
        first = (
            jnp.zeros_like(tape.top),
            _Reversal(tape, tape.step + 1, here, last, jnp.bool_(False)),
        )
        _, end = jax.lax.while_loop(lambda x: x[0] < 1 + x[1].missed, attempt, first)
        return jax.tree.map(lambda x: x * one_or_nan(~end.missed).astype(x.dtype), end.cotangents)

    def _pulled_back(self, constants: Leaves, record: Record, later: Any, outputs: Leaves) -> Any:
        """Transpose one step. `later` has the cotangents of the constants and the next state."""
        derivative, indices = self.step.derivative(constants, record), self.step.indices_in(record)

        def used(*tangents: Leaves) -> tuple[Leaves, Leaves]:
            state, rows = derivative(*tangents)
            return state, [None if x is None else r for x, r in zip(outputs, rows, strict=True)]

        rows = jax.tree.map(lambda x: x.at[indices].get(mode="fill", fill_value=0), outputs)
        return jax.linear_transpose(used, *later)((later[1], rows))


class _Reversal(NamedTuple):
    tape: Tape
    #: The first step that has been reversed, and the position at which it starts.
    stop: Index
    position: PyTree
    #: Those of the constants, and of the state at that position.
    cotangents: tuple[Leaves, Leaves]
    #: Whether steps that were taken again have ended elsewhere.
    missed: Flag


@eqx.filter_custom_jvp
def _forward_only(tree: PyTree) -> PyTree:
    return tree


@_forward_only.def_jvp
def _forward_only_jvp(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[PyTree, PyTree]:
    return _forward_only(*primals), tagged(tangents[0], _NEEDS_BOUND)

"""The loops that carry a `Course` to its end.

`run_open` takes as many steps as it needs, and can pause. Reverse mode cannot pass through such a
loop, so under differentiation `run_bounded` takes the same steps within a known bound.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Int, PyTree

from ..support.memory import size_in_bytes
from ..support.status import Code
from ..support.transforms import batch_max, select
from .course import Course, Cursor, Flag, Record

#: Called now and then with the cursor, to show progress.
Report = Callable[[Course, Cursor], None] | None

# Reverse mode keeps some eight times a node's size for each step. A run whose nodes take more than
# this in all is cut into chunks, and each is computed again in the backward pass.
_BYTES_WITHOUT_CHECKPOINTS = 2**23
_STEPS_PER_REPORT = 32


class Journey(NamedTuple):
    cursor: Cursor
    #: The index of the next target.
    upcoming: Int[Array, ""]
    records: Record


def depart(course: Course, cursor: Cursor) -> Journey:
    return Journey(cursor, jnp.zeros((), int), course.blank_records(cursor, course.saves))


def run_open(
    course: Course,
    journey: Journey,
    *,
    pause_at: Int[Array, ""] | None = None,
    always_land: bool = False,
    report: Report = None,
) -> Journey:
    """Go on to the end, or until `pause_at` steps have been attempted."""

    def may_go_on(cursor: Cursor) -> Flag | bool:
        return True if pause_at is None else cursor.attempts < pause_at

    def visit(journey: Journey) -> Journey:
        target = course.targets[journey.upcoming]

        def pending(cursor: Cursor) -> Flag:
            return course.pending(cursor, target, always_land=always_land)

        def advance(cursor: Cursor) -> Cursor:
            if report is not None:
                due = batch_max(cursor.attempts) % _STEPS_PER_REPORT == 0
                jax.lax.cond(due, lambda: report(course, cursor), lambda: None)
            return course.advance(cursor, target, pending(cursor))

        cursor = jax.lax.while_loop(lambda c: pending(c) & may_go_on(c), advance, journey.cursor)
        # Without pauses the index is the same for a whole batch, which keeps `vmap` cheap.
        reached = jnp.bool_(True) if pause_at is None else ~pending(cursor)
        judged, record = course.record(cursor, target)
        following = course.targets[jnp.minimum(journey.upcoming + 1, course.saves)]
        moves_on = journey.upcoming < course.saves if always_land else following != target
        judged = select(moves_on, course.rejoin(judged), judged)
        records = _store(journey.records, journey.upcoming, record)
        return Journey(
            select(reached, judged, cursor), journey.upcoming + reached.astype(int), records
        )

    return jax.lax.while_loop(
        lambda j: (j.upcoming <= course.saves) & may_go_on(j.cursor), visit, journey
    )


def run_bounded(course: Course, journey: Journey, events: int, report: Report = None) -> Journey:
    """Go on to the end in at most `events` attempts, with √events checkpoints if that is long."""
    blank = course.blank_records(journey.cursor)
    State = tuple[Cursor, Int[Array, ""]]

    def is_active(state: State) -> Flag:
        return (state[0].code == Code.OK) & (state[1] <= course.saves)

    def happen(state: State) -> tuple[State, tuple[Array, Record]]:
        cursor, index = state
        active, target = is_active(state), course.targets[jnp.minimum(index, course.saves)]
        cursor = select(active, course.advance(cursor, target, active), cursor)
        reached = active & cursor.arrived
        judged, record = jax.lax.cond(
            batch_max(reached), lambda: course.record(cursor, target), lambda: (cursor, blank)
        )
        judged = select(index < course.saves, course.rejoin(judged), judged)
        state = select(reached, judged, cursor), index + reached.astype(int)
        return state, (jnp.where(reached, index, course.saves), record)

    def event(state: State, _: None) -> tuple[State, tuple[Array, Record]]:
        nothing = jnp.asarray(course.saves, int), blank
        return jax.lax.cond(batch_max(is_active(state)), happen, lambda s: (s, nothing), state)

    is_long = events * size_in_bytes(journey.cursor.trunk) > _BYTES_WITHOUT_CHECKPOINTS
    length = math.isqrt(events - 1) + 1 if is_long else events

    def chunk(state: State) -> tuple[State, tuple[Array, Record]]:
        return jax.lax.scan(event, state, length=length)

    def leg(journey: Journey, _: None) -> tuple[Journey, None]:
        if report is not None:
            report(course, journey.cursor)
        run = jax.checkpoint(chunk, prevent_cse=False) if is_long else chunk
        (cursor, index), (rows, records) = run((journey.cursor, journey.upcoming))
        # Distinct rows, the unused ones out of range, give the scatter a cheap derivative.
        rows = jnp.where(rows < course.saves, rows, course.saves + jnp.arange(length))
        return Journey(cursor, index, _store(journey.records, rows, records)), None

    journey, _ = jax.lax.scan(leg, journey, length=-(-events // length))
    unfinished = is_active((journey.cursor, journey.upcoming))
    code = jnp.where(unfinished, jnp.int32(Code.MAX_STEPS), journey.cursor.code)
    return journey._replace(cursor=journey.cursor._replace(code=code))


def _store(records: Record, rows: Int[Array, "..."], new: Record) -> Record:
    return jax.tree.map(
        lambda old, row: old.at[rows].set(row, mode="drop", unique_indices=True),
        records,
        new,
    )


@eqx.filter_custom_jvp
def run(course: Course, cursor: Cursor, *, events: int | None, report: Report) -> Journey:
    """The whole journey, under any transformation. `events` bounds it, if a bound is known."""
    return run_open(course, depart(course, cursor), report=report)


@run.def_jvp
def _run_jvp(
    primals: tuple[Course, Cursor], tangents: Any, *, events: int | None, report: Report
) -> tuple[Journey, Journey]:
    def differentiable(course: Course, cursor: Cursor) -> Journey:
        journey = depart(course, cursor)
        if events is None:
            return run_open(course, journey, always_land=True, report=report)
        return run_bounded(course, journey, events, report)

    journey, tangent = eqx.filter_jvp(differentiable, primals, tangents)
    tangent = _tie_missing_rows(journey, tangent, tangents)
    if events is None:
        tangent = jax.tree.map(
            lambda leaf: _forward_only.bind(leaf) if eqx.is_inexact_array(leaf) else leaf, tangent
        )
    return journey, tangent


def _tie_missing_rows(journey: Journey, tangent: Journey, inputs: PyTree) -> Journey:
    """Make the rows that a failed run never reached depend on every input.

    They are later multiplied by NaN, which must reach the gradient: a zero would pass for a result.
    """
    total = sum(
        jnp.sum(leaf.real) for leaf in jax.tree.leaves(inputs) if eqx.is_inexact_array(leaf)
    )

    def tie(rows: Array, change: Array | None) -> Array | None:
        if not eqx.is_inexact_array(rows):
            return change
        valid = journey.records.valid.reshape(-1, *[1] * (rows.ndim - 1))
        change = jnp.zeros_like(rows) if change is None else change
        return jnp.where(valid, change, jnp.asarray(total).astype(rows.dtype))

    return tangent._replace(records=jax.tree.map(tie, journey.records, tangent.records))


def _refuse_transpose(*_: Any) -> None:
    raise ValueError(
        "Reverse-mode differentiation needs a bound on the number of steps, and that number is "
        "not known while tracing, because tol is given or h or t_span is traced. Pass "
        "max_steps=... to solve, or use forward mode (jax.jvp, jax.jacfwd)."
    )


# The identity, but for its transpose: JAX's own error for a `while_loop` would name no remedy.
_forward_only = Primitive("hbvm_forward_only")
_forward_only.def_impl(lambda x: x)
_forward_only.def_abstract_eval(lambda x: x)
ad.deflinear2(_forward_only, _refuse_transpose)
batching.defvectorized(_forward_only)
mlir.register_lowering(_forward_only, lambda context, x: [x])

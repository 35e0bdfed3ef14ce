"""From a `Request` to the start of its loop, and from the end of the loop to a `Solution`."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..methods.method import code_unless
from ..support.status import Code, Status
from ..support.transforms import epsilon, one_or_nan, replace, select
from ..systems.field import FieldSystem
from .control import ChosenSteps, Control, FixedSteps
from .course import Course, Cursor, first_cursor
from .loops import Journey
from .node import Node, first_node
from .request import Request, starts_at, times_are_valid
from .solution import Solution


def begin(request: Request) -> tuple[Course, Cursor]:
    system, method, (t0, t1) = request.system, request.method, request.span
    y = system.pack(request.state)
    kind: type[Control] = FixedSteps if request.labels.control == "h" else ChosenSteps
    control, h = kind.begin(request.setting, system, t0, y)
    node = first_node(system, method, t0, y, jnp.where(t1 < t0, -h, h))

    valid_times = times_are_valid(request.span, request.ts)
    if request.reached is not None:
        valid_times &= starts_at(request.span, request.reached)
    valid_step = jnp.isfinite(request.setting) & (request.setting > 0)
    code = code_unless(jnp.isfinite(node.budget), Code.NOT_FINITE)
    code = jnp.where(valid_times, code, jnp.int32(Code.BAD_TIMES))
    code = jnp.where(valid_step, code, jnp.int32(Code.BAD_STEP))

    if request.checkpoint is not None:
        control, node = _resume(request, request.checkpoint, control, node)
    last_step = None if request.max_steps is None else node.steps + request.max_steps
    targets = jnp.append(request.ts, t1)
    course = Course(system, method, control, request.observe, t0, targets, last_step)
    return course, first_cursor(node, code)


def _resume(
    request: Request, checkpoint: dict[str, Any], control: Control, fresh: Node
) -> tuple[Control, Node]:
    """Go on from the stored trunk, unless the step, the direction or the energy has changed."""
    trunk = Node(**checkpoint["trunk"])
    if jax.tree.map(jnp.shape, trunk) != jax.tree.map(jnp.shape, fresh):
        return control, fresh
    _, hamiltonian = request.system.energies(checkpoint["y"], fresh.t)
    change = jnp.abs(hamiltonian - checkpoint["hamiltonian"])
    unchanged = (
        (checkpoint["setting"] == request.setting)
        & (trunk.h * fresh.h > 0)
        & (change <= 1024 * epsilon() * jnp.abs(hamiltonian))
    )
    if isinstance(control, FixedSteps):
        # The same number, but a derivative with respect to h is one with respect to this run's.
        trunk = trunk._replace(h=fresh.h)
    stored = replace(control, anchor=checkpoint["anchor"]), trunk
    return select(unchanged, stored, (control, fresh))


def finish(request: Request, course: Course, start: Cursor, journey: Journey) -> Solution:
    system, cursor, records = request.system, journey.cursor, journey.records
    tip, ok = cursor.tip, cursor.code == Code.OK
    time = jnp.where(ok, request.span[1], tip.t)

    def blank_out(rows: Array) -> Array:
        valid = records.valid.reshape(-1, *[1] * (rows.ndim - 1))
        if not jnp.issubdtype(rows.dtype, jnp.inexact):
            return jnp.where(valid, rows, jnp.zeros_like(rows))
        return rows * one_or_nan(valid).astype(rows.dtype)

    ys, energy, energy_error = jax.tree.map(blank_out, records[:3])
    stats = {
        "steps": tip.steps - start.trunk.steps,
        "iterations": cursor.iterations,
        "rejected": cursor.rejected,
    }
    axes = jnp.zeros((0, 2))
    if isinstance(system, FieldSystem):
        axes = jnp.array([system.space.corner, system.space.spacing]).T
    checkpoint = {
        "state": system.unpack(tip.y),
        "y": tip.y,
        "hamiltonian": system.energies(tip.y, time)[1],
        "trunk": cursor.trunk._asdict(),
        "setting": request.setting,
        "anchor": course.control.anchor,
    }
    return Solution(
        ts=request.ts,
        ys=ys,
        energy=energy,
        energy_error=energy_error,
        status=Status(cursor.code, time),
        stats=stats,
        _setting=request.setting,
        _axes=axes,
        _checkpoint=checkpoint,
        _labels=request.labels,
    )

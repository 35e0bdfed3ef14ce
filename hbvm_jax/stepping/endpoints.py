"""From a `Request` to the start of its loop, and from the end of the loop to a `Solution`."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..methods.method import Count
from ..results import Solution
from ..results.status import Code, Status
from ..spaces import Space, calculus
from ..systems.field import FieldSystem
from ..tracing.transforms import one_or_nan
from .accuracy import Accuracy
from .adaptive import AdaptiveSteps, first_step
from .checkpoint import make_checkpoint, resume
from .controller import Controller, FixedSteps
from .global_error import accuracy_at, no_errors
from .integrator import Integrator, LoopState, time_for_energy
from .jumps import Jumps
from .loops import Run
from .node import Node
from .request import Request, starts_at, times_are_valid


def begin(request: Request) -> tuple[Integrator, LoopState]:
    system, method, (t0, t1) = request.system, request.method, request.span
    direction = jnp.where(t1 < t0, -1.0, 1.0).astype(t0.dtype)
    jumps = None if request.jumps is None else Jumps(request.jumps, direction)
    y, t = system.pack(request.state), time_for_energy(jumps, t0)
    controller: Controller
    if request.labels.control == "h":
        controller, h = FixedSteps(request.setting, t0), request.setting
        method = method.prepared(system, direction * h)
    else:
        h, floor = first_step(*jax.lax.stop_gradient((system, t, y, request.setting)), method.order)
        controller = AdaptiveSteps(*jax.lax.stop_gradient((request.setting, floor, request.h_max)))
    node = Node(
        t=t0,
        y=y,
        compensation=jnp.zeros_like(y),
        expected_energy=system.energies(y, t)[1],
        energy_compensation=jnp.zeros_like(t0),
        memory=method.start(system, t, y),
        h=direction * h,
        steps=jnp.zeros((), int),
        history=controller.first_history(),
        errors=no_errors(jnp.zeros_like(t0)),
    )
    code = _first_code(request, node)
    if request.checkpoint is not None:
        controller, node = resume(
            request.checkpoint,
            system,
            request.setting,
            controller,
            node,
            same_method=request.same_method,
        )
    last_step = None if request.max_steps is None else node.steps + request.max_steps
    targets = jnp.append(request.ts, t1)
    return (
        Integrator(system, method, controller, jumps, request.observe, t0, targets, last_step),
        LoopState.at(node, code),
    )


def _first_code(request: Request, node: Node) -> Count:
    """Traced arguments could not be checked on the host."""
    valid_times = times_are_valid(request.span, request.ts)
    if request.reached is not None:
        valid_times &= starts_at(request.span, request.reached)
    if request.jumps is not None:
        valid_times &= ~jnp.any(jnp.isnan(request.jumps))
    valid_step = jnp.isfinite(request.setting) & (request.setting > 0) & (request.h_max > 0)
    code = request.system.fault(*jax.lax.stop_gradient((node.y, node.t)))
    explained = jnp.isfinite(node.expected_energy) | (code == Code.BAD_OPERATOR)
    code = jnp.where(explained, code, jnp.int32(Code.NOT_FINITE))
    code = jnp.where(valid_times, code, jnp.int32(Code.BAD_TIMES))
    return jnp.where(valid_step, code, jnp.int32(Code.BAD_STEP))


def _last_code(start: LoopState, end: LoopState) -> Count:
    # If a finite energy allows no step at all, its derivative is at fault.
    stuck = (start.code == Code.OK) & (end.current.steps == start.main.steps)
    return jnp.where(stuck & (end.code == Code.NOT_FINITE), Code.FORCE_NOT_FINITE, end.code)


def _grid(space: Space) -> tuple[Array, tuple[Array, ...] | None]:
    """The first point and the spacing of each axis; and all points and weights, if need be."""
    axes = jnp.array([space.corner, space.spacing]).T
    if calculus.is_uniform(space.basis):
        return axes, None
    return axes, tuple(
        jnp.stack(
            [line, measure * jnp.full_like(line, 1 if axis.weights is None else axis.weights)]
        )
        for line, measure, axis in zip(space.lines, space.measures, space.basis.axes, strict=True)
    )


def finish(
    request: Request, integrator: Integrator, start: LoopState, run: Run
) -> tuple[Solution, Accuracy]:
    system, state, saved = request.system, run.state, run.saved
    time = jnp.where(state.code == Code.OK, request.span[1], state.current.t)

    def blank_out(rows: Array) -> Array:
        valid = saved.valid.reshape(-1, *[1] * (rows.ndim - 1))
        if not jnp.issubdtype(rows.dtype, jnp.inexact):
            return jnp.where(valid, rows, jnp.zeros_like(rows))
        return rows * one_or_nan(valid).astype(rows.dtype)

    ys, energy, energy_error = jax.tree.map(blank_out, saved[:3])
    stats = {
        "steps": state.current.steps - start.main.steps,
        "iterations": state.iterations,
        "rejected": state.rejected,
    }
    axes, grid = (
        _grid(system.space) if isinstance(system, FieldSystem) else (jnp.zeros((0, 2)), None)
    )
    energies = jnp.where(saved.valid[None], jnp.stack([saved.energy, saved.energy_error]), 0.0)
    accuracy = accuracy_at(system, integrator.method, state.current, energies)
    solution = Solution(
        ts=request.ts,
        ys=ys,
        energy=energy,
        energy_error=energy_error,
        status=Status(_last_code(start, state), time),
        stats=stats,
        _setting=request.setting,
        _axes=axes,
        _grid=grid,
        _checkpoint=make_checkpoint(integrator, state, request.setting, time),
        _labels=request.labels,
        error_estimate={"time": accuracy.time, "space": accuracy.space},
    )
    return solution, accuracy

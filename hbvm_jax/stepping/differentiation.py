"""The time loop as one function, with a rule for its derivative.

The rule differentiates the steps themselves, in a loop whose derivative can be transposed. So one
rule serves both forward and reverse mode.
Adaptive steps are fitted to the derivative too: see `variational` and `fast_modes`.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..systems.fields.field import FieldSystem
from ..tracing.transforms import replace, without_derivative
from .adaptive import AdaptiveSteps
from .differentiable_loops import run_bounded, run_taped
from .events.watch import with_derivatives
from .fast_modes import FastModes
from .integrator import Integrator
from .loop_state import LoopState
from .loops import Monitor, Run, run_monitored
from .variational import Variation, generic_changes, unit_of

Inputs = tuple[Integrator, LoopState]


@eqx.filter_custom_jvp
def integrate(
    integrator: Integrator,
    state: LoopState,
    monitor: Monitor | None,
    *,
    attempts: int | None,
    warns: bool,
) -> Run:
    """Run from `state` to the end. `attempts` is a bound on the steps, if one is known.

    If the run `warns`, its derivative may call back to Python to say that it is inaccurate.
    """
    return run_monitored(integrator, Run.starting(integrator, state), monitor)


@integrate.def_jvp
def _integrate_jvp(
    primals: tuple[Integrator, LoopState, Monitor | None],
    tangents: Any,
    *,
    attempts: int | None,
    warns: bool,
) -> tuple[Run, Run]:
    monitor, fixed = primals[2], without_derivative(primals[:2])
    variation, direction, tangents = _plan_variation(*fixed, tangents[:2], warns)

    def differentiable(integrator: Integrator, state: LoopState) -> Run:
        if variation is not None:
            controller = replace(integrator.controller, variation=variation)
            integrator = replace(integrator, controller=controller)
            state = _with_tangent(state, direction)
        if state.log is not None:
            state = state._replace(log=state.log._replace(origins=state.log.points))
        run = Run.starting(integrator, state)
        if attempts is None:
            run = run_taped(integrator, run, monitor)
        else:
            run = run_bounded(integrator, run, attempts, monitor)
        state = _with_tangent(run.state, None)
        if integrator.events is not None and state.log is not None:
            log = with_derivatives(
                integrator.events,
                integrator.stepper,
                state.log,
                state.current,
                integrator.limits_at,
            )
            state = state._replace(log=log)
        return run._replace(state=state)

    run, tangent = eqx.filter_jvp(differentiable, primals[:2], tangents)
    return run, _tie_missing_states(run, tangent, tangents)


def _plan_variation(
    integrator: Integrator, loop: LoopState, tangents: Inputs, warns: bool
) -> tuple[Variation | None, Array | None, Inputs]:
    """What drives the variational equation, and its start. Also the `tangents` to go on with.

    Each leaf of `tangents` is None if it does not vary.
    """
    system, controller, start = integrator.system, integrator.controller, loop.current
    by_system, by_state = tangents[0].system, tangents[1].current.y
    if not isinstance(controller, AdaptiveSteps) or not jax.tree.leaves((by_system, by_state)):
        return None, None, tangents
    parameters, unit = generic_changes(system, by_system), unit_of(system.metric.sizes(start.y))

    def is_on_grid(x: Any) -> bool:
        grid = system.space.shape if isinstance(system, FieldSystem) else None
        return grid is not None and eqx.is_inexact_array(x) and x.shape[-len(grid) :] == grid

    if by_state is None and not any(map(is_on_grid, jax.tree.leaves(by_system))):
        return Variation(parameters, None), jnp.zeros_like(start.y), tangents
    if not isinstance(system, FieldSystem):
        return Variation(parameters, None), unit * system.metric.perturbation(start.y), tangents

    span = jnp.abs(integrator.targets.end - integrator.t0)
    most = jnp.inf if integrator.last_step is None else integrator.last_step - start.steps
    modes = FastModes.of(system, integrator.method, controller, start.t, start.y, span, most)
    direction = modes.direction(start.y)
    if warns:
        by_system = jax.tree.map(
            lambda x: modes.checked(x, direction, on_grid=True) if is_on_grid(x) else x, by_system
        )
        tangents = replace(tangents[0], system=by_system), tangents[1]
    if warns and by_state is not None:
        y = modes.checked(by_state, direction, like=integrator.initial_change)
        main, current = (state._replace(y=y) for state in tangents[1][:2])
        tangents = tangents[0], tangents[1]._replace(main=main, current=current)
    return Variation(parameters, modes.followed), unit * direction, tangents


def _with_tangent(loop: LoopState, tangent: Array | None) -> LoopState:
    main, current = (state._replace(tangent=tangent) for state in (loop.main, loop.current))
    return loop._replace(main=main, current=current)


def _tie_missing_states(run: Run, tangent: Run, inputs: PyTree) -> Run:
    """Make the saved states that a failed run never reached depend on every input.

    They are later multiplied by NaN, which must reach the gradient: a zero would pass for a result.
    """
    total = sum(
        jnp.sum(leaf.real) for leaf in jax.tree.leaves(inputs) if eqx.is_inexact_array(leaf)
    )

    def tie(rows: Array, change: Array | None) -> Array | None:
        if not eqx.is_inexact_array(rows):
            return change
        valid = run.saved.valid.reshape(-1, *[1] * (rows.ndim - 1))
        change = jnp.zeros_like(rows) if change is None else change
        return jnp.where(valid, change, jnp.asarray(total).astype(rows.dtype))

    return tangent._replace(saved=jax.tree.map(tie, run.saved, tangent.saved))

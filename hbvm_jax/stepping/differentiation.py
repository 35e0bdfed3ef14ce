"""The time loop as one function, with a rule for its derivative.

The rule differentiates the steps themselves, in a loop whose derivative can be transposed. So one
rule serves both forward and reverse mode.
Adaptive steps are fitted to the derivative too: see `variation_plan`.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .differentiable_loops import run_bounded, run_taped
from .events.watch import with_derivatives
from .integrator import Integrator
from .loop_state import LoopState
from .loops import Monitor, Run, run_monitored
from .variation_plan import plan_variation, with_variation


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
    monitor, can_repeat = primals[2], attempts is None
    plan, tangents = plan_variation(primals[:2], tangents[:2], warns=warns, can_repeat=can_repeat)

    def differentiable(integrator: Integrator, state: LoopState) -> Run:
        integrator, state = with_variation(integrator, state, plan.variation, plan.direction)
        if state.log is not None:
            state = state._replace(log=state.log._replace(origins=state.log.points))
        run = Run.starting(integrator, state)
        if attempts is None:
            run = run_taped(integrator, run, monitor, plan.reserve)
        else:
            run = run_bounded(integrator, run, attempts, monitor)
        _, state = with_variation(integrator, run.state, None, None)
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

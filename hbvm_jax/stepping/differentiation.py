"""The whole run as one function that every transformation passes through."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from .events.watch import with_derivatives
from .integrator import Integrator
from .loop_state import LoopState
from .loops import Report, Run, run_bounded, run_open
from .sensitivity import with_tangent, without_tangent


@eqx.filter_custom_jvp
def integrate(
    integrator: Integrator, state: LoopState, *, attempts: int | None, report: Report
) -> Run:
    """`attempts` bounds the run, if a bound is known."""
    return run_open(integrator, Run.starting(integrator, state), report=report)


@integrate.def_jvp
def _integrate_jvp(
    primals: tuple[Integrator, LoopState], tangents: Any, *, attempts: int | None, report: Report
) -> tuple[Run, Run]:
    def differentiable(integrator: Integrator, state: LoopState) -> Run:
        integrator, state = with_tangent(integrator, state, tangents)
        if state.log is not None:
            state = state._replace(log=state.log._replace(origins=state.log.points))
        run = Run.starting(integrator, state)
        if attempts is None:
            run = run_open(integrator, run, always_land=True, report=report)
        else:
            run = run_bounded(integrator, run, attempts, report)
        state = without_tangent(run.state)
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

    run, tangent = eqx.filter_jvp(differentiable, primals, tangents)
    tangent = _tie_missing_rows(run, tangent, tangents)
    if attempts is None:
        tangent = jax.tree.map(
            lambda leaf: _forward_only.bind(leaf) if eqx.is_inexact_array(leaf) else leaf, tangent
        )
    return run, tangent


def _tie_missing_rows(run: Run, tangent: Run, inputs: PyTree) -> Run:
    """Make the rows that a failed run never reached depend on every input.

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


def _refuse_transpose(*_: Any) -> None:
    raise ValueError(
        "Reverse-mode differentiation needs a bound on the number of steps, and that number is "
        "not known while tracing, because they are chosen or h or t_span is traced. Pass "
        "max_steps=... to solve, or use forward mode (jax.jvp, jax.jacfwd)."
    )


# The identity, but for its transpose: JAX's own error for a `while_loop` would name no remedy.
_forward_only = Primitive("hbvm_forward_only")
_forward_only.def_impl(lambda x: x)
_forward_only.def_abstract_eval(lambda x: x)
ad.deflinear2(_forward_only, _refuse_transpose)
batching.defvectorized(_forward_only)
mlir.register_lowering(_forward_only, lambda context, x: [x])

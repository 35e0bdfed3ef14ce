"""The checkpoint that a solution keeps, so that `solve` can continue it as if it had not stopped.

The keys of a checkpoint are stored in files, and are listed in `storage.names`.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..stepping.controller import Controller, FixedSteps
from ..stepping.integrator import Integrator
from ..stepping.loop_state import LoopState
from ..stepping.step_state import StepState
from ..storage.names import LAST_STEP
from ..systems.system import Modes, Scalar, System
from ..tracing.transforms import epsilon, largest, replace, select

Checkpoint = dict[str, Any]


def make_checkpoint(
    integrator: Integrator, state: LoopState, setting: Scalar, time: Scalar
) -> Checkpoint:
    system, controller, y = integrator.system, integrator.controller, state.current.y
    # A continued run must not repeat a step, if that may have had an impact.
    last = select(
        state.current.stopped | integrator.has_impacts, state.whole_current, state.whole_main
    )
    signature = _signature(system, y, integrator.users_time(last.t), time)
    anchor = controller.t0 if isinstance(controller, FixedSteps) else jnp.zeros_like(time)
    if (origin := integrator.origin) is not None:
        # The time is stored from its origin only if `_stored_origin` can tell so.
        is_near = jnp.abs(origin) <= 4 * jnp.abs(last.h)
        last = last._replace(t=jnp.where(is_near, origin + last.t, last.t))
        # The anchor cannot hold both an origin and another start of fixed steps. Such a run, whose
        # start was rounded, is continued from its last state as if its h had changed.
        setting = jnp.where((origin == 0) | (anchor == 0), setting, 0.0)
        anchor = jnp.where(origin == 0, anchor, origin)
    return ({} if signature is None else {"signature": signature}) | {
        "state": system.state_at(y, time),
        "y": y,
        "hamiltonian": system.energies(y, time)[1],
        "trunk": LAST_STEP.to_stored(last),
        "history": last.history,
        "errors": last.errors,
        "setting": setting,
        "anchor": anchor,
    }


def resume(
    checkpoint: Checkpoint,
    system: System,
    setting: Scalar,
    controller: Controller,
    fresh: StepState,
    origin: Scalar | None,
    t0: Scalar,
    *,
    same_method: bool,
    may_repeat: bool,
) -> tuple[Controller, StepState, Scalar | None]:
    """The controller, step state and origin of time with which to go on from `checkpoint` at `t0`.

    The run goes on from its last accepted step if the method, h or tol, the direction of time and
    the equation are all unchanged. Otherwise it starts from `fresh`, which has the same state.
    It does so too if that step ends before `t0`, unless the run `may_repeat` the time between.

    This test cannot use `storage.identity`. It must work under `jit` and `vmap`, where parameters
    are traced, and so it compares the energy and the system's signature.
    """
    # Early releases stored neither the history nor the errors.
    history, errors = (
        checkpoint.get("history", fresh.history),
        checkpoint.get("errors", fresh.errors),
    )
    # A sweep returns flags as integers.
    flags = [name for name, x in fresh.history.items() if x.dtype == bool]
    history = {name: x != 0 if name in flags else x for name, x in history.items()}
    last = LAST_STEP.restored(fresh, checkpoint["trunk"])._replace(history=history, errors=errors)
    if last.y.shape != fresh.y.shape:
        return controller, fresh, origin
    stored, stored_origin = controller, _stored_origin(checkpoint, last, t0)
    if isinstance(controller, FixedSteps):
        stored = replace(controller, t0=checkpoint["anchor"] - stored_origin)
        # The value is the same, but a derivative with respect to h must see the h of this call.
        start = last._replace(h=fresh.h)
    elif "history" in checkpoint:
        start = last
    else:
        # This run controlled its steps by step doubling, and no present controller would repeat
        # them. It starts again from its last state, and keeps only its energy error.
        start = fresh.with_work(-last.energy_error(system.energies(last.y, last.t)[1]))
        same_method, stored_origin = True, jnp.zeros_like(t0) if origin is None else origin
    signature = _signature(system, checkpoint["y"], stored_origin + last.t, t0)
    same_kind = (signature is not None) == ("signature" in checkpoint)
    if not same_method or not same_kind or _shapes(start) != _shapes(fresh):
        return controller, fresh, origin

    _, hamiltonian = system.energies(checkpoint["y"], fresh.t)
    change = jnp.abs(hamiltonian - checkpoint["hamiltonian"])
    # The modes may have changed: eigenvectors are not unique, and a trap's depend on its potential.
    moved, size = largest(checkpoint["y"] - fresh.y, fresh.y)
    unchanged = (
        (checkpoint["setting"] == setting)
        & (last.h * fresh.h > 0)
        & (moved <= epsilon() ** 0.5 * size)
        & (change <= 1024 * epsilon() * jnp.abs(hamiltonian))
    )
    if not may_repeat:
        unchanged &= jnp.abs(stored_origin + last.t - t0) <= 4 * epsilon() * jnp.abs(t0)
    if signature is not None:
        unchanged &= (
            jnp.abs(signature - checkpoint["signature"])[0] <= epsilon() ** 0.6 * signature[1]
        )
    if origin is None:
        return *select(unchanged & (stored_origin == 0), (stored, start), (controller, fresh)), None
    return select(unchanged, (stored, start, stored_origin), (controller, fresh, origin))


def _signature(system: System, y: Modes, last_step: Scalar, end: Scalar) -> Array | None:
    """The signature at a time inside the last step, which a continued run will take again."""
    system, y, t = jax.lax.stop_gradient((system, y, end + 0.618 * (last_step - end)))
    return system.signature(y, t)


def _stored_origin(checkpoint: Checkpoint, last: StepState, reached: Scalar) -> Scalar:
    """The origin from which the `last` step counts its time.

    That step began less than one step before the time `reached`. If its time says otherwise, it
    counts from the anchor. In any other run the anchor is the start of the fixed steps, or unused.
    """
    is_near = jnp.abs(reached - last.t) <= 2 * jnp.abs(last.h) + 8 * epsilon() * jnp.abs(last.t)
    return jax.lax.stop_gradient(jnp.where(is_near, 0.0, checkpoint["anchor"]))


def _shapes(state: StepState) -> Any:
    return jax.tree.map(jnp.shape, state)

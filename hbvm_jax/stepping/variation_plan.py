"""Choose the solution of the variational equation to which a differentiated run fits its steps.

`variational` has its error test, and `fast_modes` says what is special about fields.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..methods.step import Flag
from ..systems.fields.field import FieldSystem
from ..systems.system import Modes
from ..tracing.transforms import replace, without_derivative
from .adaptive import AdaptiveSteps
from .fast_modes import FastModes
from .integrator import Integrator
from .loop_state import LoopState
from .variational import Variation, generic_changes, unit_of

Inputs = tuple[Integrator, LoopState]

# A derivative needs the reserve if its fast modes are this many times those that were followed.
_ROUGHER = 4


class Reserve(NamedTuple):
    """A variation that resolves the fast modes. Only a rough derivative needs its shorter steps."""

    variation: Variation | None
    direction: Modes | None
    modes: FastModes
    #: The direction that is followed otherwise, and whether the derivative could be rougher.
    smooth: Modes
    applies: Flag

    def is_needed(self, change: Modes) -> Flag:
        """`change` is a tangent or a cotangent of the initial state."""
        return self.applies & self.modes.is_rougher(change, self.smooth, _ROUGHER)


class Plan(NamedTuple):
    #: None if the steps are fixed, or if neither the system nor the state varies.
    variation: Variation | None = None
    #: The start of `StepState.tangent`.
    direction: Modes | None = None
    reserve: Reserve | None = None


def plan_variation(
    primals: Inputs, tangents: Inputs, *, warns: bool, can_repeat: bool
) -> tuple[Plan, Inputs]:
    """The plan, and the `tangents` to go on with. Each leaf of those is None if it does not vary.

    A run that `can_repeat` itself with shorter steps begins with the longer ones.
    """
    integrator, loop = without_derivative(primals)
    system, controller, start = integrator.system, integrator.controller, loop.current
    by_system, by_state = tangents[0].system, tangents[1].current.y
    if not isinstance(controller, AdaptiveSteps) or not jax.tree.leaves((by_system, by_state)):
        return Plan(), tangents
    parameters, unit = generic_changes(system, by_system), unit_of(system.metric.sizes(start.y))

    def is_on_grid(x: Any) -> bool:
        grid = system.space.shape if isinstance(system, FieldSystem) else None
        return grid is not None and eqx.is_inexact_array(x) and x.shape[-len(grid) :] == grid

    varies_on_grid = any(map(is_on_grid, jax.tree.leaves(by_system)))
    if by_state is None and not varies_on_grid:
        return Plan(Variation(parameters, None), jnp.zeros_like(start.y)), tangents
    smooth = system.metric.perturbation(start.y)
    if not isinstance(system, FieldSystem):
        return Plan(Variation(parameters, None), unit * smooth), tangents

    span = jnp.abs(integrator.targets.end - integrator.t0)
    most = jnp.inf if integrator.last_step is None else integrator.last_step - start.steps
    modes = FastModes.of(system, integrator.method, controller, start.t, start.y, span, most)
    is_smooth = modes.covers(integrator.initial_change, smooth)
    if warns:
        tangents = _checked(tangents, modes, smooth, is_smooth, is_on_grid)

    def plan(resolves: Flag) -> Plan:
        fast = resolves * modes.followed
        direction = jnp.where(resolves & modes.are_resolved, modes.white_noise(start.y), smooth)
        return Plan(Variation(parameters, fast), unit * direction)

    strict = plan(~is_smooth | varies_on_grid)
    if varies_on_grid or not can_repeat:
        return strict, tangents
    # The direction of a second derivative is never seen, and may be rough.
    first = plan(~is_smooth & _is_differentiated(primals[1].current.y))
    reserve = Reserve(*strict[:2], modes, smooth, modes.are_resolved & ~is_smooth)
    return first._replace(reserve=reserve), tangents


def with_variation(
    integrator: Integrator, loop: LoopState, variation: Variation | None, direction: Modes | None
) -> Inputs:
    if variation is not None:
        controller = replace(integrator.controller, variation=variation)
        integrator = replace(integrator, controller=controller)
    main, current = (state._replace(tangent=direction) for state in (loop.main, loop.current))
    return integrator, loop._replace(main=main, current=current)


def _checked(
    tangents: Inputs, modes: FastModes, smooth: Modes, is_smooth: Flag, is_on_grid: Any
) -> Inputs:
    """The same `tangents`, which warn if the steps cannot resolve them."""
    integrator, loop = tangents
    by_system = jax.tree.map(
        lambda x: modes.checked(x, smooth, on_grid=True) if is_on_grid(x) else x, integrator.system
    )
    if loop.current.y is not None:
        y = modes.checked(loop.current.y, smooth, is_smooth=is_smooth)
        loop = loop._replace(main=loop.main._replace(y=y), current=loop.current._replace(y=y))
    return replace(integrator, system=by_system), loop


@jax.custom_jvp
def _is_differentiated(y: Modes) -> Flag:
    return jnp.bool_(False)


@_is_differentiated.defjvp
def _is_differentiated_jvp(*_: Any) -> tuple[Flag, Any]:
    return jnp.bool_(True), np.zeros((), jax.dtypes.float0)

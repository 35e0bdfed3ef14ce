"""`solve` as a map of phase space, and the tangents that it carries along."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..results import Status
from ..solving import enclosing_sweep, solve
from ..systems.system import Scalar, System
from ..tracing import arguments
from ..tracing.staging import Staged, stage
from .phase_space import PhaseSpace, Vector

# The tangents that advance together have at most about this many numbers.
_NUMBERS_AT_ONCE = 2**18


class Leg(NamedTuple):
    """How a solve went."""

    status: Status
    grid_error: Scalar


def flow_map(
    system: System, space: PhaseSpace, max_steps: int | None = None, **options: Any
) -> Staged:
    """The function (z, t₀, t₁) ↦ (z at t₁, `Leg`), for the user's own `system`.

    It is staged, so that a search for another state or with other parameters compiles nothing.
    """

    def advance(z: Vector, start: Scalar, end: Scalar) -> tuple[Vector, Leg]:
        # With a known limit, the derivative would loop over all the steps that it allows.
        limit: Any = None if max_steps is None else jax.device_put(np.int32(max_steps))
        state = _state(space, z, start)
        solution = solve(system, state, (start, end), throw=False, max_steps=limit, **options)
        last = jax.tree.map(lambda rows: rows[-1], solution.ys)
        return _pack(space, last), Leg(solution.status, solution.error_estimate["space"])

    # A sweep is told of the result as a whole, and not of each trial that led to it.
    with enclosing_sweep.tracing(False):
        return stage(advance, arguments.shaped(space.size), arguments.shaped(), arguments.shaped())


def with_tangents(
    flow: Staged, z: Vector, tangents: Float[Array, "k n"], start: Scalar, end: Scalar
) -> tuple[Vector, Float[Array, "k n"], Leg]:
    """Advance a state and tangents to it. The solver fits its steps to both."""

    def advance(tangents: Float[Array, "k n"]) -> tuple[Vector, Float[Array, "k n"], Leg]:
        def one(tangent: Vector) -> tuple[Vector, Vector, Leg]:
            return jax.jvp(lambda z: flow.inline(z, start, end), (z,), (tangent,), has_aux=True)

        states, images, legs = jax.vmap(one)(tangents)
        return states[0], images, jax.tree.map(lambda x: x[0], legs)

    count, size = tangents.shape
    groups = -(-count * size // _NUMBERS_AT_ONCE)
    if groups == 1 or count == 1:
        return advance(tangents)
    width = -(-count // groups)
    padded = jnp.resize(tangents, (-(-count // width), width, size))
    states, images, legs = jax.lax.map(advance, padded)
    return states[0], images.reshape(-1, size)[:count], jax.tree.map(lambda x: x[0], legs)


_state, _pack = jax.jit(PhaseSpace.state), jax.jit(PhaseSpace.pack)

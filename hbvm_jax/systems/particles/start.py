"""Refuse a known start that is off the constraints or beyond a wall, and say by how much.

A traced start cannot be refused. The time loop tests it, and gives it a status.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ...results.status import Code
from ...tracing.staging import Staged
from ...tracing.transforms import epsilon
from ..system import Scalar, System
from .manifold import Manifold, product

PerWall = Float[Array, " walls"]


def require_on_constraints(manifold: Manifold, state: PyTree, t: Any) -> None:
    code, distance, speed = map(np.asarray, _departure(manifold, state, t))
    if code != Code.OFF_CONSTRAINTS:
        return
    if not np.isfinite(distance):
        raise ValueError("constraints is not finite at the initial q: check both of them.")
    time = f", t={float(t)!r}" if manifold.is_timed else ""
    raise ValueError(
        f"y0 does not obey the constraints: q is at a distance of about {distance:.2g} "
        f"from them, and the velocity across them is {speed:.2g}. Start from "
        f"system.project(y0{time}), the nearest state that obeys them."
    )


def require_inside(system: System, walls: Staged, state: PyTree, t: Any) -> None:
    """This refuses only a start that is clearly beyond a wall. The loop has the exact test."""
    values, allowed = map(np.asarray, _gaps_and_allowance(system, walls, state, t))
    if (beyond := np.flatnonzero(~(values >= -allowed))).size:
        raise ValueError(
            f"The initial q is beyond a wall: entry {beyond[0]} of walls(q) is "
            f"{values[beyond[0]]:.3g}. The motion takes place where every entry is positive or "
            "zero: check the signs, or move q inside."
        )


@jax.jit
def _departure(
    manifold: Manifold, state: PyTree, t: Scalar
) -> tuple[Int[Array, ""], Scalar, Scalar]:
    """The code of a state, and by how much its position and its velocity miss the constraints."""
    y = manifold.free.pack(state)
    normals = manifold.normals(y, t)
    weights = product(normals.inverse()[None], manifold.residuals(y, t))
    distance, speed = jnp.linalg.norm(product(normals.of_position.T[None], weights), axis=1)
    return manifold.fault(y, t), distance, speed


@jax.jit
def _gaps_and_allowance(
    system: System, walls: Staged, state: PyTree, t: Scalar
) -> tuple[PerWall, PerWall]:
    y = system.pack(state)
    slopes = jnp.nan_to_num(jnp.abs(jax.jacrev(lambda q: walls(q, t))(y[0])), posinf=0)
    return walls(y[0], t), epsilon() ** 0.5 * jnp.max(jnp.abs(y)) * jnp.sum(slopes, axis=1)

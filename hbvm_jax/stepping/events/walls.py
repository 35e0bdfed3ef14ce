"""The walls of a system as event functions, and the guarantee that no saved state is beyond one."""

from typing import cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...systems.particles.canonical import CanonicalSystem
from ...systems.system import Modes, Scalar, System
from ...tracing.staging import Staged
from ...tracing.transforms import epsilon, without_derivative
from .surfaces import quotient

# In a corner, a push from one wall may lead beyond another.
_MOST_PUSHES = 32


def walls_of(system: System) -> Staged | None:
    return system.walls if isinstance(system, CanonicalSystem) else None


def gaps(system: System, t: Scalar, y: Modes) -> Float[Array, " walls"]:
    """d, at the user's time `t`."""
    return cast(Staged, walls_of(system))(y[0], t)


def inside(system: System, t: Scalar, y: Modes) -> Modes:
    """`y`, moved back along the normal of each wall that round-off has taken it beyond."""
    if walls_of(system) is None:
        return y
    system, t, fixed = without_derivative((system, t, y))

    def push(change: Modes) -> Modes:
        values, pullback = jax.vjp(lambda y: gaps(system, t, y), fixed + change)
        worst = jnp.argmin(values)
        (normal,) = pullback(jnp.zeros_like(values).at[worst].set(1))
        depth = 2 * epsilon() * (jnp.sum(jnp.abs(normal * fixed)) - values[worst]) - values[worst]
        step = quotient(depth, jnp.sum(normal**2), 0.0) * jnp.nan_to_num(normal)
        return change + jnp.where(values[worst] < 0, step, 0.0)

    def is_beyond(carry: tuple[Array, Modes]) -> Array:
        return jnp.any(gaps(system, t, fixed + carry[1]) < 0) & (carry[0] < _MOST_PUSHES)

    start = jnp.int32(0), jnp.zeros_like(fixed)
    return y + jax.lax.while_loop(is_beyond, lambda x: (x[0] + 1, push(x[1])), start)[1]

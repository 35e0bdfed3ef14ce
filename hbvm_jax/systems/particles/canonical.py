"""What `MechanicalSystem` and `HamiltonianSystem` share: a state (q, p), and limits on q."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...tracing import arguments
from ...tracing.staging import Staged
from ...tracing.transforms import real_dtype, replace
from ..system import Scalar
from .particle_system import Flattening, ParticleSystem


class CanonicalSystem(ParticleSystem):
    #: d. Once staged, it is a function of the flattened q and t that returns a vector.
    walls: Any = eqx.field(default=None, kw_only=True)

    def _staged_limits(self, flattening: Flattening) -> Self:
        walls = stage_of_position("walls", self.walls, flattening)
        return replace(self, flattening=flattening, walls=walls)

    def _limits_repr(self) -> str:
        return "" if self.walls is None else f", walls={arguments.summary(self.walls)}"


def optional_function(name: str, function: Callable[..., Any] | None) -> Any:
    return None if function is None else arguments.as_pytree(name, function)


def stage_of_position(
    name: str, function: Callable[..., Any] | None, flattening: Flattening
) -> Staged | None:
    """Stage a `function` of q, which may take t, as a vector function of the flattened q and t."""
    if function is None:
        return None
    timed = arguments.requested_names(name, function, 1, ("t",))

    def flat(q: Float[Array, " n"], t: Scalar) -> Float[Array, " entries"]:
        value = function(flattening.unflatten(q), **({"t": t} if timed else {}))
        parts = [jnp.ravel(jnp.asarray(leaf)) for leaf in jax.tree.leaves(value)]
        if not sum(map(len, parts)) or any(part.dtype.kind in "bc" for part in parts):
            raise TypeError(
                f"{name} must return one or more real numbers, such as 1 - jnp.sum(q**2), and no "
                f"comparison; got {jax.tree.map(jax.typeof, value)}."
            )
        return jnp.concatenate([part.astype(real_dtype()) for part in parts])

    shapes = arguments.shaped(flattening.size), arguments.shaped()
    return arguments.stage_function(name, flat, *shapes)

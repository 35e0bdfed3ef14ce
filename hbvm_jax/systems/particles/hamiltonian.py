"""Canonical Hamiltonian systems with a general energy H(q, p, t)."""

from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
from jaxtyping import PyTree

from ...tracing import arguments
from ...tracing.staging import Staged
from ...tracing.transforms import replace
from ..system import Modes
from .canonical import CanonicalSystem, optional_function
from .particle_system import Flattening, checked_state, stage_energy


class HamiltonianSystem(CanonicalSystem):
    """q′ = ∂H/∂p and p′ = −∂H/∂q. The state is `(q, p)`, two pytrees of the same shape.

    If H = Σ p²/2m + V(q), `MechanicalSystem` has half the unknowns and is faster.

    Args:
        H: A pure JAX function of q and p that returns one number. It may also take `t`.
        constraints: A function g of q, which returns an array or a pytree. The motion stays where
            all of its entries are zero. It may also take `t`.
        walls: A function d of q, which returns one number for each wall. The motion stays where all
            of them are positive or zero, and is reflected elastically. It may also take `t`.
    """

    H: Any

    def __init__(
        self,
        H: Callable[..., Any],
        *,
        constraints: Callable[..., Any] | None = None,
        walls: Callable[..., Any] | None = None,
    ) -> None:
        self.H = arguments.as_pytree("H", H)
        self.constraints = optional_function("constraints", constraints)
        self.walls = optional_function("walls", walls)

    @property
    def function(self) -> Staged:
        return self.H

    def flow(self, modes: Modes) -> Modes:
        by_q, by_p = jnp.unstack(modes, axis=-2)
        return jnp.stack([by_p, -by_q], -2)

    def staged(self, state: PyTree) -> tuple[Self, PyTree]:
        q, p = checked_state(state)
        H = stage_energy("H", self.H, Flattening(q), 2)
        return replace(self, H=H)._staged_limits(Flattening(q)), (q, p)

    def __repr__(self) -> str:
        return f"HamiltonianSystem({arguments.summary(self.H)}{self._limits_repr()})"

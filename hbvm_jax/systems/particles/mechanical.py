"""Separable Hamiltonian systems, whose energy is a kinetic term plus a potential."""

from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import PyTree

from ...tracing import arguments
from ...tracing.staging import Staged
from ...tracing.transforms import concrete, replace, times
from ..system import Modes, Scalar
from .canonical import CanonicalSystem, optional_function
from .particle_system import Flattening, as_arrays, checked_state, stage_energy


class MechanicalSystem(CanonicalSystem):
    """q′ = p/m and p′ = −∇V(q), with H = Σ p²/2m + V(q). The state is `(q, p)`, two pytrees.

    Args:
        potential: V, a pure JAX function of q that returns one number. It may also take `t`.
        mass: m: a number, an array that broadcasts against q, or a pytree of these shaped like q.
        constraints: A function g of q, which returns an array or a pytree. The motion stays where
            all of its entries are zero. It may also take `t`.
        walls: A function d of q, which returns one number for each wall. The motion stays where all
            of them are positive or zero, and is reflected elastically. It may also take `t`.
    """

    potential: Any
    mass: PyTree

    separable = True

    def __init__(
        self,
        potential: Callable[..., Any],
        mass: PyTree = 1.0,
        *,
        constraints: Callable[..., Any] | None = None,
        walls: Callable[..., Any] | None = None,
    ) -> None:
        self.potential = arguments.as_pytree("potential", potential)
        self.constraints = optional_function("constraints", constraints)
        self.walls = optional_function("walls", walls)
        self.mass = as_arrays("mass", mass)
        for known in map(concrete, jax.tree.leaves(self.mass)):
            if known is not None and (known <= 0).any():
                raise ValueError(f"mass must be positive; its smallest entry is {known.min()}.")

    @property
    def function(self) -> Staged:
        return self.potential

    def flow(self, modes: Modes) -> Modes:
        return times(1 / self.flattening.flatten(self.mass), modes)

    def energies(self, y: Modes, t: Scalar) -> tuple[Scalar, Scalar]:
        energy = self.metric.inner(y[1], self.flow(y[1])) / 2 + self.value(y[0], t)
        return energy, energy

    def staged(self, state: PyTree) -> tuple[Self, PyTree]:
        q, p = checked_state(state)
        try:
            mass = jax.tree.map(
                lambda m, part: arguments.broadcast(m, part.shape),
                jax.tree.broadcast(self.mass, q),
                q,
            )
        except ValueError:
            raise ValueError(
                f"mass of shape {jax.tree.map(np.shape, self.mass)} does not broadcast against q "
                f"of shape {jax.tree.map(np.shape, q)}. For one mass per row, pass mass[:, None]."
            ) from None
        potential = stage_energy("potential", self.potential, Flattening(q), 1)
        return replace(self, potential=potential, mass=mass)._staged_limits(Flattening(q)), (q, p)

    def __repr__(self) -> str:
        potential, mass = arguments.summary(self.potential), arguments.summary(self.mass)
        return f"MechanicalSystem(potential={potential}, mass={mass}{self._limits_repr()})"

"""The ends of an interval.

With data φ(t), and u the value at the nearest point, an end adds c φ²/2 − w φ u to the
Hamiltonian, and so the force w φ/Δx at that point.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..tracing import arguments
from ..tracing.transforms import real_dtype, replace


class Boundary(eqx.Module):
    value: Any
    #: Whether the end's term belongs to the reported energy; if not, it counts as work.
    stores_energy: ClassVar[bool]

    def __init__(self, value: ArrayLike | Callable[[Array], ArrayLike] = 0.0) -> None:
        name = f"The value of {type(self).__name__}"
        if callable(value):
            self.value = arguments.as_pytree(name, value)
        elif arguments.numbers(name, value, allow_complex=True).ndim == 0:
            self.value = value
        else:
            raise ValueError(f"{name} must be one number or a function of t.")

    @abc.abstractmethod
    def couplings(self, spacing: Float[Array, ""], outward: int) -> tuple[ArrayLike, ArrayLike]:
        """c and w; `outward` is −1 at the left end and 1 at the right."""

    def staged(self, is_complex: bool) -> Self:
        """This end with its value as a staged function of t, split into parts if complex."""
        name = f"The value of {type(self).__name__}"

        def data(t: Float[Array, ""]) -> Float[Array, "*parts"]:
            value = jnp.asarray(self.value(t) if callable(self.value) else self.value)
            if value.ndim != 0 or (jnp.iscomplexobj(value) and not is_complex):
                kind = "one number" if is_complex else "one real number for a real field"
                raise TypeError(f"{name} must be {kind}; got {jax.typeof(value)}.")
            return (jnp.stack([value.real, value.imag]) if is_complex else value).astype(
                real_dtype()
            )

        return replace(self, value=arguments.stage_function(name, data, arguments.shaped()))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({arguments.summary(self.value)})"


class Dirichlet(Boundary):
    """An end at which u = `value`, a number or a function of t."""

    stores_energy = True

    def couplings(self, spacing: Float[Array, ""], outward: int) -> tuple[ArrayLike, ArrayLike]:
        return 1 / spacing, 1 / spacing


class Neumann(Boundary):
    """An end at which u_x = `value`, a number or a function of t.

    The derivative is along x at both ends, not along the outward normal.
    """

    stores_energy = False

    def couplings(self, spacing: Float[Array, ""], outward: int) -> tuple[ArrayLike, ArrayLike]:
        return 0.0, float(outward)

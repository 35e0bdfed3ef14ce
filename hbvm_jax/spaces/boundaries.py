"""The ends of an interval.

With data φ(t), and u the value at the nearest point, an end adds c φ²/2 − w φ u to the
Hamiltonian, and so the force w φ/Δx at that point.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
from jaxtyping import Array, ArrayLike, Float, PyTree

from ..tracing import arguments
from ..tracing.transforms import replace
from .mode_matrix import is_zero

#: From a name for errors, and a number for all fields or for each, to their real components.
Pack = Callable[[str, PyTree], Float[Array, "*components"]]


class Boundary(eqx.Module):
    value: Any
    #: Whether the end's term belongs to the reported energy; if not, it counts as work.
    stores_energy: ClassVar[bool]

    def __init__(self, value: PyTree[ArrayLike | Callable[[Array], Any]] = 0.0) -> None:
        name = f"The value of {type(self).__name__}"

        def checked(value: Any) -> Any:
            if callable(value):
                return arguments.as_pytree(name, value)
            if arguments.numbers(name, value, allow_complex=True).ndim:
                raise ValueError(
                    f"{name} must be one number or a function of t, or one of these for each field."
                )
            return value

        def is_leaf(node: Any) -> bool:
            return callable(node) or node is None or isinstance(node, list)

        self.value = jax.tree.map(checked, value, is_leaf=is_leaf)

    @property
    def is_homogeneous(self) -> bool:
        """Whether the data are known to be zero."""
        leaves = jax.tree.leaves(self.value, is_leaf=callable)
        return all(not callable(leaf) and is_zero(leaf) for leaf in leaves)

    @abc.abstractmethod
    def couplings(self, spacing: Float[Array, ""], outward: int) -> tuple[ArrayLike, ArrayLike]:
        """c and w; `outward` is −1 at the left end and 1 at the right."""

    def staged(self, pack: Pack) -> Self:
        """This end with its value as a staged function of t, which gives each real component's."""
        name = f"The value of {type(self).__name__}"

        def data(t: Float[Array, ""]) -> Float[Array, "*components"]:
            return pack(name, arguments.evaluated(self.value, lambda function: function(t)))

        return replace(self, value=arguments.stage_function(name, data, arguments.shaped()))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({arguments.summary(self.value)})"


class Dirichlet(Boundary):
    """An end at which u = `value`: a number or a function of t, for all fields or for each."""

    stores_energy = True

    def couplings(self, spacing: Float[Array, ""], outward: int) -> tuple[ArrayLike, ArrayLike]:
        return 1 / spacing, 1 / spacing


class Neumann(Boundary):
    """An end at which u_x = `value`: a number or a function of t, for all fields or for each.

    The derivative is along x at both ends, not along the outward normal.
    """

    stores_energy = False

    def couplings(self, spacing: Float[Array, ""], outward: int) -> tuple[ArrayLike, ArrayLike]:
        return 0.0, float(outward)

"""A problem's space, chosen by name."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..spaces import Dirichlet, FiniteDifference, FourierGalerkin, Neumann, Space
from ..spaces.boundaries import Boundary

SPACES = ("fourier", "finite-difference")
BOUNDARIES = ("periodic", "dirichlet", "neumann", "dirichlet-neumann", "neumann-dirichlet")

#: A field as a function of x and t.
Field = Callable[[Any, Any], PyTree]


@dataclasses.dataclass(frozen=True)
class Grid:
    """None leaves a choice to the problem."""

    space: str | None = None
    boundary: str | None = None
    points: int | None = None
    modes: int | None = None
    order: int | None = None

    def build(
        self, domain: Any, points: int, data: Field | None = None, boundary: str = "periodic"
    ) -> Space:
        """The space, with its boundary values taken from the field `data`, or else zero."""
        boundary = self.boundary or boundary
        needs_stencil = boundary != "periodic" or self.order is not None
        space = self.space or ("finite-difference" if needs_stencil else "fourier")
        points = points if self.points is None else self.points
        for name, value, offered in ("space", space, SPACES), ("boundary", boundary, BOUNDARIES):
            if value not in offered:
                raise ValueError(f"{name} must be one of {', '.join(offered)}; got {value!r}.")
        if space == "fourier":
            if needs_stencil:
                raise ValueError(
                    "A Fourier space is periodic and has no order: use finite-difference."
                )
            return FourierGalerkin(domain, points, self.modes)
        if self.modes is not None:
            raise ValueError("Only a Fourier space has modes: leave them out.")
        order = 2 if self.order is None else self.order
        if boundary == "periodic":
            return FiniteDifference(domain, points, order)
        kinds = boundary.split("-")
        left, right = _end(kinds[0], domain[0], data), _end(kinds[-1], domain[-1], data)
        return FiniteDifference(domain, points, order, left, right)

    def periodic(self, domain: Any, points: int) -> Space:
        if self.boundary not in (None, "periodic"):
            raise ValueError(f"This problem needs a periodic space; got {self.boundary!r}.")
        return self.build(domain, points)


def _end(kind: str, x: float, data: Field | None) -> Boundary:
    if data is None:
        return Dirichlet(0.0) if kind == "dirichlet" else Neumann(0.0)
    if kind == "dirichlet":
        return Dirichlet(lambda t: data(x, t))
    return Neumann(lambda t: jax.jvp(lambda x: data(x, t), (float(x),), (1.0,))[1])


def with_velocity(field: Field, x: Array) -> Callable[[Any], tuple[Array, Array]]:
    """t ↦ (u, u_t) at the points `x`."""

    def state(t: Any) -> tuple[Array, Array]:
        t = jnp.asarray(t, float)
        return jax.jvp(lambda t: field(x, t), (t,), (jnp.ones_like(t),))

    return state

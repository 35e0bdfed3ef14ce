"""What all spaces share: a box, a uniform grid on it, and calculus in its modes."""

import math
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from ..tracing import arguments
from ..tracing.transforms import concrete, real_dtype, replace, times
from . import symbols
from .basis import Basis
from .boundaries import Boundary, Pack
from .mode_matrix import ModeMatrix, Place


class Space(eqx.Module):
    bounds: tuple[tuple[Any, Any], ...]
    #: Left and right, or none in a periodic space.
    ends: tuple[Boundary, ...]
    basis: Basis = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of points along each axis."""
        return tuple(axis.points for axis in self.basis.axes)

    @property
    def x(self) -> Float[Array, " points"]:
        """The grid of a one-dimensional space."""
        if len(self.shape) > 1:
            raise ValueError("space.x is the grid in 1D. In 2D and 3D use space.grid.")
        return self.grid[0]

    @property
    def grid(self) -> tuple[Float[Array, "*grid"], ...]:
        """The coordinates x, y, z of every point, each with the shape of the grid."""
        lines = [
            first + spacing * np.arange(points, dtype=real_dtype())
            for first, spacing, points in zip(self.corner, self.spacing, self.shape, strict=True)
        ]
        # Known coordinates stay known under jit, so that NumPy functions of them work.
        with jax.ensure_compile_time_eval():
            if len(lines) == 1:
                return (jax.device_put(lines[0]),)
            return tuple(jnp.meshgrid(*lines, indexing="ij"))

    @property
    def spacing(self) -> tuple[Any, ...]:
        """The distance between points along each axis."""
        sides = zip(self.bounds, self.basis.axes, strict=True)
        return tuple((b - a) / axis.cells for (a, b), axis in sides)

    @property
    def corner(self) -> tuple[Any, ...]:
        """The coordinates of the first point."""
        sides = zip(self.bounds, self.basis.axes, self.spacing, strict=True)
        return tuple(a + axis.offset * spacing for (a, _), axis, spacing in sides)

    @property
    def kind(self) -> str:
        """Two spaces of one kind have the same modes. Saved solutions store this text."""
        ends = "".join(f" {type(end).__name__}" for end in self.ends)
        return f"{type(self).__name__} points={self.shape}{self.basis.label}{ends}"

    def integrate(self, values: Inexact[Array, "*rows_and_grid"]) -> Inexact[Array, "*rows"]:
        """∫ `values` over the box, by the rule that the energy uses. Leading axes are kept."""
        return math.prod(self.spacing) * jnp.sum(values, axis=range(-len(self.shape), 0))

    def diff(
        self, u: Inexact[Array, "*rows_and_grid"], axis: int = 0, order: int = 1
    ) -> Inexact[Array, "*rows_and_grid"]:
        """The derivative of the values `u`, real or complex. Leading axes are kept.

        Args:
            u: Values on the grid.
            axis: 0, 1 or 2, for x, y or z.
            order: How often to differentiate. Between ends it must be even, and their data zero.
        """
        u, order = self._on_grid("space.diff", u), arguments.integer("order", order, 0)
        if arguments.integer("axis", axis, 0) >= len(self.shape):
            raise ValueError(f"axis must be below {len(self.shape)} in this space; got {axis}.")
        line, j = self.basis.axes[axis], self.basis.indices[axis]
        odd = order % 2 == 1
        symbol = (-line.eigenvalues(j)) ** (order // 2) * (line.wavenumbers(j) if odd else 1)
        size = 1 + jnp.iscomplexobj(u)
        matrix = ModeMatrix({Place(i, i, odd): symbol for i in range(size)}, size, self.basis)
        return symbols.applied(matrix, u) / self.spacing[axis] ** order

    def apply(
        self, symbol: symbols.Symbol, u: Inexact[Array, "*rows_and_grid"]
    ) -> Inexact[Array, "*rows_and_grid"]:
        """The values `u`, with each Fourier mode multiplied by `symbol`. Leading axes are kept.

        Args:
            symbol: A function of one wavenumber for each axis, by position: `1j * k` is ∂/∂x. With
                finite differences, k² is the stencil's eigenvalue. It must keep a real `u` real.
            u: Values on the grid, real or complex.
        """
        values = self._on_grid("space.apply", u)
        try:
            matrix = symbols.matrix_of(
                symbol, self.basis, self.spacing, is_complex=jnp.iscomplexobj(values)
            )
        except symbols.RealFieldError as error:
            error.values = u
            raise
        return symbols.applied(matrix, values)

    def require_zero_ends(self, what: str) -> None:
        if not all(end.is_homogeneous for end in self.ends):
            raise ValueError(
                f"{what} needs zero data at the ends, as in Dirichlet(0), or a periodic space. "
                "Other data are offered only with the Laplacian of SemilinearWave and Schrodinger."
            )

    def inner(self, a: Float[Array, "..."], b: Float[Array, "..."]) -> Float[Array, ""]:
        """∫ a b from their modes, summed over any leading axes."""
        return math.prod(self.spacing) * jnp.sum(times(self.basis.weights, a * b))

    def eigenvalues(self) -> Float[Array, "*modes"]:
        """λ such that −Δ multiplies each mode by it, with zero data at the ends."""
        sides = zip(self.basis.axes, self.basis.indices, self.spacing, strict=True)
        first, *rest = (
            jnp.asarray(axis.eigenvalues(j), real_dtype()) / dx**2 for axis, j, dx in sides
        )
        return sum(rest, first)

    def wavenumbers(self, axis: int = 0) -> Float[Array, "*modes"]:
        wavenumbers = self.basis.axes[axis].wavenumbers(self.basis.indices[axis])
        return jnp.asarray(wavenumbers, real_dtype()) / self.spacing[axis]

    def derivative(self, modes: Float[Array, "..."], axis: int = 0) -> Float[Array, "..."]:
        """The modes of the first derivative of a periodic field."""
        return times(self.wavenumbers(axis), self.basis.times_i(modes))

    def boundary_force(self, t: Float[Array, ""]) -> Float[Array, "*parts n"]:
        """The modes of the force that the data at the ends exert."""
        (spacing,), (points,) = self.spacing, self.shape
        pushes = [
            end.couplings(spacing, outward)[1] * end.value(t) / spacing
            for end, outward in zip(self.ends, (-1, 1), strict=True)
        ]
        impulses = np.zeros((2, points), real_dtype())
        impulses[0, 0] = impulses[1, -1] = 1
        with jax.ensure_compile_time_eval():
            responses = self.basis.to_modes(jnp.asarray(impulses))
        return jnp.matmul(jnp.stack(pushes, -1), responses, precision="highest")

    def boundary_energy(
        self, values: Float[Array, "*parts n"], t: Float[Array, ""], *, stored: bool
    ) -> Float[Array, ""]:
        """The terms of the Hamiltonian from those ends that store energy, or from the others."""
        energy = jnp.zeros((), values.dtype)
        for end, outward, nearest in zip(self.ends, (-1, 1), (0, -1), strict=False):
            if end.stores_energy == stored:
                c, w = end.couplings(self.spacing[0], outward)
                data = end.value(t)
                energy += jnp.sum(data * (c * data / 2 - w * values[..., nearest]))
        return energy

    def staged(self, pack: Pack) -> Self:
        if not self.ends:
            return self
        return replace(self, ends=tuple(end.staged(pack) for end in self.ends))

    def _on_grid(self, name: str, u: Any) -> Inexact[Array, "*rows_and_grid"]:
        self.require_zero_ends(name)
        shape = getattr(u, "shape", None)
        if shape is None or shape[-len(self.shape) :] != self.shape:
            raise ValueError(
                f"{name} takes one array of values on the grid, of shape {self.shape}; got "
                f"{arguments.summary(u)}. Apply it to several fields one by one."
            )
        return jnp.asarray(u, complex if jnp.iscomplexobj(u) else float)

    def _describe(self, *settings: str) -> str:
        box = " × ".join(
            f"[{arguments.summary(a)}, {arguments.summary(b)}]" for a, b in self.bounds
        )
        points = " × ".join(map(str, self.shape))
        return f"{type(self).__name__}({', '.join([box, f'{points} points', *settings])})"


def parse_bounds(domain: Any) -> tuple[tuple[Any, Any], ...]:
    array = arguments.numbers("domain", domain)
    if array.ndim not in (1, 2) or array.shape[-1] != 2 or not 2 <= array.size <= 6:
        raise ValueError(f"domain must be (a, b), or a list of up to three such pairs: {domain!r}.")
    array = array.reshape(-1, 2)
    known = concrete(array)
    if known is not None and (known[:, 0] >= known[:, 1]).any():
        raise ValueError(f"domain must have a < b on every axis; got {known.tolist()}.")
    rows = array.tolist() if isinstance(array, np.ndarray) else array
    return tuple((a, b) for a, b in rows)


def per_axis(name: str, value: int | Sequence[int], axes: int, minimum: int) -> tuple[int, ...]:
    """One count for each axis; a single count serves them all."""
    counts: Any = [value] * axes if np.ndim(value) == 0 else value
    if len(counts) != axes:
        raise ValueError(f"{name} needs one entry for each of the {axes} axes; got {value!r}.")
    return tuple(arguments.integer(name, count, minimum) for count in counts)

"""Eigenvectors of the discrete Laplacians, as fast transforms on a grid of unit spacing.

A transform acts on the trailing axes of a real array and returns a real array. Fourier
coefficients are split into real and imaginary parts, because mixing stages is then a real matrix
product and derivatives need no complex calculus.
"""

from collections.abc import Callable, Hashable
from typing import Protocol

import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int

#: The error in the change of a field, the error in the field, and its size.
Errors = tuple[Float[Array, ""], ...]
Pointwise = Callable[[Float[Array, "*grid"]], Float[Array, "*grid"]]
Numbers = Int[np.ndarray, "..."]


class Axis(Protocol):
    """One direction of a grid, and what differentiation along it does to the mode numbered j."""

    @property
    def points(self) -> int: ...

    @property
    def modes(self) -> int:
        """The number of the highest mode."""

    @property
    def cells(self) -> float:
        """The length, in spacings."""

    @property
    def offset(self) -> float:
        """The distance from the lower end to the first point, in spacings."""

    def eigenvalues(self, j: Numbers) -> np.ndarray:
        """Of minus the second derivative."""

    def wavenumbers(self, j: Numbers) -> np.ndarray:
        """κ such that the first derivative multiplies by iκ."""


class Basis(Hashable, Protocol):
    """The modes of a product of axes."""

    @property
    def axes(self) -> tuple[Axis, ...]: ...

    @property
    def indices(self) -> tuple[Numbers, ...]:
        """The number of each mode along each axis, broadcastable against the modes."""

    @property
    def periodic(self) -> bool:
        """Whether the modes are complex, so that a first derivative multiplies them."""

    @property
    def label(self) -> str:
        """What `Space.kind` says of the modes."""

    @property
    def weights(self) -> np.ndarray:
        """w such that Σ u v over the grid is Σ w û v̂ over the modes."""

    @property
    def amplitudes(self) -> np.ndarray:
        """The largest value on the grid that a coefficient of one gives each mode."""

    def to_modes(self, values: Float[Array, "*rows_and_grid"]) -> Float[Array, "..."]: ...

    def to_grid(self, modes: Float[Array, "*rows_and_modes"]) -> Float[Array, "..."]: ...

    def as_spectrum(self, modes: Float[Array, "*modes"]) -> Inexact[Array, "..."]:
        """The modes of a real field, with any real and imaginary parts joined."""

    def as_modes(self, spectrum: Inexact[Array, "..."]) -> Float[Array, "*modes"]: ...

    def times_i(self, modes: Float[Array, "*modes"]) -> Float[Array, "*modes"]:
        """The modes of i times the spectrum."""

    def convolved(
        self, values: Float[Array, "*rows_and_grid"], real: Array, imaginary: Array
    ) -> Float[Array, "*rows_and_grid"]:
        """`values` under the multiplier with these parts, with all the modes of the grid kept."""

    def complex_to_spectrum(self, values: Complex[Array, "*grid"]) -> Complex[Array, "*grid"]: ...

    def complex_to_grid(self, spectrum: Complex[Array, "*grid"]) -> Complex[Array, "*grid"]: ...

    def complex_to_modes(self, values: Complex[Array, "*grid"]) -> Float[Array, "2 ..."]:
        """The modes of the real and of the imaginary part."""

    def symbol(self, even: Float[Array, "..."], *, is_complex: bool) -> Float[Array, "..."]:
        """A multiplier of the modes, even in each wavenumber, laid out like a field's spectrum."""

    def errors(self, modes: Float[Array, "..."], change: Float[Array, "..."]) -> Errors:
        """What the grid gets wrong of a field, and of a `change` in it."""

    def aliasing(self, force: Pointwise, modes: Float[Array, "..."]) -> Float[Array, ""]:
        """How much of a field's `force` lies beyond the modes, if `errors` can overlook that."""


def per_mode_shape(basis: Basis) -> tuple[int, ...]:
    """Of an array with one number for each mode, which serves its real and imaginary part."""
    return np.broadcast_shapes(*(j.shape for j in basis.indices))


def odd_between_ends() -> ValueError:
    return ValueError(
        "Between Dirichlet or Neumann ends, derivatives must have even order and symbols must be "
        "even in k. In an energy, write -u * space.diff(u, order=2) for space.diff(u)**2."
    )

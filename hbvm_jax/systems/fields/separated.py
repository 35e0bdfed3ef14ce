"""The linear part Λ as a sum of operators on one axis each, and as a Laplacian in particular."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...parallel.axis_sum import axis_sum
from ...spaces import Space
from ...spaces.basis import per_mode_shape
from ...spaces.mode_matrix import ModeMatrix, Multiplier, Place
from ...tracing.transforms import epsilon, is_traced, real_dtype


class Separated(NamedTuple):
    """Λ = `constant` + Σ scale·line. Each axis has a scale, and a line for each component."""

    constant: dict[Place, Any]
    #: They are indexed by the absolute number of the mode.
    lines: list[Float[np.ndarray, "size numbers"]]
    scales: list[Any]


class Laplacian(NamedTuple):
    """Λ = `mass` + Σ tension·λ, where λ is the eigenvalue of −∂² along an axis."""

    #: For each axis, a number for each component.
    tensions: list[Float[Array, " size"]]
    mass: Float[Array, "size size"]
    #: Whether Λ has that form. It is traced if the coefficients are.
    fits: Bool[Array, ""]


def separated(space: Space, stiffness: Multiplier | None, size: int) -> Separated | None:
    """Λ by axes, or None unless it is known to be a sum over them, even in each wavenumber.

    A `stiffness` of None is the Laplacian, whose lines are known even if the spacing is traced.
    """
    numbers = [np.arange(abs(j).max() + 1) for j in space.basis.indices]
    if stiffness is None:
        sides = zip(space.basis.axes, numbers, strict=True)
        lines = [np.tile(axis.eigenvalues(j), (size, 1)) for axis, j in sides]
        return Separated({}, lines, [1 / dx**2 for dx in space.spacing])
    matrix = ModeMatrix.of(stiffness, size, space.basis)
    terms = dict(matrix.terms)
    diagonal = {Place(i, i): terms.pop(Place(i, i), 0.0) for i in range(size)}
    constant = constant_terms(terms)
    if constant is None or is_traced(diagonal):
        return None
    whole = np.stack([_over_modes(x, space) for x in diagonal.values()])
    components = np.arange(size)
    table = whole[np.ix_(components, *_rising(space))]
    mirrored = table[np.ix_(components, *(abs(j.ravel()) for j in space.basis.indices))]
    lowest, lines, fits = axis_sum(table, [0] * len(numbers), roundings=64)
    if not fits or (abs(whole - mirrored) > 64 * epsilon() * abs(mirrored)).any():
        return None
    constant |= dict(zip(diagonal, lowest.ravel().astype(float), strict=True))
    return Separated(
        constant, [x.reshape(size, -1).astype(float) for x in lines], [1.0] * len(lines)
    )


def as_laplacian(matrix: ModeMatrix, space: Space) -> Laplacian:
    """Fit a Laplacian to Λ, using only the two lowest modes of each periodic axis."""
    size, axes = matrix.size, space.basis.axes
    xp: Any = jnp if is_traced((matrix, space.spacing)) else np
    kept = [j[: 2 if axis.periodic else None] for j, axis in zip(_rising(space), axes, strict=True)]

    def table(imaginary: bool) -> Float[Array, "size size *modes"]:
        entries = (matrix.terms.get(Place(i, j, imaginary), 0.0) for i, j in np.ndindex(size, size))
        stacked = xp.stack([_over_modes(x, space)[np.ix_(*kept)] for x in entries])
        return stacked.reshape(size, size, *stacked.shape[1:])

    lowest, lines, fits = axis_sum(table(False), [0] * len(axes), roundings=1024)
    lowest = lowest.reshape(size, size, 1)
    tensions, mass, fits = [], lowest[..., 0], fits & xp.all(table(True) == 0)
    for axis, line, dx in zip(axes, lines, space.spacing, strict=True):
        line = line.reshape(size, size, -1)
        squares = axis.eigenvalues(np.arange(line.shape[-1])).astype(real_dtype()) / dx**2
        rise = squares - squares[0]
        tensions.append(xp.diagonal(line[..., -1]) / xp.where(rise[-1] > 0, rise[-1], 1.0))
        mass = mass - xp.diag(tensions[-1]) * squares[0]
        noise = 1024 * epsilon() * (abs(line) + abs(lowest))
        fits &= xp.all(abs(line - xp.tensordot(xp.diag(tensions[-1]), rise, 0)) <= noise)
    return Laplacian(tensions, mass, fits)


def constant_terms(terms: dict[Place, Any]) -> dict[Place, Any] | None:
    """The entries as plain numbers, if they are known to be the same for all modes."""
    if any(
        place.imaginary or (np.ndim(x) and (is_traced(x) or np.ptp(x)))
        for place, x in terms.items()
    ):
        return None
    return {place: np.ravel(x)[0] if np.ndim(x) else x for place, x in terms.items()}


def _over_modes(entry: Any, space: Space) -> Any:
    """An entry of a `ModeMatrix`, as an array with one axis for each axis of the grid."""
    xp: Any = jnp if is_traced(entry) else np
    shape = per_mode_shape(space.basis)
    return xp.broadcast_to(entry, shape).astype(real_dtype()).reshape(shape[-len(space.shape) :])


def _rising(space: Space) -> list[np.ndarray]:
    """Along each axis, the positions of the modes whose numbers are 0, 1, 2, …"""
    return [np.unique(abs(j), return_index=True)[1] for j in space.basis.indices]

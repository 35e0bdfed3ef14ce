"""The data of a run, as plots and datasets read them."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .events import Events
from .status import Code, Status

#: The names of the axes of a grid, in datasets and as arguments of users' functions.
COORDINATES = ("x", "y", "z")


@dataclasses.dataclass(frozen=True)
class Labels:
    """What a solution remembers of the run that made it, in words."""

    system: str
    #: The kind and size of the space, or an empty string.
    space: str
    method: str
    #: "h" or "tol".
    control: str
    #: Of the parts of the state.
    names: tuple[str, ...]
    #: Of the grid.
    shape: tuple[int, ...]
    #: Whether `ys` holds the results of `observe`.
    observed: bool

    def name_of(self, path: tuple[str, ...]) -> tuple[str, ...]:
        """The words that name the leaf of `ys` at `path`, such as u and a for `ys[0]["a"]`."""
        if path and not path[0].isdigit():
            return path
        if self.observed:
            return ("observed", *path)
        return (
            (self.names[int(path[0])], *path[1:]) if len(self.names) > 1 else (*self.names, *path)
        )


def unknown_errors(shape: tuple[int, ...] = ()) -> dict[str, Any]:
    return {name: np.full(shape, np.nan) for name in ("time", "space")}


class Trajectory(eqx.Module):
    """The fields of a `Solution`, which describes them."""

    ts: Float[Array, "*batch times"]
    ys: PyTree[Array]
    energy: Float[Array, "*batch times"]
    energy_error: Float[Array, "*batch times"]
    status: Status
    stats: dict[str, Int[Array, "*batch"]]
    #: h or tol.
    _setting: Float[Array, "*batch"]
    #: The first point and the spacing along each axis.
    _axes: Float[Array, "*batch axes 2"]
    #: All that is needed to continue: see `checkpoint`.
    _checkpoint: dict[str, Any] | None
    _labels: Labels = eqx.field(static=True)
    error_estimate: dict[str, Float[Array, "*batch"]] = eqx.field(default_factory=unknown_errors)
    #: The points and the weights along each axis, unless `_axes` tells them. A sweep store holds
    #: every array of a solution, so one on a uniform grid must gain none.
    _grid: tuple[Float[Array, "*batch 2 points"], ...] | None = None
    events: Events | None = None

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        return self.status.code == Code.OK

    @property
    def work(self) -> Float[Array, "*batch times"]:
        balance = self.energy - self.energy_error
        return balance - balance[..., :1]

    @property
    def method(self) -> str:
        return self._labels.method

    def _coordinates(self) -> list[Float[np.ndarray, "*batch points"]]:
        """The points along each axis of the grid."""
        if self._grid is not None:
            return [np.asarray(axis)[..., 0, :] for axis in self._grid]
        axes = np.asarray(self._axes)
        return [
            axes[..., i, :1] + axes[..., i, 1:] * np.arange(points, dtype=axes.dtype)
            for i, points in enumerate(self._labels.shape)
        ]

    def _weights(self) -> list[Float[np.ndarray, "*batch points"]]:
        """Of the quadrature along each axis."""
        if self._grid is not None:
            return [np.asarray(axis)[..., 1, :] for axis in self._grid]
        axes, shape = np.asarray(self._axes), self._labels.shape
        return [np.repeat(axes[..., i, 1:], points, axis=-1) for i, points in enumerate(shape)]


def is_solution(node: object) -> bool:
    return isinstance(node, Trajectory)

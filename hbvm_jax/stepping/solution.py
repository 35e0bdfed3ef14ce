import dataclasses
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..support.status import Code, Status
from ..support.transforms import is_traced

if TYPE_CHECKING:
    import xarray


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


def unknown_errors(shape: tuple[int, ...] = ()) -> dict[str, Any]:
    return {name: np.full(shape, np.nan) for name in ("time", "space")}


class Solution(eqx.Module):
    """The result of `solve`. Under `vmap` or `sweep` every field gains the batch axes in front.

    Pass it to `solve` in place of `y0` to continue the run.

    Attributes:
        ts: The saved times.
        ys: The states, or the results of `observe`, with a leading time axis. Rows after a
            failure are NaN.
        energy: H at each saved time.
        energy_error: H(t) − H(t₀), less the work done by boundaries and time-dependent terms.
        status: `"ok"` when printed, or the time, cause and remedy of the failure.
        stats: The counts `steps` (from start to end), `iterations` (all, in side steps too) and
            `rejected` (chosen steps that were retried).
        error_estimate: The errors from the steps, `"time"`, and from the grid, `"space"`: roughly
            the largest in u, ψ or q over the run, relative to their largest value. NaN if unknown.
    """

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

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether the run reached its end."""
        return self.status.code == Code.OK

    @property
    def method(self) -> str:
        """The method that was given or chosen, such as `"ExponentialHBVM(12, 8)"`."""
        return self._labels.method

    def to_xarray(self) -> "xarray.Dataset":
        """The solution with named coordinates, ready for `to_netcdf` and `hbvm_jax.load`."""
        from ..datasets import solution_to_dataset

        return solution_to_dataset(self)

    def _coordinates(self) -> list[Float[np.ndarray, "*batch points"]]:
        """The points along each axis of the grid."""
        axes = np.asarray(self._axes)
        return [
            axes[..., i, :1] + axes[..., i, 1:] * np.arange(points, dtype=axes.dtype)
            for i, points in enumerate(self._labels.shape)
        ]

    def __repr__(self) -> str:
        labels = self._labels
        head = f"Solution of {labels.system} by {labels.method}"
        if is_traced(self) or not eqx.is_array(self.ts):
            return head
        ts, error = np.asarray(self.ts), np.abs(self.energy_error)
        shapes = ", ".join(str(leaf.shape) for leaf in jax.tree.leaves(self.ys))
        settings = np.unique(self._setting)
        lines = {
            "status": repr(self.status),
            labels.control: " to ".join(dict.fromkeys(f"{x:g}" for x in settings[[0, -1]])),
            "ts": f"{ts.shape[-1]} times in [{ts.min():g}, {ts.max():g}]",
            "ys": shapes if labels.observed else f"{', '.join(labels.names)}: {shapes}",
            "energy error": f"at most {error[np.isfinite(error)].max(initial=0):.2e}",
            "error": describe_errors(self.error_estimate),
            "stats": ", ".join(f"{np.sum(count)} {name}" for name, count in self.stats.items()),
        }
        return "\n".join([head, *(f"  {name:13}{text}" for name, text in lines.items())])


def describe_errors(estimate: dict[str, Any]) -> str:
    """The largest estimates of a run or a batch."""
    time, space = (np.fmax.reduce(np.ravel(estimate[name])) for name in ("time", "space"))
    if np.isnan(time):
        return "not estimated"
    return f"about {time:.0e} from the steps" + (f", {space:.0e} from the grid" if space else "")

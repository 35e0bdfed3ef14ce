"""The curves of `plot.spectrum`: which spectra of a result are drawn, and which are averaged."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PyTree

from ..tracing.arguments import summary
from .solution import Solution, is_solution
from .spectrum import Spectrum, common_wavenumbers, is_spectrum
from .sweep import Sweep

_DEFAULT_TIMES = 5


class Curve(NamedTuple):
    label: str
    k: Float[np.ndarray, " shells"]
    power: Float[np.ndarray, " shells"]


def curves(
    source: Any,
    times: Sequence[float] | None,
    field: str | None,
    average: str | Sequence[str] | None,
) -> list[Curve]:
    is_sweep = isinstance(source, Sweep)
    axes, ok = (source.axes, source.ok) if is_sweep else ({}, np.array(True))
    k, power, ts = _chosen(source.values if is_sweep else source, field)
    if ts is not None and ts.ndim > len(axes) + 1:
        raise ValueError(
            "This picture needs one Solution, or a Sweep. To pick member i of a batch, use "
            "jax.tree.map(lambda x: x[i], solutions)."
        )
    if ts is None and times is not None:
        raise ValueError("times needs a solution that observed spectra: leave it out.")
    averaged = _averaged_axes(axes, average)
    kept = [name for name in axes if name not in averaged]
    found: list[Curve] = []
    for place in np.ndindex(*(len(axes[name]) for name in kept)):
        indices = dict(zip(kept, place, strict=True))
        group = tuple(indices.get(name, slice(None)) for name in axes)
        if not (members := ok[group]).any():
            continue
        words = [f"{name} = {_text(axes[name][i])}" for name, i in indices.items()]
        own_k, own_power = _mean(k[group][members], power[group][members], averaged)
        if ts is None:
            found += _rows(words, own_k, own_power)
            continue
        own_ts = _shared(ts[group][members], "saved times", averaged)
        for i in _saved_rows(own_ts, own_power, times, 1 if kept else _DEFAULT_TIMES):
            found += _rows([*words, f"t = {own_ts[i]:.4g}"], own_k[i], own_power[i])
    if not any(((curve.k > 0) & (curve.power > 0)).any() for curve in found):
        raise ValueError(
            "There is nothing to draw on logarithmic axes: the power at every k > 0 is zero, or it "
            "is NaN because the run failed. Look at `status`, or choose other times."
        )
    return found


def _chosen(tree: PyTree, field: str | None) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """k and the power, in the same shape, and the saved times if they come from a solution."""
    spectra = dict(_spectra(tree))
    if not spectra:
        raise ValueError(
            "This picture needs a pair (k, power), or a result that contains one. Solve with "
            "observe=lambda t, state: space.power_spectrum(...), or apply space.power_spectrum to "
            "the saved fields."
        )
    if field is not None and field not in spectra:
        choice = f"one of {', '.join(spectra)}" if any(spectra) else "left out for one spectrum"
        raise ValueError(f"field must be {choice}; got {field!r}.")
    spectrum, ts = spectra[next(iter(spectra)) if field is None else field]
    k, power = (np.asarray(x) for x in spectrum)
    k = k.reshape(*k.shape[:-1], *[1] * (power.ndim - k.ndim), -1)
    return np.broadcast_to(k, power.shape), power, ts


def _spectra(tree: PyTree, path: tuple[str, ...] = (), ts: Any = None) -> Iterator[tuple[str, Any]]:
    """Each spectrum in `tree` with its times, after its name."""
    # A plain pair counts only at the root, where the user has said what it is.
    if not path and isinstance(tree, tuple | list) and len(tree) == 2:
        pair = Spectrum._make(np.asarray(x) if _is_numbers(x) else x for x in tree)
        if is_spectrum(pair) and _is_increasing(np.asarray(pair.k)):
            tree = pair
    leaves = jax.tree.leaves_with_path(tree, is_leaf=lambda x: is_spectrum(x) or is_solution(x))
    for keys, leaf in leaves:
        words = (*path, *(jax.tree_util.keystr((key,), simple=True) for key in keys))
        if isinstance(leaf, Solution) and leaf._labels.observed:
            yield from _spectra(leaf.ys, words, np.asarray(leaf.ts))
        elif is_spectrum(leaf):
            yield "_".join(words), (leaf, ts)


def _is_numbers(value: Any) -> bool:
    return isinstance(value, list) and all(map(np.isscalar, value))


def _is_increasing(k: np.ndarray) -> bool:
    return k.dtype.kind in "iuf" and not (np.diff(k) <= 0).any()


def _averaged_axes(axes: dict[str, np.ndarray], average: str | Sequence[str] | None) -> list[str]:
    if average is None:
        return ["seed"] if "seed" in axes else []
    names = [average] if isinstance(average, str) else list(average)
    if not axes and names:
        raise ValueError("average names axes of a Sweep, and this is none: leave it out.")
    if not set(names) <= axes.keys():
        raise ValueError(f"average must name some of the axes {', '.join(axes)}; got {average!r}.")
    return names


def _mean(k: np.ndarray, power: np.ndarray, axes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The mean over the first axis. A member that an event has stopped counts until then."""
    is_known = ~np.isnan(power)
    with np.errstate(invalid="ignore"):
        return _shared(k, "wavenumbers", axes), np.nansum(power, 0) / is_known.sum(0)


def _shared(values: np.ndarray, what: str, axes: list[str]) -> np.ndarray:
    common = common_wavenumbers(values.astype(np.result_type(values, np.float32)), 0)
    if common is None:
        raise ValueError(
            f"The {what} differ along {' or '.join(axes)}, so the spectra cannot be averaged. "
            "Pass average=() for a curve of each member."
        )
    return common


def _saved_rows(
    ts: Float[np.ndarray, " times"], power: np.ndarray, times: Sequence[float] | None, count: int
) -> list[int]:
    """The rows nearest to `times`, or to `count` times across the run, among those it reached."""
    (reached,) = np.nonzero(np.isfinite(power).reshape(len(ts), -1).any(axis=1))
    if not len(reached):
        return []
    ts = ts[reached]
    wanted = np.linspace(ts[-1], ts[0], count)[::-1] if times is None else np.atleast_1d(times)
    return list(dict.fromkeys(int(reached[np.argmin(abs(ts - t))]) for t in wanted))


def _rows(words: list[str], k: np.ndarray, power: np.ndarray) -> Iterator[Curve]:
    for row in np.ndindex(power.shape[:-1]):
        number = [f"row {', '.join(map(str, row))}"] if row else []
        yield Curve(", ".join([*words, *number]), k[row], power[row])


def _text(value: Any) -> str:
    if isinstance(value, np.floating):
        return f"{value:.4g}"
    return summary(value) if callable(value) else str(value)

"""Map where HBVM(1,1) and HBVM(5,1) get the kind of soliton wrong, near γ = 1."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

import hbvm_jax as hb

from . import figures

jax.config.update("jax_enable_x64", True)
# The map is one of inaccurate solutions.
warnings.simplefilter("ignore", hb.AccuracyWarning)

TS = np.linspace(0, 100, 101)
OFFSETS = np.array([1e-5, 3e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2])
OFFSETS = np.concatenate([-OFFSETS[::-1], OFFSETS])
AXES = {"gamma": 1 + OFFSETS, "h": [0.05, 0.1, 0.2, 0.3, 0.4, 0.5]}
OUTCOMES = {
    "as the exact solution": "#DDDDDD",
    "breathes when it should not": "#D55E00",
    "does not breathe when it should": "#0072B2",
}


def turns_back(centre: Float[Array, " times"]) -> Array:
    """Whether u(0, t) has fallen by π from its peak, as only a breather's does."""
    return jnp.max(jax.lax.cummax(centre) - centre) > np.pi


def outcome(gamma: Array, h: Array, k: int) -> Array:
    problem = hb.problems.get("sine-gordon", gamma=gamma, points=200)
    centre = problem.solve(h=h, method=hb.HBVM(k, 1), t_eval=TS, observe=lambda t, y: y[0][100]).ys
    computed, exact = turns_back(centre), turns_back(jax.vmap(problem.exact)(TS)[0][:, 100])
    # NaN marks a failed run.
    return 0 * centre[-1] + jnp.where(computed == exact, 0, jnp.where(computed, 1, 2))


figure, axes = figures.panels()
for k, ax in zip((1, 5), axes, strict=True):
    result = hb.sweep(lambda gamma, h, k=k: outcome(gamma, h, k), AXES)
    print(f"HBVM({k},1): {np.count_nonzero(result.values)} of {result.values.size} wrong")
    colours = ListedColormap(list(OUTCOMES.values()))
    columns, rows = [f"{offset:+.0e}" for offset in OFFSETS], list(map(str, AXES["h"]))
    ax.pcolormesh(columns, rows, result.values.T, cmap=colours, vmin=0, vmax=2, edgecolors="w")
    ax.axvline(len(OFFSETS) / 2 - 0.5, color="k", linewidth=0.8)
    ax.tick_params(axis="x", rotation=90)
    ax.set(xlabel="γ − 1", ylabel="h", title=f"HBVM({k},1), up to t = 100")
patches = [Patch(color=colour, label=name) for name, colour in OUTCOMES.items()]
figure.legend(handles=patches, loc="outside lower center", ncols=3)
figures.save(figure, "soliton-type")

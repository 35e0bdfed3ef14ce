"""Map where HBVM(1,1) and HBVM(5,1) get the kind of soliton wrong, near γ = 1."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

import hbvm_jax as hb

from . import figures

jax.config.update("jax_enable_x64", True)

TS = np.linspace(0, 100, 101)
AXES = {"gamma": np.linspace(0.9805, 1.0195, 40), "h": [0.05, 0.1, 0.2, 0.3, 0.4, 0.5]}
OUTCOMES = {"right": "#DDDDDD", "a false breather": "#D55E00", "a false kink-antikink": "#0072B2"}


def turns_back(centre: Float[Array, " times"]) -> Array:
    """Whether u(0, t) has fallen by π from its peak, as only a breather's does."""
    return jnp.max(jax.lax.cummax(centre) - centre) > np.pi


def outcome(gamma: Array, h: Array, k: int) -> Array:
    problem = hb.problems.get("sine-gordon", gamma=gamma, points=200)
    centre = problem.solve(h=h, method=hb.HBVM(k, 1), t_eval=TS, observe=lambda t, y: y[0][100]).ys
    computed, exact = turns_back(centre), turns_back(jax.vmap(problem.exact)(TS)[0][:, 100])
    return jnp.where(computed == exact, 0, jnp.where(computed, 1, 2))


figure, axes = figures.panels()
for k, ax in zip((1, 5), axes, strict=True):
    result = hb.sweep(lambda gamma, h, k=k: outcome(gamma, h, k), AXES)
    print(f"HBVM({k},1): {np.count_nonzero(result.values)} of {result.values.size} wrong")
    colours = ListedColormap(list(OUTCOMES.values()))
    ax.pcolormesh(
        AXES["gamma"], list(map(str, AXES["h"])), result.values.T, cmap=colours, vmin=0, vmax=2
    )
    ax.axvline(1, color="k", linewidth=0.8)
    ax.set(xlabel="γ", ylabel="h", title=f"HBVM({k},1)", xticks=[0.985, 1, 1.015])
patches = [Patch(color=colour, label=name) for name, colour in OUTCOMES.items()]
figure.legend(handles=patches, loc="outside lower center", ncols=3)
figures.save(figure, "soliton-type")

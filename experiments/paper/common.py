import functools
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

import hbvm_jax as hb

DIFFERENCES = {"space": "finite-difference", "points": 400}
FOURIER = {"space": "fourier", "points": 200, "modes": 100}


class Check(NamedTuple):
    what: str
    published: str
    measured: str
    met: bool


def digits(what: str, published: str, value: Any, form: str) -> Check:
    """Met if `value`, printed as the paper prints it, is the published text."""
    return Check(what, published, f"{value:{form}}", f"{value:{form}}" == published)


@functools.cache
def double_pole(k: int, **grid: Any) -> hb.Solution:
    """A thousand steps of HBVM(k, 1), all saved."""
    problem = hb.problems.get("double-pole", **grid)
    return problem.solve(h=0.1, method=hb.HBVM(k, 1), t_eval=np.linspace(0, 100, 1001))


def draw(solution: hb.Solution, ax: Axes, title: str) -> None:
    hb.plot.spacetime(solution, ax, cmap="RdBu_r", vmin=-2 * np.pi, vmax=2 * np.pi)
    ax.set_title(title)


def kind(what: str, published: str, solution: hb.Solution) -> Check:
    """A breather turns negative; the double pole never does."""
    measured = "breather" if solution.ys[0].min() < -np.pi else "double pole"
    return Check(what, published, measured, measured == published)

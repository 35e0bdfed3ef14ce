"""Figures 10 and 11: error and energy error against time, with the steps of Table 2."""

import time
from collections.abc import Iterator

import jax
import matplotlib.pyplot as plt
import numpy as np

import hbvm_jax as hb

from .. import figures
from .common import FOURIER, Check

#: The method, the longest and the shortest step, and how many steps.
RUNS = {
    "HBVM(5,1)": (hb.HBVM(5, 1), 0.5, 0.003, 10),
    "HBVM(6,2)": (hb.HBVM(6, 2), 0.5, 0.1, 4),
    "HBVM(9,3)": (hb.HBVM(9, 3), 1, 0.25, 4),
    "SV2": (hb.StormerVerlet(2), 0.1, 0.0006, 13),
    "SV4": (hb.StormerVerlet(4), 0.1, 0.007, 7),
    "SV6": (hb.StormerVerlet(6), 0.1, 0.01, 5),
}


def measure(method: hb.HBVM | hb.StormerVerlet, h: float) -> tuple[float, float, float]:
    """The time of a run, and its largest errors over 101 mesh points, the last nearest to 100."""
    problem, steps = hb.problems.get("double-pole", **FOURIER), round(100 / h)

    def run(steps: int) -> hb.Solution:
        ts = h * np.linspace(0, steps, 101).round()
        solution = problem.solve(t_span=(0, ts[-1]), h=h, method=method, t_eval=ts, throw=False)
        return jax.block_until_ready(solution)

    run(1)  # This compiles.
    times: list[float] = []
    while sum(times) < 0.3:
        began = time.perf_counter()
        solution = run(steps)
        times.append(time.perf_counter() - began)
    if not solution.ok:
        print(f"{method}, h = {h:.3g}: {solution.status}")
        return np.nan, np.nan, np.nan
    return min(times), problem.error(solution).max(), np.abs(solution.energy_error).max()


def reproduce() -> Iterator[Check]:
    curves = {
        name: np.array([measure(method, h) for h in np.geomspace(longest, shortest, count)])
        for name, (method, longest, shortest, count) in RUNS.items()
    }
    for column, label in (1, "largest error in u"), (2, "largest |H − H₀|"):
        figure, ax = plt.subplots(figsize=(7.2, 4.8))
        for index, (name, curve) in enumerate(curves.items()):
            style = "o-" if name.startswith("HBVM") else "s--"
            ax.loglog(curve[:, 0], curve[:, column], style, color=f"C{index % 3}", label=name, ms=4)
        ax.set(xlabel="time of the run (s)", ylabel=label, title="Double pole, 0 ≤ t ≤ 100")
        ax.grid()
        figure.legend(loc="outside right center")
        figures.save(figure, f"paper/figure-{9 + column}")
    for name, curve in curves.items():
        print(f"{name:10} shortest step: {curve[-1, 0]:.3f} s, error {curve[-1, 1]:.1e}")
    for name in list(RUNS)[:3]:
        error = curves[name][-1, 2]
        yield Check(
            f"{name}, shortest step: energy error", "round-off", f"{error:.0e}", error < 1e-12
        )

"""Figures 1 and 2: the three kinds of soliton, and the energy that tells them apart."""

from collections.abc import Iterator

import numpy as np

import hbvm_jax as hb

from .. import figures
from .common import Check, digits, draw


def reproduce() -> Iterator[Check]:
    first, (left, right) = figures.panels()
    second, (below, ax) = figures.panels()
    for axes, name, gamma in [
        (left, "Breather", 1.01),
        (right, "Kink-antikink", 0.99),
        (below, "Double pole", 1.0),
    ]:
        problem = hb.problems.get("sine-gordon", gamma=gamma)
        draw(problem.solve(t_eval=np.linspace(0, 100, 401)), axes, f"{name}, γ = {gamma:g}")

    def energy(gamma: float) -> float:
        problem = hb.problems.get("sine-gordon", gamma=gamma)
        return problem.system.energy(problem.y0)

    gammas = np.linspace(0.5, 2, 61)
    ax.plot(gammas, hb.sweep(energy, {"gamma": gammas}).values)
    ax.plot(1, energy(1.0), "o")
    for text, place in (
        ("kink-antikink", (0.68, 25)),
        ("double pole", (1.05, 16.3)),
        ("breather", (1.5, 11.5)),
    ):
        ax.annotate(text, place)
    ax.set(xlabel="γ", ylabel="H", title="The energy decides the kind")
    ax.grid()
    figures.save(first, "paper/figure-01")
    figures.save(second, "paper/figure-02")
    yield digits("H at γ = 1", "16", energy(1.0), ".10g")

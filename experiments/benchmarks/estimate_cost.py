"""What the error estimates add to a run. XLA drops them where they are not returned."""

import random
import time
from typing import Any

import jax
import numpy as np

import hbvm_jax as hb

from .tables import header, row
from .timing import timed

SECONDS = 8
CASES: list[tuple[str, dict[str, Any]]] = [
    ("sine-gordon", {"tol": 1e-9}),
    ("schrodinger-soliton", {"h": 0.1}),
    ("kepler", {"tol": 1e-9, "t_span": (0, 600)}),
    ("kepler", {"h": 0.1, "t_span": (0, 300)}),
    ("schrodinger-soliton", {"h": 0.02, "method": hb.SplitStep()}),
    ("kepler", {"h": 0.01, "t_span": (0, 300), "method": hb.StormerVerlet()}),
]


def compiled(name: str, settings: dict[str, Any], *, estimated: bool) -> Any:
    problem = hb.problems.get(name)

    def run() -> Any:
        solution = problem.solve(**settings, throw=False)
        return solution.ys, solution.energy_error, solution.error_estimate if estimated else None

    return jax.jit(run).lower().compile()


def estimate_cost() -> None:
    header("problem", "settings", "ms", "with the estimates, median", "kernels")
    for name, settings in CASES:
        programs = [compiled(name, settings, estimated=flag) for flag in (False, True)]
        pairs, deadline = [], time.perf_counter() + SECONDS
        # In pairs and in random order, because the machine's speed drifts by more than the cost.
        while time.perf_counter() < deadline:
            pairs.append({i: timed(programs[i])[1] for i in random.sample((0, 1), 2)})
        row(
            name,
            ", ".join(f"{key} = {value}" for key, value in settings.items()),
            f"{1e3 * min(pair[0] for pair in pairs):.1f}",
            f"{np.median([pair[1] / pair[0] for pair in pairs]) - 1:+.1%}",
            " / ".join(str(program.as_text().count(" fusion(")) for program in programs),
        )

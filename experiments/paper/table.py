"""Table 1: HBVM(5,1) with h = 40/ℓ, and the largest error over all points and all ℓ steps."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

import hbvm_jax as hb

from .common import DIFFERENCES, FOURIER, Check, digits

#: For each ℓ: the error and the rate with finite differences, and then with Fourier-Galerkin.
PUBLISHED = {
    400: ["1.4486e-01", "--", "1.7883e-03", "--"],
    800: ["3.6900e-02", "1.97", "4.4985e-04", "1.99"],
    1600: ["9.2702e-03", "1.99", "1.1262e-04", "2.00"],
    3200: ["2.3204e-03", "2.00", "2.8171e-05", "2.00"],
}


def error(steps: int, grid: dict[str, Any]) -> float:
    problem = hb.problems.get("double-pole", **grid)
    solution = problem.solve(
        t_span=(0, 40),
        h=40 / steps,
        method=hb.HBVM(5, 1),
        t_eval=np.linspace(0, 40, steps + 1),
        observe=lambda t, state: jnp.abs(state[0] - problem.exact(t)[0]).max(),
    )
    return float(solution.ys.max())


def errors(steps: int) -> tuple[float, float]:
    return error(steps, DIFFERENCES | {"points": steps}), error(steps, FOURIER)


def reproduce() -> Iterator[Check]:
    found = {steps: errors(steps) for steps in PUBLISHED}
    print("\nTable 1, with the published values in brackets")
    print(f"{'ℓ':>5}  {'FD-error':25}{'rate':13}{'FG-error':25}rate")
    for steps, published in PUBLISHED.items():
        line = f"{steps:5}  "
        for i, space in enumerate(["FD", "FG"]):
            size = digits(
                f"Table 1, ℓ = {steps}: {space}-error", published[2 * i], found[steps][i], ".4e"
            )
            line += f"{size.measured} [{size.published}]  "
            yield size
            if steps // 2 not in found:
                line += f"{'--':13}"
                continue
            value = np.log2(found[steps // 2][i] / found[steps][i])
            rate = digits(f"Table 1, ℓ = {steps}: {space} rate", published[2 * i + 1], value, ".2f")
            line += f"{rate.measured} [{rate.published}]  "
            yield rate
        print(line)
    print()

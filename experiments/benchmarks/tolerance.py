"""What a tolerance buys: the default solve on problems of the catalogue."""

import dataclasses
from collections.abc import Iterator

import jax
import numpy as np

import hbvm_jax as hb
from hbvm_jax.problems import catalogue

from .library import energy_error
from .tables import header, row
from .timing import timed

TOLS = 1e-4, 1e-6, 1e-8, 1e-10, 1e-12
#: The step of the reference, for a problem that suggests none.
FALLBACK_STEP = 0.1
#: The problems with one field and the usual dispersion, and those with particles.
NAMES = [
    *("sine-gordon", "breather", "double-pole", "kink-antikink", "sine-gordon-ring"),
    *("klein-gordon", "phi4", "phi4-kink", "schrodinger-soliton", "schrodinger-breather"),
    *("kdv-soliton", "kdv-two-solitons", "kepler", "henon-heiles", "fpu"),
]


@dataclasses.dataclass
class Cells:
    accuracy: str
    cost: str


def distinct_problems() -> Iterator[str]:
    """`NAMES`, less those that repeat an earlier problem."""
    seen = []
    for name in NAMES:
        identity = catalogue.description(name), catalogue.parameters(name)
        if identity not in seen:
            seen.append(identity)
            yield name


def end_state(solution: hb.Solution) -> np.ndarray:
    return np.concatenate([np.ravel(leaf[-1]) for leaf in jax.tree.leaves(solution.ys)])


def distance(state: np.ndarray, reference: np.ndarray) -> float:
    return float(np.abs(state - reference).max() / np.abs(reference).max())


def converged(problem: hb.problems.Problem) -> tuple[np.ndarray, float]:
    """The end state, and its distance from a run with longer steps."""
    h = problem.h or FALLBACK_STEP
    rough, fine = (end_state(problem.solve(h=h / n, method=hb.HBVM(14, 10))) for n in (2, 3))
    return fine, distance(rough, fine)


def measure(problem: hb.problems.Problem, tol: float, reference: np.ndarray) -> Cells:
    def solve(span: tuple[float, float]) -> hb.Solution:
        return hb.solve(problem.system, problem.y0, span, tol=tol, throw=False)

    # A short run compiles the program.
    t0, t1 = problem.t_span
    solve((t0, t0 + (t1 - t0) / 1000))
    solution, seconds = timed(solve, problem.t_span)
    if not solution.ok:
        return Cells("failed", "failed")
    if seconds < 1:
        seconds = min(seconds, *(timed(solve, problem.t_span)[1] for _ in range(2)))
    return Cells(
        f"{distance(end_state(solution), reference):.0e} / {energy_error(solution):.0e}",
        f"{solution.stats['steps']} / {solution.stats['iterations']} / {1e3 * seconds:.0f}",
    )


def tolerance() -> None:
    titles, costs = [f"tol {tol:.0e}" for tol in TOLS], {}
    print("Largest error in the end state, over its largest value / relative energy error.")
    print("The last column is the reference's own uncertainty.\n")
    header("problem", *titles, "reference")
    for name in distinct_problems():
        problem = hb.problems.get(name)
        reference, uncertainty = converged(problem)
        cells = [measure(problem, tol, reference) for tol in TOLS]
        row(name, *(cell.accuracy for cell in cells), f"{uncertainty:.0e}")
        costs[name] = [cell.cost for cell in cells]
    print("\nSteps / iterations / ms of an eager call.\n")
    header("problem", *titles)
    for name, cost in costs.items():
        row(name, *cost)

import numpy as np
import pytest

import hbvm_jax as hb
from tests.helpers import distance, drift

# Where an exact solution on the whole line is compared in a periodic box, the box sets the floor.
ERRORS = {
    "double-pole": 1.7e-6,
    "breather": 2e-7,
    "klein-gordon": 1e-8,
    "phi4-kink": 1e-3,
    "schrodinger-soliton": 1e-8,
    "schrodinger-breather": 1e-8,
    "kdv-soliton": 1e-8,
    "kdv-two-solitons": 1e-8,
    "kepler": 1e-8,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", hb.problems.names())
def test_each_problem_conserves_its_energy_and_meets_its_exact_solution(name):
    problem = hb.problems.get(name, **({"points": 48} if "ring" in name else {}))
    solution = problem.solve(t_eval=np.linspace(*problem.t_span, 6))
    # One rounding of q changes the chain's energy by ω = 50 roundings.
    assert drift(solution) < 1e-13 * (50 if name == "fpu" else max(1, abs(solution.energy[0])))
    if name in ERRORS:
        assert problem.error(solution).max() < ERRORS[name]


def test_the_kink_antikink_before_it_meets_the_ends():
    problem = hb.problems.get("kink-antikink")
    assert problem.error(problem.solve(t_span=(0, 10)))[-1] < 1e-6


def test_the_exact_solution_is_smooth_through_the_double_pole():
    below, at, above = (
        hb.problems.get("sine-gordon", gamma=1 + d).exact(50) for d in (-1e-9, 0, 1e-9)
    )
    assert distance(np.add(below, above) / 2, np.array(at)) < 1e-11
    assert at[0][128] == pytest.approx(4 * np.arctan(50))


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("sine", {}, "Choose from"),
        ("kepler", {"points": 8}, "no option points"),
        ("kepler", {"eccentricity": 1}, "below 1"),
        ("sine-gordon", {"gamma": 0}, "gamma must be positive"),
        ("sine-gordon", {"space": "fourier", "boundary": "neumann"}, "use finite-difference"),
        ("sine-gordon", {"boundary": "open"}, "boundary must be one of"),
        ("kdv-soliton", {"boundary": "dirichlet"}, "periodic"),
        ("phi4-kink", {"boundary": "periodic"}, "not periodic"),
    ],
)
def test_bad_choices_are_refused(name, options, message):
    with pytest.raises(ValueError, match=message):
        hb.problems.get(name, **options)

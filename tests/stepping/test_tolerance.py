import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hbvm_jax as hb
from tests.helpers import RING, distance, drift, final, ripple, slope


@pytest.mark.parametrize("name", ["kepler", "klein-gordon", "schrodinger-soliton", "kdv-soliton"])
def test_the_error_follows_tol_and_the_energy_stays_at_round_off(name):
    problem = hb.problems.get(name)
    errors = []
    for tol in 1e-4, 1e-7, 1e-10:
        solution = hb.solve(problem.system, problem.y0, problem.t_span, tol=tol)
        errors.append(problem.error(solution)[-1])
        assert errors[-1] < 30 * tol
        assert drift(solution) < 3e-14 * max(1, abs(solution.energy[0]))
    # A loose tol gives more than it asks for, because the energy still limits the step.
    assert errors[0] > 100 * errors[2]


def test_an_eccentric_orbit_needs_under_a_tenth_of_the_fixed_steps():
    problem = hb.problems.get("kepler", eccentricity=0.99)
    span = 0, 5 * np.pi
    chosen = problem.solve(t_span=span, tol=1e-9)
    fixed = problem.solve(t_span=span, h=span[1] / (10 * chosen.stats["steps"]), throw=False)
    assert problem.error(chosen)[-1] < 1e-8
    assert drift(chosen) < 2e-13
    assert not problem.error(fixed)[-1] < problem.error(chosen)[-1]


def test_a_step_that_does_not_converge_is_retried_and_its_gradient_is_sound():
    def run(strength):
        method = hb.HBVM(12, 6, hb.FixedPoint(max_iterations=12))
        return ripple((0, 3), strength=strength, tol=1e-8, method=method, max_steps=500)

    def truth(strength):
        return final(ripple((0, 3), strength=strength, h=0.02))[0][0]

    assert run(1.0).stats["rejected"] > 0
    assert final(run(1.0))[0][0] == pytest.approx(truth(1.0), abs=1e-8)
    assert jax.grad(lambda a: run(a).ys[0][-1, 0])(1.0) == pytest.approx(slope(truth, 1.0), 1e-7)


def test_reverse_mode_asks_for_max_steps():
    with pytest.raises(ValueError, match="max_steps"):
        jax.grad(lambda a: ripple(strength=a, tol=1e-6).ys[0][-1, 0])(1.0)


@pytest.mark.parametrize("size", [0.0, 1e-12])
def test_tiny_states_keep_their_relative_accuracy_going_backwards(size):
    solution = ripple((0, -20), (size, 0), tol=1e-9)
    assert distance(final(solution)[0], size * np.cos(20)) <= 1e-8 * size
    assert solution.stats["steps"] < 100


def test_a_force_that_switches_on():
    wave = hb.SemilinearWave(RING, lambda u, t: u**2 / 2 - jnp.where(t > 1, t - 1, 0.0) * u)
    solution = hb.solve(wave, (0, 0), (0, 3), tol=1e-10)
    assert distance(final(solution)[0], 2 - np.sin(2)) < 1e-6


def test_explicit_methods_take_tol_too():
    problem = hb.problems.get("kepler")
    solution = problem.solve(t_span=(0, 7), tol=1e-10, method=hb.BlanesMoan())
    assert problem.error(solution)[-1] < 1e-8

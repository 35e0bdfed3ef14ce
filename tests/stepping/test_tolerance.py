"""Adaptive steps: how the error and the cost follow `tol` and `h_max`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hbvm_jax as hb
from tests.helpers import RING, distance, drift, final, ripple, slope


@pytest.mark.slow
@pytest.mark.parametrize("name", ["kepler", "schrodinger-soliton", "kdv-soliton", "breather"])
def test_the_error_and_the_cost_follow_tol_and_the_energy_stays_at_round_off(name):
    problem = hb.problems.get(name)
    t0, t1 = problem.t_span
    steps = 2000 if name == "kepler" else 400
    truth = problem.solve(h=(t1 - t0) / steps)
    tols = np.array([1e-4, 1e-8, 1e-12])
    runs = [hb.solve(problem.system, problem.y0, problem.t_span, tol=tol) for tol in tols]
    errors = np.array([distance(final(run), final(truth)) for run in runs])
    # tol bounds the relative error of one step. These errors are absolute, after many steps.
    assert (errors < 30 * tols).all()
    assert errors[0] > 100 * errors[2]
    assert max(map(drift, runs)) < 3e-14 * max(1, abs(truth.energy[0]))
    assert runs[0].stats["steps"] < runs[1].stats["steps"] < runs[2].stats["steps"]
    # Rejected steps cost as much as accepted ones, and must not undo the saving of a loose tol.
    attempts = [run.stats["steps"] + run.stats["rejected"] for run in runs]
    assert attempts[0] < attempts[1] < attempts[2]
    if "HBVM" in runs[0].method:
        assert runs[0].stats["iterations"] < runs[2].stats["iterations"]


def test_no_settings_are_needed():
    problem = hb.problems.get("klein-gordon")
    solution = hb.solve(problem.system, problem.y0, problem.t_span)
    assert problem.error(solution)[-1] < 1e-12  # The equation is linear, and so exact.
    assert solution.method == solution.to_xarray().method == "ExponentialHBVM(12, 8)"
    assert all(text in str(solution) for text in (solution.method, "1e-09"))
    assert problem.solve(tol=1e-5).method == solution.method
    assert ripple(h=0.5, method=None).method == "HBVM(12, 6)"


@pytest.mark.slow
def test_a_traced_tol_gives_the_same_run():
    def run(tol):
        return ripple((0, 5), tol=tol, method=None)

    batch = jax.vmap(run)(jnp.array([1e-6, 1e-10]))
    assert distance(batch.ys[0][1], run(1e-10).ys[0]) < 1e-13
    assert batch.stats["steps"][0] < batch.stats["steps"][1]


@pytest.mark.parametrize(
    "method", [hb.HBVM(1, 1), hb.HBVM(8, 4), hb.ExponentialHBVM(8, 2), hb.SplitStep(2)], ids=repr
)
def test_every_method_follows_tol(method):
    truth = final(ripple((0, 3), h=0.02))
    errors = [distance(final(ripple((0, 3), tol=t, method=method)), truth) for t in (1e-3, 1e-7)]
    # A method of order 2 takes a thousand steps here, and each may use a part of tol.
    assert errors[1] < (1e-4 if method.order == 2 else 1e-6)
    assert 30 * errors[1] < errors[0] < 1e-1


def test_a_small_fast_oscillation_on_a_large_slow_one():
    system = hb.MechanicalSystem(lambda q: ((q[0] + q[1]) ** 2 + 25 * (q[0] - q[1]) ** 2) / 4)
    solution = hb.solve(system, ([1 + 1e-7, 1 - 1e-7], [0.0, 0.0]), (0, 30), tol=1e-10)
    assert abs(final(solution)[0][0] - np.cos(30) - 1e-7 * np.cos(150)) < 1e-10


def test_a_stiff_spring_at_rest_does_not_limit_the_step():
    system = hb.MechanicalSystem(lambda q: ((q[0] + q[1]) ** 2 + 1e8 * (q[0] - q[1]) ** 2) / 4)
    solution = hb.solve(system, ([1.0, 1.0], [0.0, 0.0]), (0, 10), tol=1e-7)
    assert distance(final(solution)[0], np.cos(10)) < 1e-7
    assert solution.stats["steps"] < 100


@pytest.mark.slow
@pytest.mark.optimised
def test_an_eccentric_orbit_needs_under_a_tenth_of_the_fixed_steps():
    problem = hb.problems.get("kepler", eccentricity=0.99)
    span = 0, 5 * np.pi
    adaptive = problem.solve(t_span=span, tol=1e-9)
    fixed = problem.solve(t_span=span, h=span[1] / (10 * adaptive.stats["steps"]), throw=False)
    assert problem.error(adaptive)[-1] < 1e-9
    # At the pericentre the terms of H are 200 times their sum.
    assert drift(adaptive) < 2e-13
    assert not problem.error(fixed)[-1] < problem.error(adaptive)[-1]


@pytest.mark.slow
def test_a_step_that_does_not_converge_is_retried_and_its_gradient_is_sound():
    # The slow motion suggests a first step that is too long for the fast mode's iteration.
    y0 = 1 + 1e-3 * np.cos(7 * RING.x), 0

    def run(strength):
        method = hb.HBVM(12, 6, hb.FixedPoint(max_iterations=8))
        return ripple((0, 3), y0, strength=strength, tol=1e-8, method=method, max_steps=500)

    def truth(strength):
        return final(ripple((0, 3), y0, strength=strength, h=0.02))[0][0]

    assert run(1.0).stats["rejected"] > 0
    assert final(run(1.0))[0][0] == pytest.approx(truth(1.0), abs=1e-8)
    assert jax.grad(lambda a: run(a).ys[0][-1, 0])(1.0) == pytest.approx(slope(truth, 1.0), 1e-7)


@pytest.mark.parametrize("size", [0.0, 1e-12])
def test_tiny_states_keep_their_relative_accuracy_going_backwards(size):
    solution = ripple((0, -20), (size, 0), tol=1e-9)
    # Each step may add an error of tol.
    assert distance(final(solution)[0], size * np.cos(20)) <= 1e-8 * size
    assert solution.stats["steps"] < 100


def test_explicit_methods_take_tol_too():
    problem = hb.problems.get("kepler")
    solution = problem.solve(t_span=(0, 7), tol=1e-10, method=hb.BlanesMoan())
    # Each step may use a quarter of tol, and the estimate of an explicit method has no margin.
    assert problem.error(solution)[-1] < 1e-8


def test_h_max_bounds_the_steps_in_both_directions():
    for end in 3, -3:
        assert 30 <= ripple((0, end), tol=1e-3, h_max=0.1).stats["steps"] <= 32


@pytest.mark.parametrize("h_max", [None, 0.5])
def test_free_flight_meets_a_narrow_barrier(h_max):
    barrier = hb.MechanicalSystem(lambda q: 2 * jnp.exp(-25 * q**2))
    for start in np.linspace(-80, -20, 13):
        solution = hb.solve(barrier, (start, 1.0), (0, 100), tol=1e-10, h_max=h_max)
        assert final(solution)[1] == pytest.approx(-1, abs=1e-13)


@pytest.mark.slow
def test_h_max_finds_a_short_pulse():
    def kicked(q, t):
        return q**2 / 2 - q * jnp.exp(-(((t - 50) / 0.1) ** 2))

    exact = 0.1 * np.sqrt(np.pi) * np.exp(-0.0025) * np.sin(50)
    for system in hb.MechanicalSystem(kicked), hb.SemilinearWave(RING, kicked):
        solution = hb.solve(system, (0.0, 0.0), (0, 100), tol=1e-10, h_max=0.5)
        assert distance(final(solution)[0], exact) < 1e-10
        assert drift(solution) < 1e-14
        assert solution.stats["steps"] < 250

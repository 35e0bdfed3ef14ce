"""A poor result warns and names its remedy, and its resolved twin is silent."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hbvm_jax as hb
from tests.helpers import RING, distance, final, ripple

pytestmark = pytest.mark.filterwarnings("error")

BOX = -20, 20
SPRING = hb.MechanicalSystem(lambda q: q**2 / 2)


def warned(remedy, solve, *arguments, **options):
    with pytest.warns(hb.AccuracyWarning, match=remedy) as caught:
        result = solve(*arguments, **options)
    assert [warning.filename for warning in caught] == [__file__]
    return result


def quietly(solve, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=hb.AccuracyWarning):
        return solve(*arguments, **options)


def test_a_grid_that_is_coarse_only_for_a_while():
    def run(points):
        """The pulse is narrowest at t = π/8, and is back at π/4."""
        system = hb.Schrodinger(hb.FourierGalerkin((-16, 16), points), lambda rho: -(rho**2))
        return hb.solve(system, lambda x: 2 / jnp.cosh(x), (0, np.pi / 4), h=np.pi / 120)

    coarse = warned("grid is too coarse.*more points", run, 128)
    spectrum = np.abs(np.fft.fft(coarse.ys[0]))
    assert spectrum[56:73].sum() / spectrum.sum() < 1e-6 < 1e-3 < coarse.error_estimate["space"]


@pytest.mark.slow
def test_a_third_order_soliton():
    def run(points, method=None):
        system = hb.Schrodinger(hb.FourierGalerkin(BOX, points), lambda rho: -(rho**2))
        return hb.solve(system, lambda x: 3 / jnp.cosh(x), (0, 1), tol=1e-8, method=method)

    assert warned("more points", run, 128).error_estimate["space"] > 0.1
    assert sum(run(2048, hb.ExponentialHBVM(12, 8)).error_estimate.values()) < 1e-8


def test_a_step_that_misses_a_wave_and_harmonics_that_miss_the_grid():
    space = hb.FourierGalerkin(BOX, 128)

    def run(h, quartic=0.0):
        system = hb.SemilinearWave(space, lambda u: u**2 / 2 + quartic * u**4)
        return hb.solve(system, (lambda x: jnp.cos(2 * np.pi * x), 0), (0, 100), h=h)

    exact = np.cos(2 * np.pi * space.x) * np.cos(100 * np.hypot(1, 2 * np.pi))
    poor, good = warned("shorter steps, with a smaller h", run, 5.0), run(0.1)
    assert poor.error_estimate["time"] > distance(final(poor)[0], exact) > 0.5
    assert distance(final(good)[0], exact) < 1e-12
    assert sum(good.error_estimate.values()) < 1e-10
    # The third harmonic, mode 120, is taken for mode 8, and leaves the tail empty.
    warned("more points", run, 0.1, quartic=1.0)


def test_an_energy_error_far_above_round_off():
    system = hb.SemilinearWave(hb.FourierGalerkin(BOX, 512), lambda u: 1 - jnp.cos(u))
    y0 = 0, lambda x: 12 / jnp.cosh(x)
    poor = warned("energy error.*larger k", hb.solve, system, y0, (0, 5), h=1.0)
    assert poor.error_estimate["time"] > 1e-4
    assert hb.solve(system, y0, (0, 5), h=0.1).error_estimate["time"] < 1e-10


def test_the_rounding_of_an_energy_is_no_cause_for_a_warning():
    def pendulum(q, offset):
        system = hb.MechanicalSystem(lambda q: offset - jnp.cos(q))
        return hb.solve(system, (q, 0.0), (0, 10), h=0.25)

    # The first energy has only four correct digits, the second cancels, and the third is zero.
    for q, offset in (1e-6, 1.0), (np.pi / 2, 0.0), (0.0, 1.0):
        assert pendulum(q, offset).error_estimate["time"] < 1e-14


@pytest.mark.parametrize(
    ("system", "method", "h"),
    [
        (SPRING, hb.HBVM(2, 1), 0.02),
        (SPRING, hb.HBVM(12, 6), 3.0),
        (SPRING, hb.StormerVerlet(), 0.02),
        (hb.HamiltonianSystem(lambda q, p: (q**2 + p**2) / 2), hb.HBVM(2, 2), 0.2),
    ],
    ids=str,
)
def test_an_error_that_builds_up(system, method, h):
    for end in 30, 3000:
        ts = np.linspace(end - 3, end, 4)
        run = quietly(hb.solve, system, (1.0, 0.0), (0, end), h=h, method=method, t_eval=ts)
        error = distance(run.ys[0], np.cos(ts))
        assert error / 2 < run.error_estimate["time"] < 50 * error
        assert run.error_estimate["space"] == 0


@pytest.mark.parametrize(
    ("name", "grid", "settings", "cause"),
    [
        ("schrodinger-soliton", {}, {"h": 0.05, "method": hb.SplitStep(2)}, "time"),
        ("kdv-soliton", {}, {"h": 0.2, "method": hb.ExponentialHBVM(6, 4)}, "time"),
        ("klein-gordon", {"order": 4}, {}, "space"),
        ("phi4-kink", {"points": 63}, {}, "space"),
    ],
    ids=str,
)
def test_estimates_against_exact_solutions(name, grid, settings, cause):
    problem = hb.problems.get(name, **grid)
    remedy = {"time": "shorter steps", "space": "more points"}[cause]
    solution = warned(remedy, problem.solve, **settings)
    error = problem.error(solution)[-1] / np.abs(jax.tree.leaves(solution.ys)[0]).max()
    assert error / 10 < solution.error_estimate[cause] < 30 * error


@pytest.mark.slow
def test_the_estimate_ignores_saved_times_and_goes_on_in_a_continued_run():
    whole, half = (quietly(ripple, (0, end), h=0.5) for end in (4, 2))
    saved = quietly(ripple, (0, 4), h=0.5, t_eval=[1.2, 4])
    for other in saved, quietly(ripple, (2, 4), half, h=0.5):
        assert distance(other.error_estimate, whole.error_estimate) == 0
    assert half.error_estimate["time"] < whole.error_estimate["time"]


def swing(h):
    return hb.solve(SPRING, (1.0, 0.0), (0, 30), h=h, method=hb.HBVM(2, 1), max_steps=10**4)


def test_transformations_give_arrays_and_no_warning():
    batch = jax.jit(jax.vmap(swing))(jnp.array([0.5, 0.25]))
    for h, estimate in zip((0.5, 0.25), batch.error_estimate["time"], strict=True):
        assert estimate == pytest.approx(quietly(swing, h).error_estimate["time"].item(), rel=1e-12)


@pytest.mark.optimised
@pytest.mark.parametrize(
    "function",
    [
        pytest.param(lambda h: swing(h), id="returned"),
        pytest.param(jax.jit(lambda h: swing(h).ys[0][-1] + swing(h / 2).ys[0][-1]), id="twice"),
        pytest.param(lambda h: jax.lax.map(lambda h: swing(h).ts, h * jnp.ones(2)), id="scan"),
        pytest.param(
            lambda h: jax.lax.cond(
                h > 0,
                lambda: jax.lax.while_loop(lambda t: t < 1, lambda _: swing(h).ts[-1], 0.0),
                lambda: 0.0,
            ),
            id="cond and while",
        ),
        pytest.param(jax.grad(jax.jit(lambda h: swing(h).ys[0][-1])), marks=pytest.mark.slow),
    ],
)
def test_a_sweep_warns_once_with_the_number_of_members(function, tmp_path):
    axes = {"h": [0.5, 0.45, -1.0]}
    # A resumed sweep warns as well.
    for _ in range(2):
        with warnings.catch_warnings(record=True, action="always") as caught:
            result = hb.sweep(lambda h: function(h), axes, batch_size=1, store=tmp_path)
        (warning,) = (w for w in caught if w.category is hb.AccuracyWarning)
        assert str(warning.message).startswith("2 of 3 members")
    alone = quietly(swing, 0.5).error_estimate["time"].item()
    assert result.error_estimate["time"][0] == pytest.approx(alone, rel=1e-12)
    assert np.isnan(result.error_estimate["time"][2])


def test_a_field_at_rest_has_no_error():
    solution = hb.solve(hb.SemilinearWave(RING, jnp.square), (0, 0), (0, 1), h=0.1)
    assert sum(solution.error_estimate.values()) < 1e-15

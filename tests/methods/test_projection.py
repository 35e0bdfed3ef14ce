"""Projected splitting: its order, its invariants, and where projections are known to fail."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import hbvm_jax as hb
from hbvm_jax.methods.splitting import force_gradient
from hbvm_jax.methods.splitting.substeps import MOST_SUBSTEPS
from tests.helpers import RING, RIPPLE, distance, drift, final, rates

PROJECTED = hb.SplitStep(6, project=True)
SQUARE = hb.FourierGalerkin([(-6, 6)] * 2, 24)
WIDE = hb.FourierGalerkin((0, 4 * np.pi), 48)
LINE = hb.FourierGalerkin((-32, 32), 512)
DRIVEN = hb.FiniteDifference((0, 6), 9, left=hb.Dirichlet(jnp.cos), right=hb.Neumann(lambda t: t))
FIXED = hb.FiniteDifference((0, 6), 9, left=hb.Dirichlet(0), right=hb.Neumann(0))
POLYNOMIALS = hb.LegendreGalerkin((0, 12), 12, left=hb.Dirichlet(jnp.sin), right=hb.Neumann(0))
PAIR = {"a": lambda x: 1 + 0.3j * jnp.sin(x / 2), "b": lambda x: jnp.cos(x / 2) / 2}
CASES = {
    "driven wave": (hb.SemilinearWave(RING, lambda u, x, t: -jnp.cos(u + t + jnp.sin(x))), RIPPLE),
    "real and complex wave": (
        hb.SemilinearWave(
            RING,
            lambda u: u["a"] ** 2 * jnp.abs(u["b"]) ** 2,
            dispersion={"a": lambda k: k**2 + 1, "b": lambda k: k**2 / 4},
        ),
        ({"a": jnp.sin, "b": lambda x: 1 + 0.5j * jnp.cos(x)}, 0),
    ),
    "nonlocal wave": (hb.SemilinearWave(RING, lambda u: (u - jnp.mean(u**2)) ** 2), RIPPLE),
    "wave in few modes": (
        hb.SemilinearWave(hb.FourierGalerkin((0, 2 * np.pi), 16, 3), lambda u: u**4),
        RIPPLE,
    ),
    "wave between fixed boundaries": (hb.SemilinearWave(FIXED, lambda u: u**4), RIPPLE),
    "wave with boundary values": (hb.SemilinearWave(DRIVEN, lambda u: u**4 / 4), RIPPLE),
    "wave in polynomials": (hb.SemilinearWave(POLYNOMIALS, lambda u: u**4 / 4), (0, 0)),
    "two driven gases": (
        hb.Schrodinger(
            WIDE, lambda rho, x, t: (rho["a"] + rho["b"]) ** 2 / 2 + jnp.cos(x / 2 - t) * rho["a"]
        ),
        PAIR,
    ),
    "gases with odd dispersion": (
        hb.Schrodinger(
            WIDE,
            lambda rho: rho["a"] * rho["b"],
            dispersion={"a": lambda k: k**2 + k, "b": lambda k: k**2 / 2},
        ),
        PAIR,
    ),
    "gas with boundary values": (hb.Schrodinger(DRIVEN, lambda rho: rho**2 / 2), jnp.cos),
}


def bump(x, y):
    return jnp.exp(-((x - 0.4) ** 2 + y**2) / 4)


def sine_gordon(u0, end, v0=0, **options):
    wave = hb.SemilinearWave(SQUARE, lambda u: 1 - jnp.cos(u))
    return hb.solve(wave, (u0, v0), (0, end), t_eval=np.linspace(0, end, 5), **options)


def relative_drift(solution):
    return drift(solution) / np.abs(solution.energy).max()


def test_the_kicks_are_a_quadrature_of_order_eight():
    times, weights = np.array(force_gradient.TIMES), np.array(force_gradient.KICKS)
    errors = [abs(weights @ times**n - 1 / (n + 1)) for n in range(9)]
    assert max(errors[:8]) < 2e-15
    assert errors[8] > 1e-6


@pytest.mark.parametrize(
    ("case", "order"),
    [
        pytest.param(case, order, marks=[pytest.mark.slow] * ((case, order) != ("driven wave", 6)))
        for case, order in [("driven wave", 2), ("two driven gases", 4), *((x, 6) for x in CASES)]
    ],
)
def test_the_order_and_the_energy(case, order):
    system, y0 = CASES[case]
    truth = hb.solve(system, y0, (0, 1), h=0.02)
    method, ts = hb.SplitStep(order, project=True), [0, 0.37, 1]
    runs = [hb.solve(system, y0, (0, 1), h=h, method=method, t_eval=ts) for h in (1 / 8, 1 / 16)]
    errors = [distance(final(run), final(truth)) for run in runs]
    assert rates(errors) == pytest.approx(order, abs=0.5)
    assert max(map(relative_drift, runs)) < 2e-14
    assert abs(runs[1].work[-1] - truth.work[-1]) < 30 * errors[1] + 1e-13


@pytest.mark.slow
@pytest.mark.parametrize("case", ["driven wave", "wave in polynomials", "two driven gases"])
def test_adaptive_steps_meet_tol_and_know_their_error(case):
    system, y0 = CASES[case]
    truth = hb.solve(system, y0, (0, 4), h=0.01)
    for tol in 1e-5, 1e-8:
        run = hb.solve(system, y0, (0, 4), tol=tol, method=PROJECTED)
        ours, true = (jax.tree.leaves(final(x))[0] for x in (run, truth))
        error = distance(ours, true) / abs(true).max()
        assert error < 3 * tol
        assert error / 30 < run.error_estimate["time"] < 100 * error
        assert relative_drift(run) < 2e-14


@pytest.mark.slow
@pytest.mark.optimised
def test_each_mass_is_conserved():
    system, psi0 = CASES["two driven gases"]
    run = hb.solve(system, psi0, (0, 3), tol=1e-4, t_eval=np.linspace(0, 3, 8))
    assert run.method == repr(PROJECTED)
    for masses in system.mass(run.ys).values():
        assert np.ptp(masses) < 4e-15 * masses[0]


@pytest.mark.slow
@pytest.mark.optimised
def test_a_start_at_rest_follows_the_pendulum():
    """Every point stops at once, twice a period, where no momentum is left to scale."""
    m = np.sin(1.0) ** 2
    run = sine_gordon(2.0, 8 * scipy.special.ellipk(m))
    assert run.method == repr(PROJECTED)
    exact = 2.0 * np.array([1, -1, 1, -1, 1])
    assert distance(run.ys[0], exact[:, None, None]) < 2e-9
    assert relative_drift(run) < 1e-14


@pytest.mark.optimised
@pytest.mark.parametrize("vacuum", [0.0, 2 * np.pi])
def test_a_vacuum_stays(vacuum):
    run = sine_gordon(vacuum, 50)
    assert distance(run.ys, (vacuum, 0)) < 1e-14
    assert drift(run) < 1e-25
    assert run.stats["steps"] < 100


@pytest.mark.optimised
@pytest.mark.parametrize("size", [1e-3, 1e-5, 1e-7, 1e-10])
@pytest.mark.parametrize("h_max", [None, 0.7, 0.31])
def test_a_small_wave_does_not_follow_the_round_off_of_its_energy(size, h_max):
    """1 − cos u is off by 1e-16 however small u is. The cubic force is below the bound."""
    x, y = SQUARE.grid
    k = np.pi / 6
    u0, frequency = size * np.cos(k * x) * np.cos(k * y), np.sqrt(1 + 2 * k**2)
    run = sine_gordon(u0, 10, h_max=h_max)
    exact = u0[None] * np.cos(frequency * np.asarray(run.ts))[:, None, None]
    assert distance(run.ys[0], exact) < size * (1e-9 + size**2)
    assert run.stats["steps"] + run.stats["rejected"] < 30 + 10 / (h_max or np.inf)


@pytest.mark.slow
def test_a_start_beside_zero_does_not_loosen_the_energy_of_a_large_wave():
    wave = hb.SemilinearWave(SQUARE, lambda u: 1 - jnp.cos(u))
    shape = bump(*SQUARE.grid)
    assert relative_drift(hb.solve(wave, (1e-5 * shape, shape), (0, 10), tol=1e-6)) < 1e-14


@pytest.mark.parametrize("settings", [{}, {"tol": 1e-4}, {"h": 0.1}])
@pytest.mark.parametrize("speed", [0, 2 * np.pi / 8])
def test_a_soliton(speed, settings):
    """At rest the gradients of H and of the mass are parallel."""
    gas, x = hb.Schrodinger(LINE, lambda rho: -(rho**2)), LINE.x

    def exact(t):
        return np.exp(1j * (speed * x + (1 - speed**2) * t)) / np.cosh(x - 2 * speed * t)

    run = hb.solve(gas, exact(0), (0, 3), t_eval=[0, 1.234, 3], method=PROJECTED, **settings)
    assert distance(run.ys[-1], exact(3)) < (1e-4 if settings else 1e-9)
    assert relative_drift(run) < 1e-13
    assert np.ptp(gas.mass(run.ys)) < 1e-14


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, {"tol": 1e-12}, {"h": 0.05}])
def test_a_ground_state_only_turns(settings):
    gas = hb.Schrodinger(SQUARE, lambda rho, x, y: (x**2 + 2 * y**2) * rho / 4 + 5 * rho**2)
    rest = hb.ground_state(gas, guess=bump, mass=1.0)
    run = hb.solve(gas, rest, (0, 20), method=PROJECTED, **settings)
    exact = rest.state * np.exp(-20j * rest.chemical_potential)
    assert distance(run.ys[-1], exact) < (1e-6 if "h" in settings else 1e-9)
    assert relative_drift(run) < 1e-14
    assert run.stats["rejected"] < 5


@pytest.mark.optimised
@pytest.mark.slow
@pytest.mark.parametrize("points", [(4000,), (101, 60)], ids=str)
def test_round_off_does_not_stall_the_tightest_tolerance(points):
    gas = hb.Schrodinger(hb.FourierGalerkin([(0, 7)] * len(points), points), lambda rho: rho**2 / 2)
    run = hb.solve(gas, 1.1, (0, 5), tol=1e-15, max_steps=100)
    assert distance(run.ys[-1], 1.1 * np.exp(-5j * 1.1**2)) < 1e-12


@pytest.mark.optimised
def test_the_steps_follow_the_order_down_to_round_off():
    u0 = np.random.default_rng(0).normal(size=SQUARE.shape) / 1000 + 3 * bump(*SQUARE.grid)
    loose, tight = (sine_gordon(u0, 40, tol=tol).stats for tol in (1e-10, 1e-13))
    assert tight["steps"] + tight["rejected"] < 2 * 1000 ** (1 / 7) * loose["steps"]


@pytest.mark.slow
def test_a_slow_ramp_from_a_ground_state():
    """The state stays where the gradients are nearly parallel, and the work has an error."""

    def potential(rho, x, y, t):
        return (1 + jnp.sin(t / 20) ** 4) * (x**2 + y**2) * rho / 4 + 5 * rho**2

    gas = hb.Schrodinger(SQUARE, potential)
    rest = hb.ground_state(gas, guess=bump, mass=1.0)
    run, truth = (hb.solve(gas, rest, (0, 20), **x) for x in ({}, {"h": 0.05}))
    assert distance(run.ys, truth.ys) < 1e-9
    assert abs(run.work[-1] / truth.work[-1] - 1) < 1e-9
    assert relative_drift(run) < 1e-14


@pytest.mark.slow
def test_a_fine_grid_costs_no_more_steps():
    def run(points):
        wave = hb.SemilinearWave(hb.FourierGalerkin((-20, 20), points), lambda u: 1 - jnp.cos(u))
        return hb.solve(wave, (0, lambda x: 2 / jnp.cosh(x)), (0, 200), method=PROJECTED)

    coarse, fine = run(512), run(8192)
    substep, fastest = 200 / (MOST_SUBSTEPS * fine.stats["steps"]), np.pi * 8192 / 40
    assert substep * fastest > 10 * np.pi
    assert fine.stats["steps"] < 1.2 * coarse.stats["steps"]
    assert distance(fine.ys[0][:, ::16], coarse.ys[0]) < 1e-7
    assert relative_drift(fine) < 1e-14


@pytest.mark.slow
def test_rough_data():
    u0, v0 = np.random.default_rng(0).normal(size=(2, *SQUARE.shape))
    run, truth = sine_gordon(u0, 4, v0), sine_gordon(u0, 4, v0, h=0.05)
    assert distance(run.ys, truth.ys) < 1e-8
    assert relative_drift(run) < 1e-14


def shell_energies(space, solution):
    """Sum the energy of the linear waves in octaves of |k|, and average it over the saved times."""
    lines = (2 * np.pi * np.fft.fftfreq(*x) for x in zip(space.shape, space.spacing, strict=True))
    k = np.hypot(*np.ix_(*lines))
    u, v = (np.mean(abs(np.fft.fft2(x[1:])) ** 2, axis=0) for x in solution.ys)
    energies = v + (1 + k**2) * u
    return np.histogram(k, k.max() * np.array([0, 1 / 8, 1 / 4, 1 / 2, 1]), weights=energies)[0]


@pytest.mark.optimised
@pytest.mark.slow
def test_the_energy_does_not_drift_over_a_long_run():
    run = sine_gordon(bump(*SQUARE.grid), 2000)
    assert run.method == repr(PROJECTED)
    assert run.stats["steps"] > 500
    assert relative_drift(run) < 1e-13


@pytest.mark.slow
def test_no_energy_creeps_into_the_fast_modes_of_a_breather():
    """A standing wave takes 10⁵ steps, with hω up to 1.3π."""
    space = hb.FourierGalerkin([(0, 2 * np.pi)] * 2, 24)
    wave = hb.SemilinearWave(space, lambda u: 1 - jnp.cos(u))
    y0, span = (lambda x, y: 0.3 * jnp.cos(x) * jnp.cos(y), 0), (0, 25_000)
    ts = np.linspace(*span, 200)
    truth = shell_energies(space, hb.solve(wave, y0, (0, 1000), t_eval=ts / 25, h=0.5))
    for settings in {"h": 0.25}, {"tol": 1e-9}:
        run = hb.solve(wave, y0, span, t_eval=ts, method=PROJECTED, **settings)
        found = shell_energies(space, run)
        np.testing.assert_allclose(found[:2], truth[:2], rtol=0.05)
        assert found[-1] < 1e-20 * found[0]
        assert relative_drift(run) < 1e-12


@pytest.mark.slow
def test_a_thermal_field_shares_its_kinetic_energy_equally_among_the_modes():
    space = hb.FourierGalerkin([(0, 12)] * 2, 16)
    # An even potential nearly conserves the wave action, and mixes too slowly for an average. The
    # tilt lets three waves interact, and the long modes' share then scatters by only 1%.
    wave = hb.SemilinearWave(space, lambda u: u**4 / 4 - 16 * u)
    y0 = 0, 8 * np.random.default_rng(0).normal(size=space.shape)
    run = hb.solve(wave, y0, (0, 4000), t_eval=np.linspace(400, 4000, 2000), tol=1e-8)
    assert MOST_SUBSTEPS * run.stats["steps"] >= 100_000
    kinetic = np.mean(abs(np.fft.fft2(run.ys[1])) ** 2, axis=0)
    k = np.hypot(*np.ix_(*map(np.fft.fftfreq, space.shape)))
    np.testing.assert_allclose(kinetic[k < k.max() / 2].mean(), kinetic.mean(), rtol=0.05)
    assert relative_drift(run) < 1e-13


def test_a_bad_step_is_not_hidden():
    with pytest.warns(hb.AccuracyWarning, match="The steps leave"):
        run = sine_gordon(lambda x, y: 4 * bump(x, y), 12, h=2.0, method=PROJECTED)
    assert relative_drift(run) < 1e-14


def test_a_resonance_between_the_samples_of_the_error_is_not_hidden():
    """The first step is accurate, and the run ends before the error is sampled again."""
    space = hb.FourierGalerkin((0, 2 * np.pi), 64)
    gas = hb.Schrodinger(space, lambda rho, t: jnp.where(t < 1, 0.0, rho**2))
    options = {"h": 0.2, "jumps": [1], "method": hb.SplitStep(2, project=True), "throw": False}
    with warnings.catch_warnings(action="ignore"):
        run = hb.solve(gas, lambda x: 1 + jnp.cos(x) / 10, (0, 24), **options)
    assert relative_drift(run) < 1e-13
    assert run.error_estimate["time"] > 1e-3


@pytest.mark.slow
def test_the_defect_finds_a_pulse_between_the_checks():
    def run(**options):
        wave = hb.SemilinearWave(
            SQUARE, lambda u, t: u**4 / 4 + 20 * jnp.exp(-(((t - 3.3) / 0.06) ** 2)) * u**2
        )
        return hb.solve(wave, (bump, 0), (0, 6), **options)

    assert distance(run().ys, run(h=0.01).ys) < 1e-8


@pytest.mark.slow
def test_a_jump_in_the_energy_shows_unless_it_is_listed():
    wave = hb.SemilinearWave(SQUARE, lambda u, t: jnp.where(t < 1.1, 1.0, 3.0) * u**4)
    found, listed = (hb.solve(wave, (bump, 0), (0, 2), jumps=x) for x in (None, [1.1]))
    truth = hb.solve(wave, (bump, 0), (0, 2), jumps=[1.1], h=0.05)
    assert max(distance(run.ys, truth.ys) for run in (found, listed)) < 1e-8
    np.testing.assert_allclose([listed.work[-1], found.energy_error[-1]], truth.work[-1], 1e-8)
    assert relative_drift(listed) < 1e-14


def test_a_blow_up_is_named():
    """The solution of u″ = 4u³ that starts at rest from u = 1 blows up at t = K(1/2)/2."""
    with pytest.raises(hb.SolveError, match="blows up") as caught:
        hb.solve(hb.SemilinearWave(SQUARE, lambda u: -(u**4)), (1, 0), (0, 2))
    assert abs(caught.value.solution.status.time - scipy.special.ellipk(0.5) / 2) < 1e-8


def test_project_is_a_flag():
    assert repr(PROJECTED) == "SplitStep(order=6, project=True)"
    assert repr(hb.SplitStep()) == "SplitStep(order=6)"
    with pytest.raises(TypeError, match="True or False"):
        hb.SplitStep(6, "yes")

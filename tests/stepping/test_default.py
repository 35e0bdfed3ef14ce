"""Which method a solve gets, and that all of `solve` works where that is splitting."""

import json
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hbvm_jax as hb
from tests.helpers import (
    FIXTURES,
    RING,
    assert_same_result,
    distance,
    drift,
    finish,
    slope,
    start_python,
)

SPLITTING, HBVM = "SplitStep(order=6, project=True)", "ExponentialHBVM(12, 8)"
SQUARE = hb.FourierGalerkin([(0, 2 * np.pi)] * 2, 8)
TRAP = hb.FourierGalerkin([(-8, 8)] * 2, 32)
DRIVEN = hb.FiniteDifference((0, 1), 8, left=hb.Dirichlet(jnp.sin), right=hb.Dirichlet(0))


def pattern(x, y):
    return jnp.cos(x) + jnp.sin(x + y) / 2


def wave(a=1.0, span=(0, 3), y0=(pattern, 0), **options):
    """The fixtures hold runs of this problem."""
    return hb.solve(hb.SemilinearWave(SQUARE, lambda u: a * u**4 / 4), y0, span, **options)


def gas(a=1.0, span=(0, 1), **options):
    system = hb.Schrodinger(RING, lambda rho, x, t: a * rho**2 + t * jnp.cos(x) * rho)
    return hb.solve(system, lambda x: a + jnp.sin(x) / 3, span, **options)


@pytest.mark.parametrize(
    ("system", "expected"),
    [
        (hb.SemilinearWave(SQUARE, jnp.cos), SPLITTING),
        (hb.Schrodinger(RING, jnp.square), SPLITTING),
        (hb.Schrodinger(TRAP, lambda rho, x, y: (x**2 + y**2) * rho + rho**2), SPLITTING),
        (hb.Schrodinger(TRAP, lambda rho, x, y: (x**2 + y**2) * rho), HBVM),
        (hb.SemilinearWave(TRAP, lambda u, x, y: (x**2 + y**2) * u**2), HBVM),
        (hb.SemilinearWave(RING, jnp.cos), HBVM),
        (hb.SemilinearWave(SQUARE, jnp.cos, damping=0.1), HBVM),
        (hb.SemilinearWave(hb.Product(DRIVEN, RING), jnp.cos), HBVM),
        (hb.Schrodinger(hb.FourierGalerkin((0, 1), 16, 5), jnp.square), HBVM),
        (hb.Schrodinger(hb.LegendreGalerkin((0, 1), 8), jnp.square), HBVM),
        (hb.KdV(RING, lambda u: u**3), "ExponentialHBVM(15, 10)"),
    ],
)
def test_the_choice(system, expected):
    y0 = (0.5, 0.0) if system.separable else 0.5
    assert jax.eval_shape(lambda: hb.solve(system, y0, (0, 1))).method == expected


def test_a_given_step_keeps_hbvm():
    assert jax.eval_shape(lambda: wave(h=0.1)).method == "HBVM(12, 6)"


@pytest.mark.slow
def test_saved_times_and_observers_leave_the_trajectory_alone():
    ts = np.linspace(0, 3, 23)
    film, other = wave(t_eval=ts), wave(t_eval=ts**2 / 3)
    assert film.method == SPLITTING
    np.testing.assert_array_equal(film.ys[0][-1], other.ys[0][-1])
    assert distance(film.ys, wave(t_eval=ts, h=0.05).ys) < 1e-9
    assert drift(film) < 1e-14 * film.energy[0]
    peaks = wave(t_eval=ts, observe=lambda t, y: y[0].max())
    assert distance(peaks.ys, film.ys[0].max(axis=(1, 2))) < 1e-12


@pytest.mark.slow
def test_a_run_goes_on_from_a_file_and_backwards(tmp_path):
    wave(span=(0, 1.3)).to_xarray().to_netcdf(tmp_path / "half.nc")
    rest, whole = wave(span=(1.3, 3), y0=hb.load(tmp_path / "half.nc")), wave()
    np.testing.assert_array_equal(rest.ys[0][-1], whole.ys[0][-1])
    back = wave(span=(3, 0), y0=whole)
    assert distance(back.ys[0][-1], whole.ys[0][0]) < 1e-9


@pytest.mark.slow
def test_a_limit_that_served_hbvm_still_serves():
    for run in wave, gas:
        stats = run(method=hb.ExponentialHBVM(12, 8), span=(0, 3)).stats
        assert run(max_steps=int(stats["steps"] + stats["rejected"]), span=(0, 3)).ok


@pytest.mark.slow
def test_a_batch_and_a_sweep_equal_a_loop():
    strengths = jnp.array([0.1, 4.0])
    loop = np.stack([wave(a).ys[0] for a in strengths])
    assert distance(jax.vmap(lambda a: wave(a).ys[0])(strengths), loop) < 1e-12
    assert distance(hb.sweep(wave, {"a": strengths}).values.ys[0], loop) < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("run", [wave, gas])
def test_derivatives_in_both_modes(run):
    def loss(a, **options):
        solution = run(a, span=(0, a), **options)
        return jnp.sum(jax.tree.leaves(solution.ys)[0][-1].real ** 3) + solution.work[-1]

    expected = slope(lambda a: loss(a, h=0.02), 1.1, 1e-4)
    assert jax.jacfwd(loss)(1.1) == pytest.approx(expected, rel=1e-7)
    assert jax.grad(loss)(1.1) == pytest.approx(expected, rel=1e-7)


@pytest.mark.slow
def test_second_derivatives():
    def loss(a, **options):
        return jnp.sum(wave(a, (0, 1), (lambda x, y: a * pattern(x, y), 0), **options).ys[0] ** 2)

    expected = slope(jax.jacfwd(lambda a: loss(a, h=0.05)), 1.1)
    assert jax.hessian(loss)(1.1, max_steps=16) == pytest.approx(expected, rel=1e-7)


@pytest.mark.slow
def test_the_derivative_with_a_given_step_is_that_of_the_projected_steps():
    def loss(a):
        return gas(a, h=0.1, method=hb.SplitStep(2, project=True)).ys[-1, 1].real

    assert jax.grad(loss)(1.0) == pytest.approx(slope(loss, 1.0, 1e-4), rel=1e-8)


@pytest.mark.slow
def test_derivatives_where_the_level_set_is_a_point():
    """The runs start from a vacuum, and from a uniform gas, which is a ground state."""
    x = SQUARE.grid[0]

    def about_vacuum(a):
        system = hb.SemilinearWave(SQUARE, lambda u: (u**2 - 1) ** 2 / 4)
        return hb.solve(system, (1 + a * jnp.cos(x), 0), (0, 5), max_steps=64).ys[0][-1, 0, 0]

    def about_gas(a):
        system = hb.Schrodinger(SQUARE, lambda rho: rho**2 / 2)
        psi = hb.solve(system, 1 + a * jnp.cos(x) + 0j, (0, 5), max_steps=64).ys[-1, 0, 0]
        return (psi * np.exp(5j)).real

    # Both have the frequency √3. For the gas, that follows from Bogoliubov's formula.
    for function in about_vacuum, about_gas:
        assert jax.grad(function)(0.0) == pytest.approx(np.cos(5 * np.sqrt(3)), abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("tol", [1e-9, 1e-4])
def test_no_event_is_missed_in_the_long_steps_of_a_linear_wave(tol):
    system = hb.SemilinearWave(SQUARE, lambda u: u**2 * 3 / 2)
    event = hb.Event(lambda t, y: y[0][0, 0])
    run = hb.solve(system, (lambda x, y: jnp.cos(x), 0), (0, 60), events=event, tol=tol)
    exact = np.arange(np.pi / 4, 60, np.pi / 2)
    assert run.events.count == len(exact)
    assert distance(run.events.ts[: len(exact)], exact) < 10 * tol


@pytest.mark.slow
def test_a_terminal_event_and_its_derivative():
    def stopped(a, **options):
        return wave(a, events=hb.Event(lambda t, y: y[0][0, 0] + 0.5, terminal=True), **options)

    run = stopped(1.0)
    assert abs(run.ys[0][-1, 0, 0] + 0.5) < 1e-14
    assert drift(run) < 1e-14 * run.energy[0]
    assert abs(run.ts[-1] - stopped(1.0, h=0.05).ts[-1]) < 1e-9
    expected = slope(lambda a: stopped(a, h=0.05).ts[-1], 1.0)
    found = jax.grad(lambda a: stopped(a, max_steps=16).ts[-1])(1.0)
    assert found == pytest.approx(expected, rel=1e-7)


@pytest.mark.slow
def test_a_surface_in_jumps():
    system = hb.SemilinearWave(SQUARE, lambda u: u**4 / 4 + jnp.abs(jnp.mean(u)) + 0 * u)
    y0, surface = (lambda x, y: 0.5 + pattern(x, y) / 4, 0), lambda t, y: jnp.mean(y[0])
    run, truth = (hb.solve(system, y0, (0, 4), jumps=surface, **x) for x in ({}, {"h": 0.05}))
    assert distance(run.ys, truth.ys) < 1e-8


@pytest.mark.slow
def test_further_invariants():
    def charge(state):
        return SQUARE.integrate(jnp.imag(jnp.conj(state[0]) * state[1]))

    def pairs(state):
        return jnp.sum(state[0].real * state[1].imag - state[0].imag * state[1].real)

    system = hb.SemilinearWave(SQUARE, lambda u: jnp.abs(u) ** 4 / 4)
    y0 = lambda x, y: pattern(x, y) + 0.5j, 0.3j
    run = hb.solve(system, y0, (0, 10), tol=1e-4, conserve=[charge, pairs])
    first, last = jax.vmap(charge)(run.ys)
    assert run.method == SPLITTING
    assert abs(last - first) < 1e-13
    assert drift(run) < 1e-14 * run.energy[0]


@pytest.mark.slow
def test_an_invariant_that_splitting_alone_loses():
    """Two like waves keep the difference of their energies, though H is their sum."""
    single = hb.SemilinearWave(SQUARE, lambda u: u**4 / 4)
    both = hb.SemilinearWave(SQUARE, lambda u: (u["a"] ** 4 + u["b"] ** 4) / 4)

    def first_energy(state):
        return single.energy((state[0]["a"], state[1]["a"]))

    changes = [
        np.ptp(jax.vmap(first_energy)(run.ys))
        for conserve in (None, [first_energy])
        for run in [
            hb.solve(both, ({"a": pattern, "b": 1.0}, 0), (0, 9), tol=1e-4, conserve=conserve)
        ]
    ]
    assert changes[0] > 1e-9
    assert changes[1] < 1e-12


@pytest.mark.slow
def test_float32():
    code = """
        from tests.stepping.test_default import SPLITTING, gas, wave
        for run in wave, gas:
            found, truth = run(span=(0, 5)), run(span=(0, 5), h=0.05)
            assert found.method == SPLITTING and found.energy.dtype == np.float32
            assert abs(jax.tree.leaves(found.ys)[0] - jax.tree.leaves(truth.ys)[0]).max() < 5e-4
            assert abs(found.energy_error).max() < 5e-6 * abs(found.energy).max()
    """
    finish(start_python(code, JAX_ENABLE_X64="0"))


def test_it_lowers_for_cuda():
    traced = jax.jit(jax.grad(lambda a: wave(a, max_steps=8, throw=False).ys[0].sum())).trace(1.0)
    assert "stablehlo.fft" in traced.lower(lowering_platforms=("cuda",)).as_text()


def test_a_stored_run_resumes_bit_for_bit(tmp_path, monkeypatch):
    monkeypatch.setattr("hbvm_jax.solving.slices._BYTES_IN_FIRST_SLICE", 0)
    assert not wave(store=tmp_path / "broken", max_steps=3, throw=False).ok
    assert json.loads((tmp_path / "broken/run/zarr.json").read_text())["attributes"]["checkpoint"]
    assert_same_result(wave(store=tmp_path / "broken"), wave(store=tmp_path / "whole"))


@pytest.mark.parametrize(("name", "method"), [("hbvm", HBVM), ("splitting", SPLITTING)])
def test_released_runs_keep_their_method(name, method, tmp_path):
    """Each fixture was made by the default of its release, and stopped before t = 3."""
    truth = wave(h=0.05).ys[0][-1]
    saved = hb.load(FIXTURES / f"solution-5-{name}.nc")
    continued = wave(span=(1, 3), y0=saved)
    stored = wave(store=shutil.copytree(FIXTURES / f"run-1-{name}", tmp_path / "run"))
    for run in continued, stored:
        assert run.method == method
        assert distance(run.ys[0][-1], truth) < 1e-9
    # The run went on from its checkpoint, and so counts its error from the first start.
    assert continued.stats["steps"] < stored.stats["steps"]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "method"), [("store-3-hbvm", HBVM), ("store-4", SPLITTING)])
def test_released_sweeps_keep_their_method(name, method, tmp_path):
    """Each fixture lacks its last member."""
    store = shutil.copytree(FIXTURES / name, tmp_path / name)
    for _ in range(2):
        result = hb.sweep(lambda a: wave(a), {"a": [0.5, 1.0, 2.0]}, store=store, batch_size=1)
        assert result.values.method == method
    assert distance(result.values.ys[0][2], wave(2.0, h=0.05).ys[0]) < 1e-9
    assert json.loads((store / "sweep.json").read_text())["format"] == 4
    assert len(list(store.glob("batch-*.npz"))) == 3

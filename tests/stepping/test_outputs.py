"""Output times that share the work of an adaptive step."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import hbvm_jax as hb
from hbvm_jax.solving import footprint
from tests.helpers import RING, distance, drift, final, ripple

PENDULUM = hb.MechanicalSystem(lambda q: -jnp.cos(q))


def swing(ts, end=20.0, **options):
    return hb.solve(PENDULUM, (0.0, 1.8), (0, end), t_eval=ts, **options)


def exact_swing(ts):
    sn, cn, *_ = scipy.special.ellipj(ts, 0.81)
    return 2 * np.arcsin(0.9 * sn), 1.8 * cn


def assert_no_output_steps(saved, plain):
    assert saved.stats == plain.stats
    assert distance(final(saved), final(plain)) == 0


@pytest.mark.parametrize("tol", [1e-7, 1e-10, 1e-13])
@pytest.mark.parametrize("end", [20.0, -20.0])
def test_a_pendulum_meets_tol_and_keeps_its_energy(tol, end):
    ts = np.linspace(0, end, 301)
    saved = swing(ts, end, tol=tol)
    assert distance(saved.ys, exact_swing(ts)) < 2 * tol
    assert drift(saved) < 3e-15
    q, p = saved.ys
    assert distance(p**2 / 2 - np.cos(q), 0.62) < 3e-15
    assert_no_output_steps(saved, swing([end], end, tol=tol))


def test_another_number_of_outputs_compiles_nothing(compilations):
    swing([1.0, 2.0])
    compilations.clear()
    # The last has more outputs than the loop holds at once, and many in each step.
    for count in 1, 7, 300, 3 * footprint._MOST_ROWS + 1:
        ts = np.linspace(0.5, 20, count)
        saved = swing(ts)
        assert distance(saved.ys, exact_swing(ts)) < 2e-9
        np.testing.assert_array_equal(saved.ts, ts)
    assert not compilations


def test_an_output_does_not_depend_on_the_others():
    ts = np.linspace(0, 20, 5001)
    many, few = swing(ts), swing(ts[::500])
    assert distance([x[::500] for x in many.ys], few.ys) == 0


@pytest.mark.slow
def test_the_fast_modes_of_rough_data_are_exact_within_a_step():
    space, ts = hb.FourierGalerkin((0, 2 * np.pi), 64), np.linspace(0, 30, 200)
    u = np.random.default_rng(0).normal(size=64)
    wave = hb.SemilinearWave(space, lambda u: u**2 / 2)
    saved, plain = (hb.solve(wave, (u, 0), (0, 30), t_eval=x) for x in (ts, [30]))
    phases = np.outer(ts, np.hypot(1, np.arange(33)))
    start = np.fft.rfft(saved.ys[0][0])
    assert distance(saved.ys[0], np.fft.irfft(start * np.cos(phases))) < 1e-11
    assert drift(saved) < 1e-14 * saved.energy[0]
    assert_no_output_steps(saved, plain)


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, hb.SplitStep(6, project=True)], ids=["HBVM", "splitting"])
def test_the_work_of_a_driven_wave_is_followed_within_a_step(method):
    wave = hb.SemilinearWave(RING, lambda u, x, t: u**4 / 4 - u * jnp.cos(x - 2 * t))
    ts, y0 = np.linspace(0, 4, 81), (jnp.sin, 0.0)
    saved, plain = (hb.solve(wave, y0, (0, 4), t_eval=x, method=method) for x in (ts, [4]))
    reference = hb.solve(wave, y0, (0, 4), t_eval=ts, h=0.05)
    assert distance((saved.ys, saved.work), (reference.ys, reference.work)) < 5e-9
    assert drift(saved) < 2e-14 * saved.energy.max()
    assert_no_output_steps(saved, plain)


def test_outputs_keep_the_total_momentum():
    chain = hb.MechanicalSystem(lambda q: jnp.sum(jnp.cosh(jnp.diff(q))), mass=[1.0, 2.0, 3.0])
    y0, ts = ([0.0, 1.5, 0.0], [1.0, 0.0, 2.0]), np.linspace(0, 10, 100)
    saved = hb.solve(chain, y0, (0, 10), t_eval=ts, tol=1e-4)
    assert distance(saved.ys[1].sum(axis=1), 3) < 2e-14
    assert drift(saved) < 2e-14


@pytest.mark.slow
def test_output_steps_take_over_where_the_interpolant_is_poor():
    # These steps are long beside the fast rotation, which the method takes out of the equation.
    gas = hb.Schrodinger(RING, lambda rho: 1000 * rho + rho**2)
    ts, method = np.linspace(0, 1, 30), hb.ExponentialHBVM(12, 8)

    def run(system, ts):
        return hb.solve(system, lambda x: 1 + jnp.sin(x) / 3, (0, 1), t_eval=ts, method=method)

    saved, plain, slow = run(gas, ts), run(gas, [1]), run(hb.Schrodinger(RING, jnp.square), ts)
    assert saved.stats["iterations"] > 2 * plain.stats["iterations"]
    assert distance(final(saved), final(plain)) == 0
    assert distance(saved.ys, slow.ys * np.exp(-1000j * ts)[:, None]) < 2e-9


@pytest.mark.slow
def test_derivatives_of_the_outputs_of_a_wave_by_its_strength_and_their_times():
    ts = jnp.linspace(0.1, 3, 40)

    def run(strength, ts, **options):
        return ripple((0, 3), strength=strength, t_eval=ts, method=None, **options).ys

    def loss(*arguments, **options):
        return jnp.sum(run(*arguments, **options)[0][:, 3] ** 2)

    by_strength, by_times = jax.grad(loss, (0, 1))(1.0, ts, tol=1e-10)
    assert by_strength == pytest.approx(float(jax.grad(loss)(1.0, ts, h=0.1)), rel=1e-9)
    u, v = run(1.0, ts, tol=1e-10)
    assert distance(by_times, 2 * u[:, 3] * v[:, 3]) < 1e-8

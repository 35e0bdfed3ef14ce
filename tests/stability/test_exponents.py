"""Lyapunov exponents and MEGNO."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hbvm_jax as hb
from tests.helpers import RING

CHAOTIC, REGULAR = ([0.0, -0.25], [0.42, 0.0]), ([0.0, 0.3], [0.42, 0.0])


def star(stiffness=1.0, coupling=1.0, mass=1.0):
    """Hénon and Heiles's potential. All calls share one compiled program."""

    def potential(q):
        x, y = q
        return mass * ((x**2 + stiffness * y**2) / 2 + coupling * (x**2 * y - y**3 / 3))

    return hb.MechanicalSystem(potential, mass)


def spectrum(system, y0, end):
    return hb.lyapunov(system, y0, (0, end), 4, np.linspace(0, end, 5))


def test_a_saddle_has_its_exact_exponents_although_its_tangents_would_overflow():
    result = spectrum(star(-9.0, 0.0), ([0.0, 0.0], [0.0, 0.0]), 400)
    assert np.asarray(result.exponents) == pytest.approx([3, 0, 0, -3], abs=5e-3)
    assert float(result.megno) == pytest.approx(3 * 400 / 2, rel=5e-3)


@pytest.mark.parametrize("y0", [CHAOTIC, REGULAR])
def test_the_exponents_are_in_pairs_at_every_time_and_megno_tells_chaos(y0):
    result = spectrum(star(), y0, 2000)
    assert np.abs(result.history + result.history[:, ::-1]).max() < 1e-9
    assert np.asarray(result.history[-1]) == pytest.approx(np.asarray(result.exponents), rel=1e-14)
    assert float(star().energy(result.state)) == pytest.approx(float(star().energy(y0)), abs=1e-13)
    if y0 is CHAOTIC:
        assert 0.015 < result.exponents[0] < 0.1
        assert result.megno > 8
    else:
        assert result.exponents[0] < 0.005
        assert 1 < result.megno < 2.3


def test_the_result_does_not_depend_on_the_unit_of_mass():
    light = spectrum(star(mass=1e-20), (REGULAR[0], 1e-20 * np.array(REGULAR[1])), 100)
    plain = spectrum(star(), REGULAR, 100)
    assert np.asarray(light.exponents) == pytest.approx(np.asarray(plain.exponents), rel=1e-6)


def test_a_run_that_escapes_keeps_its_history():
    result = spectrum(star(), ([0.0, 0.0], [0.0, 0.7]), 16)
    assert not result.ok
    assert "failed at t = 5.45" in result.status.message
    assert np.isfinite(result.history[:, 0]).tolist() == [True, True, False, False, False]
    assert np.isnan(result.megno)


def test_bad_arguments_and_derivatives_are_refused():
    with pytest.raises(ValueError, match="at most 4"):
        hb.lyapunov(star(), REGULAR, (0, 1), 5)
    with pytest.raises(ValueError, match="must have a length"):
        hb.lyapunov(star(), REGULAR, (1, 1))
    with pytest.raises(ValueError, match="lyapunov has no derivative"):
        jax.grad(lambda c: hb.lyapunov(star(coupling=c), REGULAR, (0, 1)).megno)(1.0)


@pytest.mark.slow
def test_a_chaos_map_is_one_sweep():
    grid = hb.sweep(
        lambda y: hb.lyapunov(star(), ([0.0, y], [0.42, 0.0]), (0, 2000)), {"y": [-0.25, 0.3, 1.5]}
    )
    assert grid.ok.tolist() == [True, True, False]
    assert grid.values.megno[0] > 8 > 2.3 > grid.values.megno[1]


@pytest.mark.slow
def test_a_uniform_field_has_the_growth_rates_of_its_modulational_instability():
    result = hb.lyapunov(hb.Schrodinger(RING, lambda rho: -(rho**2) / 2), 1.0, (0, 20), 32)
    assert np.asarray(result.exponents[:2]) == pytest.approx([1, 1], abs=0.15)
    assert result.exponents[2] < 0.25
    assert np.abs(result.exponents + result.exponents[::-1]).max() < 1e-8


@pytest.mark.slow
def test_the_exponents_of_a_damped_field_add_up_to_its_contraction():
    wave = hb.SemilinearWave(RING, lambda u: 1 - jnp.cos(u), damping=0.2)
    result = hb.lyapunov(wave, (jnp.sin, 0.0), (0, 10), 32)
    assert float(result.exponents.sum()) == pytest.approx(-0.2 * 16, rel=1e-7)

"""Derivatives through chosen steps, where the solution alone would allow any step."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hbvm_jax as hb
from tests.helpers import RING, slope

TIGHT = {"tol": 1e-10, "max_steps": 500}


def check(function, point, truth, *, reverse=True):
    assert jax.jvp(function, (point,), (1.0,))[1] == pytest.approx(truth, abs=2e-9)
    if reverse:
        assert jax.grad(function)(point) == pytest.approx(truth, abs=2e-9)


@pytest.mark.parametrize("method", [None, hb.BlanesMoan()], ids=repr)
def test_from_an_equilibrium(method):
    pendulum = hb.MechanicalSystem(lambda q: -jnp.cos(q))

    def position(q):
        return hb.solve(pendulum, (q, 0.0), (0, 50), method=method, **TIGHT).ys[0][-1]

    check(position, 0.0, np.cos(50))


def test_by_the_strength_of_a_fast_force_that_is_off():
    def position(a):
        driven = hb.MechanicalSystem(lambda q, t: q**2 / 2 - a * q * jnp.cos(20 * t))
        return hb.solve(driven, (1.0, 0.0), (0, 20), **TIGHT).ys[0][-1]

    check(position, 0.0, (np.cos(20) - np.cos(400)) / 399)


@pytest.mark.parametrize(("method", "reverse"), [(None, True), (hb.HBVM(12, 6), False)], ids=str)
def test_a_field_at_rest(method, reverse):
    wave = hb.SemilinearWave(RING, lambda u: 1 - jnp.cos(u))

    def value(a):
        y0 = a * jnp.cos(7 * RING.x), 0
        return hb.solve(wave, y0, (0, 10), method=method, **TIGHT).ys[0][-1, 0]

    check(value, 0.0, np.cos(10 * np.sqrt(50)), reverse=reverse)


def test_a_perturbation_that_is_faster_than_the_solution():
    condensate = hb.Schrodinger(RING, lambda rho, x: rho**2 / 2 + jnp.cos(x) * rho)

    def value(a, **settings):
        psi0 = 1 + a * jnp.cos(4 * RING.x)
        return hb.solve(condensate, psi0, (0, 3), **settings).ys[-1, 0].real

    check(lambda a: value(a, **TIGHT), 0.0, slope(lambda a: value(a, h=0.01), 0.0), reverse=False)


def test_a_generous_bound_on_the_steps_gives_the_same_gradient():
    def position(speed, max_steps):
        orbit = hb.MechanicalSystem(lambda q: -1 / jnp.linalg.norm(q))
        y0 = [1.0, 0.0], [0.0, speed]
        return hb.solve(orbit, y0, (0, 30), tol=1e-7, max_steps=max_steps).ys[0][-1, 0]

    forward = jax.jacfwd(position)(0.6, None)
    assert jax.grad(position)(0.6, 100_000) == pytest.approx(forward, rel=1e-8)

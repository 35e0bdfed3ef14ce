"""Periodic orbits and their multipliers, against exact solutions and published values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ellipk

import hbvm_jax as hb
from tests.helpers import distance, final, slope

UPRIGHT = ([0.0, 0.0], [0.0, 0.45])


def star(coupling=1.0, softening=0.0):
    """Hénon and Heiles's potential. Its oscillation along y can be made a pendulum's."""

    def potential(q):
        x, y = q
        along_y = softening * (1 - jnp.cos(y)) + (1 - softening) * (y**2 / 2 - y**3 / 3)
        return x**2 / 2 + coupling * x**2 * y + along_y

    return hb.MechanicalSystem(potential)


def swing(angle, period, energy=None, **options):
    return hb.periodic_orbit(star(0.0, 1.0), ([0.0, angle], [0.0, 0.0]), period, energy, **options)


def test_the_straight_orbit_of_henon_and_heiles():
    orbit = hb.periodic_orbit(star(), UPRIGHT, 7.0, energy=0.125)
    assert float(orbit.period) == pytest.approx(7.543259412675, abs=1e-11)
    assert float(orbit.energy) == pytest.approx(0.125, abs=1e-13)
    pair = -0.54347217 + 0.83942718j
    assert np.asarray(orbit.multipliers) == pytest.approx([1, 1, pair, pair.conjugate()], abs=1e-8)
    assert orbit.stable
    assert "7.5432594" in str(orbit)


def test_a_family_is_followed_through_its_loss_of_stability():
    """The orbit doubles its period at 0.8117 of the energy of the saddles."""
    orbit = hb.periodic_orbit(star(), UPRIGHT, 7.0, energy=0.125)
    for fraction in 0.8, 0.811, 0.812, 0.85:
        orbit = hb.periodic_orbit(star(), orbit, energy=fraction / 6)
        assert orbit.ok
        assert orbit.stable == (fraction < 0.8117)
        assert complex(np.prod(orbit.multipliers)) == pytest.approx(1)


def test_a_failure_has_its_cause_and_no_numbers():
    for orbit, cause in [
        (swing(0.0, 7.0, -0.5), "equilibrium"),
        (swing(np.pi, 7.0, 2.0), "equilibrium"),
        (swing(1.0, 7.0, 1.5, max_steps=1), "no periodic orbit"),
    ]:
        assert not orbit.ok
        assert not orbit.stable
        assert cause in orbit.status.message
        assert np.isnan([orbit.period, *orbit.state[0], *orbit.multipliers]).all()
    with pytest.raises(ValueError, match="y0 is the result of a periodic_orbit that failed"):
        hb.solve(star(), orbit, (0, 1))


def test_bad_arguments_are_named():
    with pytest.raises(TypeError, match="needs a period"):
        hb.periodic_orbit(star(), UPRIGHT, energy=0.1)
    with pytest.raises(ValueError, match="period must be positive"):
        hb.periodic_orbit(star(), UPRIGHT, -1.0)
    with pytest.raises(ValueError, match="Leave energy out"):
        hb.periodic_orbit(hb.MechanicalSystem(lambda q, t: t * q), (0.0, 0.0), 1.0, 1.0)


@pytest.mark.slow
def test_a_pendulum_of_given_period_never_comes_back_as_its_equilibrium():
    for guess, angle in (0.3, 1.9), (2.0, 0.2), (3.0, 2.9):
        orbit = swing(guess, 4 * ellipk(np.sin(angle / 2) ** 2))
        assert float(orbit.energy) == pytest.approx(1 - np.cos(angle), abs=1e-10)
    assert distance(final(hb.solve(star(0.0, 1.0), orbit, (0, orbit.period))), orbit.state) < 1e-7
    # No swing is faster than the smallest ones.
    assert "equilibrium" in swing(1.0, 6.0).status.message


@pytest.mark.slow
def test_mathieus_equation_and_a_period_that_the_drive_does_not_have():
    system = hb.MechanicalSystem(lambda q, t: (1 - 0.4 * jnp.cos(2 * t)) * q**2 / 2)
    orbit = hb.periodic_orbit(system, (0.1, 0.0), np.pi)
    assert np.asarray(orbit.multipliers) == pytest.approx([-1.36711536, -0.73146717], abs=1e-8)
    assert not orbit.stable
    assert "period of the drive" in hb.periodic_orbit(system, (0.1, 0.0), 3.14).status.message


@pytest.mark.slow
def test_arenstorfs_orbit_from_a_rough_guess():
    mu = 0.012277471

    def energy(q, p):
        pull = (1 - mu) / jnp.hypot(q[0] + mu, q[1]) + mu / jnp.hypot(q[0] - 1 + mu, q[1])
        return p @ p / 2 + q[1] * p[0] - q[0] * p[1] - pull

    guess = [0.994, 0.0], [0.0, 0.994 - 2.0]
    orbit = hb.periodic_orbit(hb.HamiltonianSystem(energy), guess, 17.0652165601580)
    assert distance(orbit.state, tuple(np.diag([0.994, 0.994 - 2.00158510637908]))) < 1e-9
    assert np.asarray(orbit.multipliers) == pytest.approx([285.4037, 1, 1, 0.00350381], rel=1e-6)


@pytest.mark.slow
def test_the_figure_eight_is_stable_with_simos_multipliers():
    first, second = np.triu_indices(3, 1)
    bodies = hb.MechanicalSystem(
        lambda q: -jnp.sum(1 / jnp.linalg.norm(q[first] - q[second], axis=1))
    )
    x, v = np.array([0.97, -0.24]), np.array([-0.93, -0.86])
    orbit = hb.periodic_orbit(
        bodies, (np.outer([1, -1, 0], x), np.outer([-0.5, -0.5, 1], v)), 6.32591398
    )
    turns = [0] * 8 + [0.0084228, -0.0084228, 0.2980925, -0.2980925]
    assert np.angle(orbit.multipliers) / (2 * np.pi) == pytest.approx(turns, abs=1e-7)
    assert orbit.stable


@pytest.mark.slow
def test_a_breather_of_the_sine_gordon_equation():
    wave = hb.SemilinearWave(hb.FourierGalerkin((-16, 16), 96), lambda u: 1 - jnp.cos(u))
    orbit = hb.periodic_orbit(wave, (0.0, lambda x: 2.5 / jnp.cosh(0.6 * x)), 2 * np.pi / 0.8)
    assert float(orbit.energy) == pytest.approx(16 * 0.6, abs=1e-5)
    assert distance(orbit.state[1], 2.4 / np.cosh(0.6 * wave.space.x)) < 2e-3


@pytest.mark.slow
def test_a_rigid_body_keeps_the_length_of_its_momentum():
    inverse = np.array([1, 1 / 2, 1 / 3])
    body = hb.PoissonSystem(
        lambda m: inverse @ m**2 / 2,
        lambda m: jnp.array([[0, -m[2], m[1]], [m[2], 0, -m[0]], [-m[1], m[0], 0]]),
    )
    orbit = hb.periodic_orbit(body, np.array([0.96, 0.28, 0.0]), 11.0, energy=0.46)
    (a, b, c), twice = inverse, 0.92
    rate, modulus = (a - b) * (twice - c), (b - c) * (a - twice)
    assert float(orbit.period) == pytest.approx(4 * ellipk(modulus / rate) / rate**0.5, rel=1e-11)
    assert np.linalg.norm(orbit.state) == pytest.approx(1, abs=1e-12)


@pytest.mark.slow
def test_the_period_and_the_state_have_implicit_derivatives():
    def numbers(energy):
        orbit = hb.periodic_orbit(star(0.0, 1.0), ([0.0, 1.0], [0.0, 0.3]), 7.0, energy)
        return orbit.period + orbit.state[0][1]

    def angle(energy):
        return hb.periodic_orbit(star(0.0, 1.0), ([0.0, 1.0], [0.0, 0.3]), 7.0, energy).state[0][1]

    exact = slope(lambda energy: 4 * ellipk(energy / 2), 0.7) + slope(angle, 0.7)
    assert float(jax.grad(numbers)(0.7)) == pytest.approx(exact, rel=1e-7)

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import hbvm_jax as hb
from tests.helpers import RING, distance, drift, final, ripple, slope


def test_every_form_of_initial_data_means_the_same():
    ramp = np.arange(16) % 3
    clean = ripple(y0=(ramp.astype(float), np.zeros(16)))
    for y0 in [
        (ramp.tolist(), 0),
        [ramp, lambda x: 0],
        (ramp.astype(np.float32), jnp.zeros(16, jnp.float32)),
        np.stack([ramp, 0 * ramp]),
    ]:
        solution = ripple(y0=y0)
        assert solution.ys[0].dtype == np.float64
        assert distance(solution.ys, clean.ys) == 0


@pytest.mark.parametrize(
    ("y0", "message"),
    [
        ((np.zeros(15), 0), r"initial u has shape \(15,\), but the grid has shape \(16,\)"),
        ((0, np.full(16, np.nan)), "initial v contains NaN"),
        ((1j, 0), "energy must be real"),
        (np.zeros(16), r"pair \(u, v\)"),
        (np.sin, r"pair \(u, v\)"),
        ((lambda x, y: x, 0), r"function of \(x\)"),
        ((lambda x: math.sin(x), 0), "jax.numpy"),
        (("zero", 0), "must be a number"),
    ],
)
def test_bad_initial_data_are_explained(y0, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ripple(y0=y0)


@pytest.mark.parametrize(
    ("potential", "message"),
    [
        (lambda u: 1 - np.cos(u), "jax.numpy in place of NumPy"),
        (lambda u: math.cos(u), "jax.numpy in place of NumPy or math"),
        (lambda u: u if u > 0 else 0.0, "jnp.where"),
        (lambda u, mass: mass * u, "`mass`.*Close over"),
        (lambda u, y: y * u, "only x, t"),
        (lambda u: jnp.stack([u, u]), "one number for each point"),
        (lambda u: 1j * u, "one real number"),
        (lambda u: None, "one real number"),
        (1.0, "must be a function"),
    ],
)
def test_bad_potentials_are_explained(potential, message):
    with pytest.raises((ValueError, TypeError), match=message):
        hb.solve(hb.SemilinearWave(RING, potential), (0, 0), (0, 1), h=0.1)


def test_no_potential_gives_the_linear_wave():
    solution = hb.solve(hb.SemilinearWave(RING, lambda u: 0), (np.sin, 1), (0, 2), h=0.1)
    assert distance(final(solution)[0], np.sin(RING.x) * np.cos(2) + 2) < 1e-14


def test_the_mean_oscillates():
    solution = hb.solve(hb.SemilinearWave(RING, lambda u: u**2 / 2), (1, 0), (0, 2), h=0.1)
    assert distance(final(solution), (np.cos(2), -np.sin(2))) < 1e-14


def test_a_potential_of_x_and_t_does_work():
    # u = t² sin x solves u_tt = u_xx + (2 + t²) sin x.
    wave = hb.SemilinearWave(RING, lambda u, t, x: -(2 + t**2) * jnp.sin(x) * u)
    solution = hb.solve(wave, (0, 0), (0, 2), h=0.25)
    assert distance(final(solution)[0], 4 * np.sin(RING.x)) < 1e-14
    assert solution.energy[-1] == pytest.approx(-8 * np.pi)
    assert wave.energy(final(solution), 2) == pytest.approx(-8 * np.pi)
    assert drift(solution) < 1e-13


def test_a_potential_may_close_over_an_array_on_the_grid():
    weight = 2 + jnp.cos(RING.x)
    closed, named = (
        hb.solve(hb.SemilinearWave(RING, potential), (1, 0), (0, 1), h=0.25).ys
        for potential in (lambda u: weight * u**2, lambda u, x: (2 + jnp.cos(x)) * u**2)
    )
    assert distance(closed, named) < 1e-14


@pytest.mark.parametrize("points", [(48, 9), (48, 6, 5)], ids=["2d", "3d"])
def test_a_nonlinear_plane_wave_in_a_box(points):
    sides = np.array([4.0, 7.0, 5.0])[: len(points)]
    space = hb.FourierGalerkin([(0, side) for side in sides], points)
    # u = a cn(κx − ωt | m) solves u_tt = Δu − u − u³.
    m, a = 0.25, 1.0
    kappa = 4 * scipy.special.ellipk(m) / sides[0]
    omega = np.sqrt(kappa**2 + 1 + a**2)

    def exact(t):
        sn, cn, dn, _ = scipy.special.ellipj(kappa * np.asarray(space.grid[0]) - omega * t, m)
        return a * cn, a * omega * sn * dn

    wave = hb.SemilinearWave(space, lambda u: u**2 / 2 + u**4 / 4)
    solution = hb.solve(wave, exact(0), (0, 2), h=0.1)
    assert distance(final(solution), exact(2)) < 2e-13
    assert drift(solution) < 1e-14 * solution.energy[0]


@pytest.mark.slow
@pytest.mark.parametrize("kind", [hb.FourierGalerkin, hb.FiniteDifference])
def test_an_oblique_wave_in_a_box_and_its_gradient(kind):
    space = kind(
        [(0, 2 * np.pi), (0, np.pi)],
        (32, 30),
        **({"order": 12} if kind is hb.FiniteDifference else {}),
    )

    def computed(mass):
        wave = hb.SemilinearWave(space, lambda u, y: mass * u**2 / 2 + jnp.cos(y))
        return hb.solve(wave, (lambda x, y: jnp.sin(x - 2 * y), 0), (0, 1), h=0.25).ys[0][-1, 8, 0]

    def exact(mass):
        return np.cos(np.sqrt(5 + mass))

    assert computed(3.0) == pytest.approx(exact(3.0), abs=1e-9)
    assert jax.grad(computed)(3.0) == pytest.approx(slope(exact, 3.0), abs=1e-9)

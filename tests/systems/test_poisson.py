import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ellipj

import hbvm_jax as hb
from tests.helpers import distance, drift, final, rates, slope

PERIOD, START = 2.878130103817, np.array([1, 1.9, 0.5])


def lotka_volterra(nu=1.0):
    def structure(y):
        upper = jnp.array([[0, -0.5, 0.5], [0, 0, -1], [0, 0, 0]]) * jnp.outer(y, y)
        return upper - upper.T

    def energy(y):
        return 2 * y[0] + y[1] + 2 * y[2] + nu * jnp.log(y[1]) - 2 * jnp.log(y[2])

    return hb.PoissonSystem(energy, structure)


def casimir(y):
    return jnp.log(y) @ np.array([2.0, 1, 1])


def cross(y):
    """The matrix of y × ·."""
    return jnp.cross(np.eye(3), y[None])


def test_order_four_with_the_energy_at_round_off():
    runs = [
        hb.solve(lotka_volterra(), START, (0, PERIOD), h=PERIOD / n, method=hb.HBVM(10, 2))
        for n in (50, 100, 200)
    ]
    assert rates([distance(final(run), START) for run in runs]) == pytest.approx(4, abs=0.1)
    assert max(map(drift, runs)) < 1e-14


@pytest.mark.slow
def test_a_rigid_body_with_no_settings():
    # For these moments y₁′ = y₂y₃, y₂′ = −2y₁y₃ and y₃′ = y₁y₂, which Jacobi's functions solve.
    body = hb.PoissonSystem(lambda y: jnp.sum(np.array([1.0, 2, 3]) * y**2) / 2, cross)

    def exact(t, m=0.6):
        sn, cn, dn, _ = ellipj(t, m)
        return np.array([np.sqrt(m / 2) * cn, -np.sqrt(m) * sn, np.sqrt(1 / 2) * dn])

    solution = hb.solve(body, exact(0), (0, 20))
    assert distance(final(solution), exact(20)) < 1e-8
    assert drift(solution) < 1e-14
    assert np.sum(final(solution) ** 2) == pytest.approx(0.8, abs=1e-14)


@pytest.mark.parametrize(
    ("structure", "words"),
    [
        (np.eye(3), "must be skew"),
        # It is skew at the initial state alone.
        (lambda y: cross(y) + jnp.diag(y - START), "must be skew"),
        (np.zeros((2, 2)), r"shape \(3, 3\)"),
        (lambda y: 1j * cross(y), "must be real"),
    ],
)
def test_a_bad_structure_is_refused(structure, words):
    with pytest.raises((TypeError, ValueError), match=words):
        hb.solve(hb.PoissonSystem(jnp.sum, structure), START, (0, 1))


@pytest.mark.parametrize("method", [hb.StormerVerlet(), hb.SplitStep(), hb.ExponentialHBVM(4, 2)])
def test_methods_that_need_a_canonical_form_are_refused(method):
    with pytest.raises((TypeError, ValueError), match="HBVM"):
        hb.solve(lotka_volterra(), START, (0, 1), h=0.1, method=method)


def test_it_has_no_ground_state():
    with pytest.raises(TypeError, match="Casimir"):
        hb.ground_state(lotka_volterra(), START)


@pytest.mark.slow
def test_a_structure_that_stops_being_skew_fails_there():
    def run(onset):
        def structure(y, t):
            return cross(y) + jnp.maximum(t - onset, 0) ** 4 * jnp.eye(3)

        system = hb.PoissonSystem(lambda y: y[2], structure)
        return hb.solve(system, START, (0, 2), h=0.125, method=hb.HBVM(2, 2), throw=False)

    batch = jax.vmap(run)(np.array([-1.0, 1.0, 3.0]))
    assert batch.ok.tolist() == [False, False, True]
    assert batch.status.time.tolist() == [0, 1, 2]
    assert "structure is not skew" in batch.status[1].message


@pytest.mark.slow
def test_a_spin_wave_keeps_the_length_of_each_spin():
    chain = hb.PoissonSystem(lambda s: -jnp.sum(s * jnp.roll(s, 1, 0)), jax.vmap(cross))

    def wave(t, k=np.pi / 4, height=0.6):
        phase = k * np.arange(8) - 2 * height * (1 - np.cos(k)) * t
        return np.stack([0.8 * np.cos(phase), 0.8 * np.sin(phase), height + 0 * phase], 1)

    solution = hb.solve(chain, wave(0), (0, 5))
    assert distance(final(solution), wave(-5)) < 1e-8
    coarse = hb.solve(
        chain, wave(0)[[0, 2, 1, 5, 4, 3, 7, 6]], (0, 5), h=0.25, method=hb.HBVM(4, 2)
    )
    assert distance(np.sum(final(coarse) ** 2, axis=1), 1) < 1e-14


@pytest.mark.slow
def test_a_gradient_through_the_energy_and_the_start():
    @jax.jit
    def end(x):
        return hb.solve(lotka_volterra(x), x * START, (0, 1), h=0.1, method=hb.HBVM(6, 2)).ys[-1, 0]

    assert jax.grad(end)(1.0) == pytest.approx(slope(end, 1.0), rel=1e-8)

"""Derivatives of a smooth field in rough directions are right, or they warn."""

import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import hbvm_jax as hb
from tests.helpers import distance

POINTS = 64
LINE = hb.FourierGalerkin((-8, 8), POINTS)
X = np.asarray(LINE.x)
GAS = hb.Schrodinger(LINE, lambda rho, x: x**2 * rho + 5 * rho**2)


@pytest.fixture(scope="module")
def ground():
    """The ground state, and the Jacobian at t = 1 from the Bogoliubov-de Gennes equations."""
    psi = np.abs(hb.ground_state(GAS, np.exp(-(X**2) / 2) + 0j, mass=1.0).state)
    squares = np.fft.fftfreq(POINTS, 16 / POINTS / (2 * np.pi)) ** 2
    linear = np.fft.ifft(squares[:, None] * np.fft.fft(np.eye(POINTS), axis=0), axis=0).real
    linear += np.diag(X**2 + 10 * psi**2)
    mu = psi @ linear @ psi / (psi @ psi)
    minus = linear - mu * np.eye(POINTS)
    flow = np.block([[0 * minus, minus], [-minus - np.diag(20 * psi**2), 0 * minus]])
    turn = np.kron([[np.cos(mu), np.sin(mu)], [-np.sin(mu), np.cos(mu)]], np.eye(POINTS))
    return np.append(psi, 0 * psi), turn @ scipy.linalg.expm(flow)


def evolved(parts, **options):
    psi = hb.solve(GAS, parts[:POINTS] + 1j * parts[POINTS:], (0, 1), **options).ys[-1]
    return jnp.append(psi.real, psi.imag)


def caught(function, *arguments):
    with warnings.catch_warnings(record=True, action="always") as found:
        result = jax.block_until_ready(function(*arguments))
        jax.effects_barrier()
    return result, [str(x.message) for x in found if x.category is hb.AccuracyWarning]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mode", "options"),
    [
        (jax.jacfwd, {}),
        (jax.jacrev, {"max_steps": 200}),
        (jax.jacfwd, {"method": hb.ExponentialHBVM(12, 8)}),
    ],
)
def test_the_jacobian_at_a_ground_state(ground, mode, options):
    start, exact = ground
    jacobian, messages = caught(mode(lambda x: evolved(x, **options)), start)
    assert np.linalg.norm(jacobian - exact, 2) < 1e-9 * np.linalg.norm(exact, 2)
    assert not messages


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["forward", "reverse"])
def test_with_too_few_steps_only_a_rough_direction_warns(ground, mode):
    start, exact = ground
    exact = exact if mode == "forward" else exact.T

    @jax.jit
    def derivative(direction, h_max=np.inf):
        def run(parts):
            return evolved(parts, max_steps=64, h_max=h_max)

        if mode == "forward":
            return jax.jvp(run, (start,), (direction,))[1]
        return jax.vjp(run, start)[1](direction)[0]

    smooth, rough = np.tile(X, 2) * start, np.tile((-1.0) ** np.arange(POINTS), 2)
    found, messages = caught(derivative, smooth, np.inf)
    assert distance(found, exact @ smooth) < 1e-9
    assert not messages
    _, (message,) = caught(derivative, rough, np.inf)
    found, messages = caught(derivative, rough, float(re.search(r"h_max=([\d.e-]+)", message)[1]))
    assert distance(found, exact @ rough) < 1e-8
    assert not messages


@pytest.mark.slow
def test_the_gradient_of_one_value_warns_only_if_a_function_changes_roughly(ground):
    start, exact = ground
    psi, smooth, rough = (
        np.asarray(start[:POINTS]),
        np.exp(-(X**2) / 2),
        (-1.0) ** np.arange(POINTS),
    )

    def value(a, shape):
        run = hb.solve(GAS, lambda x: psi + a * shape + 0j, (0, 1), max_steps=64)
        return run.ys[-1, 30].real

    found, messages = caught(jax.grad(value), 0.0, smooth)
    assert found == pytest.approx(exact[30, :POINTS] @ smooth, abs=1e-9)
    assert not messages
    assert caught(jax.grad(value), 0.0, rough)[1]
    assert caught(jax.grad(value, 1), 1e-9, smooth)[1]


@pytest.mark.slow
def test_the_derivative_by_a_potential_at_each_point():
    """A uniform wave u = cos t drives the mode k of the potential like a forced oscillator."""
    space = hb.FourierGalerkin((0, 2 * np.pi), 32)

    def end(potential):
        wave = hb.SemilinearWave(space, lambda u: (1 + potential) * u**2 / 2)
        return hb.solve(wave, (1.0, 0), (0, 5), method=hb.HBVM(8, 6)).ys[0][-1]

    k = np.arange(1, 17)
    response = np.append(-5 * np.sin(5) / 2, (np.cos(5 * np.sqrt(1 + k**2)) - np.cos(5)) / k**2)
    exact = scipy.linalg.circulant(np.fft.irfft(response))
    assert distance(jax.jacfwd(end)(jnp.zeros(32)), exact) < 1e-9


def test_without_throw_a_compiled_gradient_has_no_callback():
    gradient = jax.jit(jax.grad(lambda x: evolved(x, max_steps=8, throw=False).sum()))
    lowered = gradient.trace(np.ones(2 * POINTS)).lower(lowering_platforms=("cuda",))
    assert "callback" not in lowered.as_text()

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest

import hbvm_jax as hb
from tests.helpers import distance, rates

SPRING = diffrax.ODETerm(lambda t, y, omega: {"q": y["p"], "p": -(omega**2) * y["q"]})
AT_REST = {"q": jnp.array(1.0), "p": jnp.array(0.0)}


def solve(term=SPRING, y0=AT_REST, t1=2.0, dt0=0.1, args=2.0, ks=(12, 6), **options):
    return diffrax.diffeqsolve(term, hb.DiffraxHBVM(*ks), 0.0, t1, dt0, y0, args, **options)


def test_a_pendulum_keeps_its_energy():
    term = diffrax.ODETerm(lambda t, y, args: jnp.stack([y[1], -jnp.sin(y[0])]))
    q, p = solve(term, jnp.array([3.0, 0.0]), 1000.0, 0.5, ks=(10, 2)).ys[-1]
    assert p**2 / 2 - np.cos(q) == pytest.approx(-np.cos(3), abs=1e-13)


def test_backwards_with_dense_output_of_order_s_plus_1():
    term, ts = diffrax.ODETerm(lambda t, y, args: jnp.cos(t) * y), np.linspace(0, -2, 301)
    saves = diffrax.SaveAt(ts=ts)
    runs = [solve(term, 1.0, -2.0, jnp.array(dt), ks=(4, 3), saveat=saves) for dt in (-0.1, -0.05)]
    errors = np.abs([run.ys - np.exp(np.sin(ts)) for run in runs])
    assert rates(errors.max(axis=1)) == pytest.approx(4, abs=0.15)
    assert rates(errors[:, -1]) == pytest.approx(6, abs=0.15)


def test_an_event_under_a_controller():
    event = diffrax.Event(lambda t, y, args, **_: y["q"], optimistix.Newton(1e-12, 1e-12))
    controller = diffrax.PIDController(1e-10, 1e-10)
    solution = solve(dt0=None, event=event, stepsize_controller=controller)
    assert solution.ts[-1] == pytest.approx(np.pi / 4, abs=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    "adjoint",
    [diffrax.RecursiveCheckpointAdjoint(), diffrax.BacksolveAdjoint()],
    ids=["default", "backsolve"],
)
def test_gradients(adjoint):
    gradient = jax.grad(lambda omega: solve(args=omega, adjoint=adjoint).ys["q"][-1])(2.0)
    assert gradient == pytest.approx(-2 * np.sin(4), abs=1e-12)


@pytest.mark.filterwarnings("ignore:Complex dtype support in Diffrax")
def test_a_stiff_complex_problem():
    term = diffrax.ODETerm(lambda t, y, args: jnp.array([1j, 1000j]) * y)
    y = solve(term, jnp.ones(2, complex)).ys[-1]
    assert distance((y[0], abs(y[1])), (np.exp(2j), 1)) < 1e-13


def test_a_step_that_does_not_converge_is_reported_or_retried():
    options = {"ks": (4, 4, hb.FixedPoint()), "args": 50.0, "dt0": 1.0, "throw": False}
    assert solve(**options).result == diffrax.RESULTS.nonlinear_divergence
    retried = solve(**options, stepsize_controller=diffrax.PIDController(1e-7, 1e-7))
    assert retried.ys["q"][-1] == pytest.approx(np.cos(100), abs=1e-7)


def test_other_terms_are_refused():
    path = diffrax.LinearInterpolation(jnp.array([0.0, 2.0]), jnp.array([0.0, 5.0]))
    with pytest.raises(TypeError, match="one ODETerm"):
        solve(diffrax.ControlTerm(lambda t, y, args: y, path), 1.0)

"""The method and the system that docs/architecture.md writes against the protocols alone."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hbvm_jax as hb
from tests.helpers import RING, ROOT, distance, final, rates


@pytest.fixture(scope="module")
def page():
    names = {"jax": jax, "jnp": jnp, "hb": hb}
    text = (ROOT / "docs/architecture.md").read_text()
    for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        if "\nclass " in code:
            exec(code, names)
    return names


def test_the_method_has_order_four_on_a_field(page):
    # The wave u = cos x · cos 2t solves u_tt = u_xx − 3u.
    wave = hb.SemilinearWave(RING, lambda u: 3 * u**2 / 2)
    runs = [
        hb.solve(wave, (jnp.cos, 0), (0, 1), h=h, method=page["RungeKutta"]()) for h in (0.02, 0.01)
    ]
    errors = [distance(final(run)[0], np.cos(RING.x) * np.cos(2)) for run in runs]
    assert rates(errors) == pytest.approx(4, abs=0.1)


@pytest.mark.slow
def test_the_method_gets_adaptive_steps_events_and_derivatives(page):
    def first_zero(stiffness):
        spring = hb.MechanicalSystem(lambda q: stiffness * q**2 / 2)
        event = hb.Event(lambda t, state: state[0], terminal=True)
        run = hb.solve(spring, (1.0, 0.0), (0, 9), method=page["RungeKutta"](), events=event)
        return run.ts[-1]

    time, slope = jax.jvp(first_zero, (4.0,), (1.0,))
    assert time == pytest.approx(np.pi / 4, rel=1e-8)
    assert slope == pytest.approx(-np.pi / 32, rel=1e-7)


def test_the_system_has_the_exact_motion_of_two_vortices(page):
    # They circle their centre of vorticity at the rate (Γ₁ + Γ₂)/(2πd²).
    start = jnp.array([[1.5, 0.0], [-0.5, 0.0]])
    # The manual's examples run with JAX's default broadcasting.
    with jax.numpy_rank_promotion("allow"):
        run = hb.solve(page["Vortices"](jnp.array([1.0, 3.0])), start, (0, 50))
    angle = 50 * 4 / (2 * np.pi * 2**2)
    exact = np.outer([1.5, -0.5], [np.cos(angle), np.sin(angle)])
    assert distance(final(run), exact) < 1e-9
    assert abs(run.energy_error[-1]) < 1e-15

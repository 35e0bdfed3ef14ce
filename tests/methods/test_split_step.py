"""Splitting into the linear flow and the potential's flow."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hbvm_jax as hb
from tests.helpers import RING, RIPPLE, distance, drift, final, rates, ripple, slope

DRIVEN = hb.FiniteDifference(
    (0, 6), 9, left=hb.Dirichlet(lambda t: jnp.cos(t)), right=hb.Neumann(lambda t: t)
)
WIDE = hb.FourierGalerkin((0, 4 * np.pi), 48)
CASES = {
    "wave": (hb.SemilinearWave(RING, lambda u, t: 2 - jnp.cos(u + t)), RIPPLE),
    "wave with boundaries": (hb.SemilinearWave(DRIVEN, lambda u: u**4 / 4), RIPPLE),
    "schrodinger": (
        hb.Schrodinger(WIDE, lambda rho, x, t: rho**2 / 2 + jnp.cos(x / 2 - t) * rho),
        lambda x: 1 + 0.3j * jnp.sin(x / 2),
    ),
    "schrodinger with boundaries": (hb.Schrodinger(DRIVEN, lambda rho: rho**2 / 2), jnp.cos),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "order"), [("wave", 2), ("schrodinger", 4), *((case, 6) for case in CASES)]
)
def test_the_order(case, order):
    system, y0 = CASES[case]
    truth = final(hb.solve(system, y0, (0, 1), h=0.02))
    runs = [hb.solve(system, y0, (0, 1), h=h, method=hb.SplitStep(order)) for h in (0.1, 0.05)]
    assert rates([distance(final(run), truth) for run in runs]) == pytest.approx(order, abs=0.4)
    # At order 6 the energy error is small enough for round-off to hide its rate.
    assert drift(runs[1]) < max(drift(runs[0]) / 3, 1e-12)


def test_a_linear_wave_is_exact_in_a_box_and_the_mass_is_kept():
    box = hb.FourierGalerkin([(0, 2 * np.pi)] * 2, (8, 6))
    system, (x, y) = hb.Schrodinger(box, lambda rho: 0 * rho), box.grid
    psi0, ts = np.exp(1j * (3 * x - 2 * y)), np.array([13.0, 100.0])
    solution = hb.solve(system, psi0, (0, 100), h=50.0, t_eval=ts, method=hb.SplitStep(2))
    # The bound is the rounding of a phase of 1300.
    assert distance(solution.ys, psi0[None] * np.exp(-13j * ts)[:, None, None]) < 1300 * 2e-16

    system, psi0 = CASES["schrodinger"]
    masses = system.mass(hb.solve(system, psi0, (0, 1), h=0.1, method=hb.SplitStep(2)).ys)
    assert abs(masses[1] / masses[0] - 1) < 1e-14


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"h": 0.25, "method": hb.SplitStep(2)}, {"method": hb.SplitStep(6, project=True)}],
    ids=["fixed", "adaptive and projected"],
)
def test_a_dispersion_with_a_mixed_term_is_exact(options):
    """The term kx·ky is odd in each wavenumber, and is no sum of one term for each axis."""

    def dispersion(kx, ky):
        return kx**2 + kx * ky + ky**2 / 2

    box = hb.FourierGalerkin([(0, 2 * np.pi), (0, 4 * np.pi)], (12, 10))
    x, y = map(np.asarray, box.grid)
    waves = [(1.0, 2, 1.0), (0.5j, 2, -1.0), (0.3, -1, 0.5), (-0.2j, -3, -1.5), (0.1, 0, 1.0)]

    def exact(t):
        return sum(
            a * np.exp(1j * (kx * x + ky * y - (dispersion(kx, ky) + 0.7) * t))
            for a, kx, ky in waves
        )

    system = hb.Schrodinger(box, lambda rho: 0.7 * rho, dispersion=dispersion)
    solution = hb.solve(system, exact(0), (0, 2), t_eval=[0.6, 2], **options)
    assert distance(solution.ys, np.stack([exact(0.6), exact(2)])) < 1e-13


@pytest.mark.slow
def test_derivatives_reach_the_step_and_the_domain():
    def loss(a):
        system = hb.Schrodinger(hb.FourierGalerkin((0, 6 * a), 8), lambda rho: a * rho**2)
        options = {"h": 0.3 * a, "method": hb.SplitStep(2)}
        return hb.solve(system, lambda x: a + jnp.cos(x), (0, 1), **options).ys[-1, 1].real

    assert jax.grad(loss)(1.0) == pytest.approx(slope(loss, 1.0, 1e-4), rel=1e-8)


def test_a_batch_of_steps_equals_a_loop():
    def run(h):
        return ripple(h=h, t_eval=[0.33, 1], method=hb.SplitStep(4)).ys[0]

    assert distance(jax.vmap(run)(jnp.array([0.1, 0.3])), np.stack([run(0.1), run(0.3)])) < 1e-14


def test_a_step_in_resonance_is_not_ok():
    space = hb.FourierGalerkin((0, 2 * np.pi), 64)
    system, psi0 = hb.Schrodinger(space, lambda rho: rho**2), lambda x: 1 + jnp.cos(x) / 10
    with pytest.raises(hb.SolveError, match="stability limit"):
        hb.solve(system, psi0, (0, 200), h=0.2, method=hb.SplitStep(2))


@pytest.mark.parametrize(
    ("system", "remedy"),
    [(hb.KdV(RING, jnp.cos), "ExponentialHBVM"), (hb.MechanicalSystem(jnp.cos), "BlanesMoan")],
)
def test_other_systems_are_refused(system, remedy):
    with pytest.raises(ValueError, match=remedy):
        hb.solve(system, 0, (0, 1), h=0.1, method=hb.SplitStep())

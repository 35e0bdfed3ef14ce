import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hbvm_jax as hb
from tests.helpers import RING, distance, drift, final, rates, slope


@pytest.mark.slow
@pytest.mark.parametrize("name", ["schrodinger-soliton", "kdv-soliton"])
@pytest.mark.parametrize(("s", "steps"), [(1, 80), (2, 40), (3, 20)])
def test_order_is_2s(name, s, steps):
    problem, method = hb.problems.get(name, speed=2.0), hb.HBVM(2 * s, s)
    system, y0 = problem.system, problem.exact(0.0)
    runs = [hb.solve(system, y0, (0, 1), h=1 / n, method=method) for n in (steps, 2 * steps)]
    assert rates([problem.error(run)[-1] for run in runs]) == pytest.approx(2 * s, abs=0.35)
    assert max(map(drift, runs)) < 1e-14


@pytest.mark.slow
@pytest.mark.parametrize("kind", [hb.Schrodinger, hb.KdV])
def test_the_iterations_agree(kind):
    system = kind(hb.FiniteDifference((0, 16), 16, 4), lambda u: u**2 + u**3 / 9)
    newton, *others = (
        hb.solve(system, lambda x: np.cos(np.pi * x / 8), (0, 1), h=0.1, method=hb.HBVM(6, 2, i))
        for i in (hb.Newton(), hb.Blended(), hb.FixedPoint())
    )
    assert drift(newton) < 1e-14
    assert max(distance(other.ys, newton.ys) for other in others) < 1e-14


@pytest.mark.slow
@pytest.mark.parametrize("boundary", ["dirichlet", "neumann-dirichlet"])
def test_a_soliton_leaves_through_moving_ends(boundary):
    def psi(x, t):
        return jnp.exp(1j * (x / 2 + 3 * t / 4)) / jnp.cosh(x - t)

    def error(points):
        left = hb.Dirichlet(lambda t: psi(-1.0, t))
        if boundary != "dirichlet":
            left = hb.Neumann(lambda t: jax.jacfwd(psi)(-1.0, t))
        space = hb.FiniteDifference((-1, 1), points, 2, left, hb.Dirichlet(lambda t: psi(1.0, t)))
        system = hb.Schrodinger(space, lambda rho: -(rho**2))
        solution = hb.solve(system, lambda x: psi(x, 0), (0, 1), h=0.02)
        assert drift(solution) < 1e-13
        assert abs(solution.energy[1] - solution.energy[0]) > 0.01
        return distance(final(solution), psi(space.x, 1.0))

    assert rates([error(31), error(63)]) == pytest.approx(2, abs=0.15)


def test_a_real_initial_wave_function_in_a_driven_trap():
    space = hb.FourierGalerkin((-10, 10), 96)
    # The ground state of the trap only gains the phase −∫(1 + cos t).
    system = hb.Schrodinger(space, lambda rho, x, t: (x**2 + jnp.cos(t)) * rho)
    solution = hb.solve(system, lambda x: np.exp(-(x**2) / 2), (0, 1), h=0.02)
    assert solution.ys.dtype == np.complex128
    assert distance(final(solution), np.exp(-(space.x**2) / 2 - 1j * (1 + np.sin(1)))) < 1e-13
    assert drift(solution) < 1e-14


@pytest.mark.parametrize("points", [(8, 6), (6, 5, 4)], ids=["2d", "3d"])
def test_a_plane_wave_in_a_box(points):
    wavenumbers = np.array([1.0, -2.0, 0.5])[: len(points)]
    space = hb.FourierGalerkin([(0, 2 * np.pi / abs(k)) for k in wavenumbers], points)
    psi = np.exp(1j * np.tensordot(wavenumbers, np.array(space.grid), 1))
    system = hb.Schrodinger(space, lambda rho: rho**2)
    solution = hb.solve(system, psi, (0, 1), h=0.05)
    assert distance(final(solution), psi * np.exp(-1j * (wavenumbers @ wavenumbers + 2))) < 1e-13
    assert drift(solution) < 1e-14 * solution.energy[0]
    assert distance(system.momentum(solution.ys, 1), -2 * system.mass(solution.ys)) < 3e-12


@pytest.mark.slow
def test_schrodinger_gradients_match_a_split_real_form():
    space = hb.FiniteDifference((0, 6), 6)
    q0, p0 = np.random.default_rng(0).normal(size=(2, 6)) / 2

    def by_field(kappa, q, p):
        system = hb.Schrodinger(space, lambda rho: -kappa * rho**2)
        psi = hb.solve(system, q + 1j * p, (0, 1), h=0.2, method=hb.HBVM(4, 2)).ys[-1]
        return psi[0].real * psi[1].imag

    def by_hand(kappa, q, p):
        def energy(q, p):
            gradient = (q - jnp.roll(q, 1)) ** 2 + (p - jnp.roll(p, 1)) ** 2
            return jnp.sum(gradient - kappa * (q**2 + p**2) ** 2) / 2

        ys = hb.solve(hb.HamiltonianSystem(energy), (q, p), (0, 1), h=0.2, method=hb.HBVM(4, 2)).ys
        return ys[0][-1, 0] * ys[1][-1, 1]

    field, hand = (jax.grad(f, (0, 1, 2))(0.7, q0, p0) for f in (by_field, by_hand))
    assert distance(field, hand) < 1e-14
    assert field[0] == pytest.approx(slope(lambda kappa: by_field(kappa, q0, p0), 0.7), rel=1e-8)


@pytest.mark.slow
@pytest.mark.slow
@pytest.mark.parametrize("kind", [hb.Schrodinger, hb.KdV])
def test_gradients_in_a_sweep(kind):
    def loss(a):
        system = kind(RING, lambda u: -a * u**3)
        return hb.solve(system, lambda x: np.cos(x) / 2, (0, 1), h=0.1).ys[-1, 1].real

    result = hb.sweep(lambda a: jax.grad(loss)(a), {"a": [0.5, 1.0]})
    assert result.values == pytest.approx([slope(loss, 0.5), slope(loss, 1.0)], rel=1e-8)


@pytest.mark.slow
def test_which_invariants_are_exact():
    def changes(name, method, expected):
        problem = hb.problems.get(name)
        system, ys = problem.system, problem.solve(method=method, t_span=(-1, 0)).ys
        values = np.array([system.mass(ys), system.momentum(ys)])
        assert values[:, 0] == pytest.approx(expected)
        return np.abs(values[:, 1] - values[:, 0])

    mass, momentum = changes("kdv-soliton", hb.HBVM(2, 1), [4, 8 / 3])
    assert mass < 1e-14 < 1e-10 < momentum
    assert changes("schrodinger-soliton", hb.HBVM(1, 1), [2, 1])[0] < 1e-14
    assert changes("schrodinger-soliton", hb.HBVM(2, 1), [2, 1])[0] > 1e-10


@pytest.mark.parametrize(
    "space",
    [
        hb.FiniteDifference((0, 1), 8, 2, hb.Dirichlet(), hb.Dirichlet()),
        hb.FourierGalerkin([(0, 1)] * 2, 8),
    ],
)
def test_kdv_refuses_other_spaces(space):
    with pytest.raises(ValueError, match="periodic space in one dimension.*skew"):
        hb.KdV(space, jnp.square)


def test_the_shift_of_chosen_steps_weighs_the_self_interaction_by_the_density():
    space = hb.FourierGalerkin((-20, 20), 256)
    system, psi = hb.Schrodinger(space, lambda rho: 3 * rho - rho**2).staged(1 / np.cosh(space.x))
    values, t = jnp.stack([psi.real, psi.imag]), jnp.zeros(())
    # ∫ sech² = 2 and ∫ sech⁴ = 4/3.
    assert system.weighted_curvature(values, t) == pytest.approx(3 - 2 * 2 / 40 - 2 * (4 / 3) / 2)
    assert system.weighted_curvature(0 * values, t) == 3

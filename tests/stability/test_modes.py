"""Normal modes, against exact spectra and reference values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hbvm_jax as hb
from hbvm_jax.analysis.phase_space import PhaseSpace
from tests.helpers import RING, distance, final, slope

LINE = hb.FourierGalerkin((-10, 10), 96)
INERTIA = np.array([1.0, 2.0, 3.0])


def gas(beta):
    return hb.Schrodinger(LINE, lambda rho, x: x**2 * rho + beta * rho**2)


def bogoliubov(beta):
    return hb.normal_modes(gas(beta), hb.ground_state(gas(beta), 1.0, 1.0), 5)


def plane(a=0.0, b=0.0, hat=0.0):
    """A particle in the plane. All calls share one compiled program."""
    return hb.MechanicalSystem(
        lambda q: (a * q[0] ** 2 + b * q[1] ** 2) / 2 + hat * (q @ q - 1) ** 2
    )


def frequencies(*arguments, **options):
    return np.asarray(hb.normal_modes(*arguments, **options).frequencies)


@pytest.mark.parametrize(
    "space",
    [
        hb.FourierGalerkin([(0, 1), (0, 2), (0, 3)], (4, 3, 4)),
        hb.Product(hb.FourierGalerkin((0, 1), 8, 2), hb.FourierGalerkin((0, 1), 5)),
    ],
)
def test_the_coordinates_are_independent_and_orthonormal(space):
    phases = PhaseSpace.of(*hb.Schrodinger(space, jnp.square).staged(0.0))
    states = jax.jit(jax.vmap(phases.perturbation))(np.eye(phases.size))
    overlaps = space.integrate((states[:, None].conj() * states[None]).real)
    assert distance(overlaps, np.eye(phases.size)) < 1e-14
    assert phases.size == 2 * (48 if len(space.shape) == 3 else 25)


def test_slow_modes_and_weak_instabilities_are_resolved_beside_fast_ones():
    assert frequencies(plane(1e-12, 1e8), np.zeros(2)) == pytest.approx([1e-6, 1e4], rel=1e-12)
    saddle = hb.normal_modes(plane(-1e-12, 1e8), np.zeros(2))
    assert np.asarray(saddle.frequencies) == pytest.approx([1e-6j, 1e4], rel=1e-12)
    assert saddle.ok
    assert not saddle.stable


@pytest.mark.parametrize("q", [[1 + 1e-9, 0.0], [1 - 1e-9, 0.0], [0.6, 0.8]])
def test_the_zero_mode_of_a_rotation_is_zero_and_stable(q):
    result = hb.normal_modes(plane(hat=1.0), np.array(q))
    assert result.frequencies[0] == 0
    assert complex(result.frequencies[1]) == pytest.approx(8**0.5)
    assert result.stable
    assert abs(result.modes[0][0] @ np.array(q)) < 1e-6


def test_a_free_particle_has_a_different_zero_mode_for_each_direction():
    result = hb.normal_modes(plane(), np.array([3.0, 4.0]))
    assert not result.frequencies.any()
    assert abs(np.linalg.det(result.modes[0])) == pytest.approx(1)


def test_near_orders_the_modes_and_stable_speaks_for_those_left_out():
    result = hb.normal_modes(plane(-1.0, 9.0), np.zeros(2), near=2.9)
    assert np.asarray(result.frequencies) == pytest.approx([3, 1j])
    assert not hb.normal_modes(plane(-100.0, 9.0), np.zeros(2), count=1).stable


def test_a_state_that_is_not_stationary_is_refused_with_its_residual():
    with pytest.raises(ValueError, match=r"not stationary.*ground_state.*residual is 2.00e-03"):
        hb.normal_modes(plane(2.0, 1.0), np.array([1e-3, 0.0]))
    traced = jax.jit(lambda q: hb.normal_modes(plane(2.0, 1.0), q))(np.array([1e-3, 0.0]))
    assert not traced.ok
    assert not traced.stable
    assert "not stationary" in traced.status.message
    assert float(traced.residual) == pytest.approx(2e-3)
    assert np.isnan(traced.frequencies).all()


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="at most 2"):
        hb.normal_modes(plane(), np.zeros(2), 3)
    with pytest.raises(ValueError, match="near must be one number"):
        hb.normal_modes(plane(), np.zeros(2), near=[1, 2])
    with pytest.raises(ValueError, match="does not depend on t"):
        hb.normal_modes(hb.MechanicalSystem(lambda q, t: t * q**2), 0.0)


def test_a_rigid_body_is_unstable_about_its_middle_axis():
    body = hb.PoissonSystem(
        lambda m: jnp.sum(m**2 / INERTIA) / 2,
        lambda m: jnp.array([[0, -m[2], m[1]], [m[2], 0, -m[0]], [-m[1], m[0], 0]]),
    )
    for axis, spin in enumerate(np.eye(3)):
        product = np.prod(np.delete(1 / INERTIA, axis) - 1 / INERTIA[axis])
        result = hb.normal_modes(body, spin)
        assert np.asarray(result.frequencies) == pytest.approx([0, np.sqrt(product + 0j)])
        assert result.stable == (axis != 1)


@pytest.mark.parametrize(
    ("beta", "expected"),
    [(3.1371, [0, 2, 3.68186933, 5.45869553, 7.29625847]), (5.0, [0, 2, 3.61680389, 5.32073735])],
)
def test_the_bogoliubov_spectrum_of_a_trapped_gas(beta, expected):
    result = bogoliubov(beta)
    assert np.asarray(result.frequencies[: len(expected)]) == pytest.approx(expected, abs=1e-8)
    assert result.stable
    assert result.frequencies[0] == 0
    assert not result.frequencies.imag.any()


@pytest.mark.slow
def test_a_mode_oscillates_under_solve_as_its_amplitudes_say():
    rest, result, size, t = hb.ground_state(gas(5.0), 1.0, 1.0), bogoliubov(5.0), 1e-6, 1.3
    moved = final(hb.solve(gas(5.0), rest.state + size * result.modes[2], (0, t), tol=1e-12))
    change = (moved * np.exp(1j * rest.chemical_potential * t) - rest.state) / size
    turn = np.exp(-1j * result.frequencies[2] * t)
    assert distance(change, result.u[2] * turn + np.conj(result.v[2] * turn)) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("mu", [0.0385, 0.03853])
def test_the_triangular_point_loses_its_stability_at_rouths_mass(mu):
    def energy(q, p):
        pull = (1 - mu) / jnp.hypot(q[0] + mu, q[1]) + mu / jnp.hypot(q[0] - 1 + mu, q[1])
        return p @ p / 2 + q[1] * p[0] - q[0] * p[1] - pull

    q = np.array([0.5 - mu, 3**0.5 / 2])
    result = hb.normal_modes(hb.HamiltonianSystem(energy), (q, np.array([-q[1], q[0]])))
    exact = np.sqrt(np.roots([1, -1, 27 * mu * (1 - mu) / 4]) + 0j)
    assert np.sort(result.frequencies.round(9)) == pytest.approx(np.sort(exact.round(9)))
    assert result.stable == (mu < 0.03852)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "points", "is_relaxed"),
    [(hb.LegendreGalerkin, 160, True), (hb.FiniteDifference, 2000, False)],
)
def test_the_kink_has_a_zero_mode_a_shape_mode_and_a_continuum(kind, points, is_relaxed):
    space = kind((-20, 20), points, left=hb.Dirichlet(-1), right=hb.Dirichlet(1))
    wave = hb.SemilinearWave(space, lambda u: (1 - u**2) ** 2 / 2)
    result = hb.normal_modes(wave, hb.ground_state(wave, jnp.tanh) if is_relaxed else jnp.tanh, 3)
    assert result.frequencies[0] == 0
    assert complex(result.frequencies[1]) ** 2 == pytest.approx(3, abs=2e-4)
    assert 2 < result.frequencies[2].real < 2.01
    assert result.stable
    assert distance(result.modes[0][0] / result.modes[0][0].max(), np.cosh(space.x) ** -2) < 0.05


@pytest.mark.slow
def test_solitons_that_turn_or_travel_are_stable_where_theory_says():
    space = hb.FourierGalerkin((-30, 30), 200)
    kdv = hb.KdV(space, lambda u: -(u**3))
    assert hb.normal_modes(kdv, hb.ground_state(kdv, lambda x: jnp.exp(-(x**2)), 0.5)).stable
    # The charge of this Q-ball falls with its frequency only above 1/√2.
    wave = hb.SemilinearWave(space, lambda u: (abs(u) ** 2 - abs(u) ** 4) / 2)
    for omega in 0.75, 0.65:
        u = (1 - omega**2) ** 0.5 / np.cosh((1 - omega**2) ** 0.5 * space.x) + 0j
        result = hb.normal_modes(wave, (u, -1j * omega * u), 3)
        assert result.stable == (omega > 0.5**0.5)
        assert np.count_nonzero(result.frequencies) == 1


@pytest.mark.slow
def test_a_round_gas_breathes_at_twice_the_frequency_of_its_trap():
    system = hb.Schrodinger(hb.Radial(8.0, 48, dimension=2), lambda rho, r: (r**2 + 20 * rho) * rho)
    assert frequencies(system, hb.ground_state(system, 1.0, 1.0), 2) == pytest.approx([0, 4])


@pytest.mark.slow
def test_damping_shifts_the_frequencies():
    wave = hb.SemilinearWave(RING, lambda u: u**2 / 2, damping=0.2)
    assert frequencies(wave, 0.0, 3) == pytest.approx(np.sqrt([0.99, 1.99, 1.99]) - 0.1j)


@pytest.mark.slow
def test_the_equilibrium_moves_with_a_parameter_in_first_and_second_derivatives():
    def squared(load):
        # The angle at rest is arcsin(load), so that ω² = √(1 − load²).
        pendulum = hb.MechanicalSystem(lambda q: -jnp.cos(q) - load * q)
        return hb.normal_modes(pendulum, np.arcsin(0.6)).frequencies[0].real ** 2

    assert float(jax.grad(squared)(0.6)) == pytest.approx(-0.75)
    assert float(jax.hessian(squared)(0.6)) == pytest.approx(-(0.8**-3))
    assert np.isnan(jax.jacfwd(jax.hessian(squared))(0.6))


@pytest.mark.slow
def test_a_bogoliubov_mode_has_the_derivative_of_finite_differences():
    def numbers(result):
        return jnp.stack([result.frequencies[2].real, jnp.abs(result.v[2, 50]) ** 2])

    expected = [slope(lambda beta, i=i: numbers(bogoliubov(beta))[i], 3.0) for i in range(2)]
    through = jax.jacfwd(lambda beta: numbers(bogoliubov(beta)))(3.0)
    assert np.asarray(through) == pytest.approx(expected, rel=1e-7)
    rest = hb.ground_state(gas(3.0), 1.0, 1.0)
    beside = jax.grad(lambda beta: hb.normal_modes(gas(beta), rest, 5).frequencies[2].real)(3.0)
    assert float(beside) == pytest.approx(expected[0], rel=1e-7)


def test_a_sweep_reports_each_members_status():
    grid = hb.sweep(lambda q: hb.normal_modes(plane(hat=1.0), q), {"q": np.eye(3, 2) * [1, 0.5]})
    assert grid.ok.tolist() == [True, False, True]
    assert grid.values.stable.tolist() == [True, False, False]
    assert grid.values.frequencies[2] == pytest.approx([2j, 2j])

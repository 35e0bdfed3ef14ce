"""The modes of systems whose matrix is not formed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hbvm_jax as hb

pytestmark = pytest.mark.slow

TORUS = hb.FourierGalerkin([(0, 2 * np.pi)] * 2, 26)
SQUARES = np.sort(np.add.outer(np.arange(-6, 7) ** 2, np.arange(-6, 7) ** 2).ravel())


def uniform(strength):
    return hb.Schrodinger(TORUS, lambda rho: strength * rho**2)


@pytest.mark.parametrize("near", [0.0, 7.0])
def test_every_copy_of_a_multiple_frequency_is_found(near):
    exact = np.sqrt(SQUARES * (SQUARES + 4.0))
    result = hb.normal_modes(uniform(1.0), 1.0, near=near)
    nearest = exact[np.argsort(abs(exact - near))][:10]
    assert np.asarray(result.frequencies) == pytest.approx(nearest, abs=1e-10)
    assert np.linalg.matrix_rank(result.u.reshape(10, -1), tol=1e-3) == 10
    assert result.stable


def test_a_uniform_gas_that_attracts_is_modulationally_unstable():
    result = hb.normal_modes(uniform(-0.4), 1.0)
    assert np.asarray(result.frequencies[:5]) == pytest.approx([0] + [0.6**0.5 * 1j] * 4)
    assert not result.stable


def test_a_damped_field_needs_its_own_left_vectors():
    def decay(damping):
        wave = hb.SemilinearWave(TORUS, lambda u: u**2 / 2, damping=damping)
        return hb.normal_modes(wave, 0.0, 5).frequencies

    frequencies, change = jax.jvp(decay, (0.2,), (1.0,))
    roots = np.sqrt(0.99 + SQUARES[:5])
    assert np.asarray(frequencies) == pytest.approx(roots - 0.1j)
    assert np.asarray(change) == pytest.approx(-0.05 / roots - 0.5j)


def test_a_frequency_is_differentiated_at_a_fixed_mass():
    def lowest(strength):
        return hb.normal_modes(uniform(strength), 1.0).frequencies[1].real

    assert float(jax.grad(lowest)(1.0)) == pytest.approx(2 / 5**0.5)

    def squared(load):
        # The field rests where sin u is the load, and its lowest ω² is cos u.
        wave = hb.SemilinearWave(TORUS, lambda u: -jnp.cos(u) - load * u)
        return hb.normal_modes(wave, np.arcsin(0.6), 1).frequencies[0].real ** 2

    assert float(jax.jacfwd(squared)(0.6)) == pytest.approx(-0.75)


@pytest.mark.parametrize("defect", [0.0, -1.0])
def test_an_instability_far_from_the_modes_of_a_long_chain_is_noticed(defect):
    chain = hb.MechanicalSystem(lambda q: (jnp.sum(jnp.diff(q) ** 2) + defect * q[300] ** 2) / 2)
    result = hb.normal_modes(chain, np.zeros(700), 4)
    matrix = np.diag([1.0] + [2.0] * 698 + [1.0]) - np.eye(700, k=1) - np.eye(700, k=-1)
    matrix[300, 300] += defect
    squares = np.linalg.eigvalsh(matrix)[1:5] if defect else np.linalg.eigvalsh(matrix)[:4]
    assert np.asarray(result.frequencies) ** 2 == pytest.approx(squares, abs=1e-13)
    assert result.stable == (defect == 0)


def test_a_rotating_vortex_lattice_has_two_zero_modes_and_the_shifted_dipole_mode():
    space, rotation = hb.FourierGalerkin([(-7, 7)] * 2, 48), 0.65
    x, y = space.grid

    def energy(psi):
        along_x, along_y, density = space.diff(psi, 0), space.diff(psi, 1), abs(psi) ** 2
        spin = jnp.imag(jnp.conj(psi) * (x * along_y - y * along_x))
        squares = abs(along_x) ** 2 + abs(along_y) ** 2 + (x**2 + y**2) * density
        return space.integrate(squares / 2 + 50 * density**2 - rotation * spin)

    system = hb.HamiltonianField(space, energy, flow=lambda g: -0.5j * g)
    guess = ((x + 1j * y) ** 4 - 2 - 1j) * jnp.exp(-(x**2 + y**2) / 2)
    result = hb.normal_modes(system, hb.ground_state(system, guess, 1.0), 5)
    assert np.count_nonzero(result.frequencies) == 3
    assert complex(result.frequencies[4]) == pytest.approx(1 - rotation, abs=1e-3)
    assert result.stable


def test_a_large_system_under_jit_is_refused_with_the_remedy():
    system = hb.Schrodinger(hb.FourierGalerkin([(0, 1)] * 2, 64), jnp.square)
    with pytest.raises(ValueError, match="outside jit, vmap and sweep"):
        jax.jit(lambda psi: hb.normal_modes(system, psi))(1.0)

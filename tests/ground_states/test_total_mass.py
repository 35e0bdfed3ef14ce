"""Ground states of fields that share one mass."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hbvm_jax as hb

SPACE = hb.FourierGalerkin((-8, 8), 48)
GUESS = (1 + 0j, 1 + 0j)


def coupled(detuning=0.5):
    def energy(fields, x):
        a, b = fields
        own = sum(abs(SPACE.diff(u)) ** 2 + x**2 * abs(u) ** 2 for u in fields)
        return SPACE.integrate(own + detuning * abs(b) ** 2 + 2 * jnp.real(a.conj() * b)) / 2

    return hb.HamiltonianField(SPACE, energy, flow=lambda g: jax.tree.map(lambda u: -1j * u, g))


@pytest.mark.slow
def test_coupled_fields_share_one_chemical_potential_and_are_stationary():
    rest = hb.ground_state(coupled(), GUESS, total_mass=1.0)
    assert float(rest.chemical_potential) == pytest.approx(0.2192236, abs=1e-7)
    assert float(rest.energy) == pytest.approx(0.1096118, abs=1e-7)
    gap = 4.25**0.5
    result = hb.normal_modes(coupled(), rest, 5)
    assert np.asarray(result.frequencies) == pytest.approx([0, 2, gap, 4, 2 + gap])


@pytest.mark.slow
def test_a_mass_for_each_coupled_field_is_reported_unless_it_is_stationary():
    with pytest.warns(UserWarning, match="not stationary.*total_mass"):
        rest = hb.ground_state(coupled(), GUESS, 0.5)
    assert not rest.ok
    assert float(rest.energy) == pytest.approx(0.125)
    assert jax.eval_shape(lambda: hb.solve(coupled(), rest, (0, 1))).energy.shape == (2,)
    with pytest.raises(ValueError, match="not stationary"):
        hb.normal_modes(coupled(), rest, 5)
    assert hb.ground_state(coupled(0.0), GUESS, 0.5).ok


def test_a_total_mass_is_divided_where_the_energy_is_least():
    ring = hb.FourierGalerkin((0, 1), 8)
    mixture = hb.Schrodinger(ring, lambda rho: rho["a"] ** 2 + 3 * rho["b"] ** 2)
    rest = hb.ground_state(mixture, {"a": 1.0, "b": 0.0}, total_mass=4.0)
    assert jax.tree.map(float, mixture.mass(rest.state)) == pytest.approx({"a": 3, "b": 1})
    assert float(rest.chemical_potential) == pytest.approx(6)


def test_bad_total_masses_are_named():
    gas = hb.Schrodinger(SPACE, jnp.square)
    for options, message in [
        ({"mass": 1.0, "total_mass": 1.0}, "Give one of"),
        ({"total_mass": [1.0, 2.0]}, "one number"),
        ({"total_mass": -1.0}, "cannot be negative"),
    ]:
        with pytest.raises(ValueError, match=message):
            hb.ground_state(gas, 1.0, **options)

import jax.numpy as jnp
import numpy as np
import pytest

import hbvm_jax as hb
from tests.helpers import RING, distance, rates

BOX = hb.FourierGalerkin([(0, 2 * np.pi), (0, np.pi)], (8, 7))
X, Y = map(np.asarray, BOX.grid)
WAVE = np.exp(1j * (3 * X - 4 * Y))


@pytest.mark.parametrize("part", [np.real, np.asarray])
def test_derivatives_of_a_plane_wave(part):
    assert distance(BOX.diff(part(WAVE)), part(3j * WAVE)) < 1e-13
    assert distance(BOX.diff(part(WAVE)[None], 1, order=3)[0], part(64j * WAVE)) < 1e-11
    shifted = BOX.apply(lambda kx, ky: np.exp(1j * (kx + ky / 2)), part(WAVE))
    assert distance(shifted, part(np.exp(1j) * WAVE)) < 1e-14
    assert shifted.dtype == part(WAVE).dtype


def test_any_symbol_acts_on_a_complex_field():
    def symbol(kx, ky):
        return (1 + 2j) * kx + 1j * ky**2 - 3

    assert distance(BOX.apply(symbol, WAVE), symbol(3, -4) * WAVE) < 1e-13
    assert BOX.integrate(1j * WAVE * WAVE.conj()) == pytest.approx(2j * np.pi**2)


def test_the_highest_mode_has_no_odd_derivative():
    zigzag = np.cos(8 * RING.x)
    assert distance(RING.apply(lambda k: 1j * k + k**2, zigzag), 64 * zigzag) < 1e-12


def test_differences_have_their_order():
    spaces = [hb.FiniteDifference((0, 2 * np.pi), points, 4) for points in (32, 64)]
    errors = [distance(space.diff(np.sin(space.x)), np.cos(space.x)) for space in spaces]
    assert rates(errors) == pytest.approx(4, abs=0.05)


HINGED = hb.FiniteDifference((0, 1), 16, left=hb.Dirichlet(0), right=hb.Dirichlet(0))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda u: RING.apply(lambda k: k, u), "real field complex"),
        (lambda u: RING.diff(u, axis=1), "axis must be below 1"),
        (lambda u: RING.diff({"a": u}), "one by one"),
        (lambda u: HINGED.apply(lambda k: 1j * k, u), "even in the wavenumber"),
    ],
)
def test_what_has_no_meaning_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(jnp.ones(16))

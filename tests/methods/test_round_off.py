from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hbvm_jax as hb
from hbvm_jax.methods.rounding import exact_product


def test_a_product_and_its_error_add_up_to_the_true_product():
    x = np.random.default_rng(0).normal(size=200)
    for h in 0.1, 1 / 3, -7e-5:
        for number, product, error in zip(
            x, *map(np.asarray, jax.jit(exact_product)(h, x)), strict=True
        ):
            assert product == h * number
            missed = Fraction(h) * Fraction(number) - Fraction(product) - Fraction(error)
            assert abs(missed) < 1e-22 * abs(product)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "h", "mean", "ripple"),
    [(hb.HBVM(12, 6), 0.1, 2.0, 1 / 8), (hb.HBVM(2, 1), 0.03, 0.0, 1.0)],
    ids=["a shift that follows the solution", "what the iteration leaves"],
)
def test_the_energy_of_a_field_does_not_drift(method, h, mean, ripple):
    ring, steps = hb.FourierGalerkin((0, 2 * np.pi), 8), 20_000
    wave = hb.SemilinearWave(ring, lambda u: u**4 / 4)

    def error(size):
        y0 = (size * (mean + ripple * jnp.cos(ring.x)), 0.0)
        solution = hb.solve(wave, y0, (0, h * steps), h=h, method=method)
        return solution.energy_error[-1] / solution.energy[0]

    errors = np.asarray(jax.jit(lambda a: jax.lax.map(error, a))(np.linspace(0.9, 1.1, 16)))
    assert errors.std() < 2e-16 * np.sqrt(steps)
    # Random walks end on either side. Beside them, what the iteration leaves adds up like log t.
    assert abs(errors.mean()) < errors.std() + 1e-19 * steps

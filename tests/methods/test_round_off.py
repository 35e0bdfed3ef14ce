from fractions import Fraction

import jax
import numpy as np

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

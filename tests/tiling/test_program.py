"""A rewritten program must compute what the program does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hbvm_jax as hb
from hbvm_jax.stepping import decomposition
from hbvm_jax.tiling import Layout, tiled
from hbvm_jax.tracing.transforms import accurate_sum, largest, scrambled
from tests.helpers import distance

GRID = (11, 14, 6)
# Neither axis is a multiple of its tiles.
LAYOUT = Layout(GRID, None, 400)
FIELD = np.random.default_rng(0).normal(size=(2, *GRID))
TABLE = np.random.default_rng(1).normal(size=(11, 11))


def filtered(u):
    return jnp.fft.irfftn(jnp.fft.rfftn(u, axes=(1, 2, 3)) ** 2, GRID, (1, 2, 3))


def relaxed(u):
    def body(state):
        n, v = state
        return n + 1, jax.lax.cond(n % 2 == 0, lambda: jnp.tanh(v + u[::-1]), lambda: v / v.std())

    return jax.lax.while_loop(lambda state: state[0] < 3, body, (0, 2 * u))


FUNCTIONS = {
    "transforms": lambda u: (filtered(u), jnp.fft.ifftn(jnp.sin(jnp.fft.fftn(u[0]) / 99))),
    "reductions": lambda u: (largest(*u), u.sum(1), (u > 3).any(), u - u.mean(), u.argmax(3)),
    "products": lambda u: (
        jnp.einsum("ab,cbyz->cayz", TABLE, u),
        jnp.einsum("cxyz,dxyz->cd", u, u**2),
        jnp.tanh(u[0][..., None] * TABLE[:1, None, None]) @ TABLE[0],
    ),
    "neighbours": lambda u: (
        jnp.roll(u, (1, 2), (1, 2)) * u,
        jnp.cumsum(u, 1)[:, ::2] + 1,
        jnp.pad(jnp.diff(u, axis=2), 1),
        jnp.swapaxes(u[0, :, :11], 0, 1) + u[1, :, :11],
    ),
    "unknown primitives": lambda u: (jnp.sort(u, 1) + u, jnp.exp(u).ravel()[7], u.at[0, 3].set(1)),
    "loops": lambda u: (
        relaxed(u),
        jax.lax.scan(lambda v, x: (jnp.cos(v * x), v.sum()), u, u[:, 0, 0, 0]),
    ),
    "coordinates": lambda u: u[0] * jnp.exp(-sum(jnp.indices(GRID)) / 9) * scrambled(GRID, float),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_tiles_change_no_result(name):
    function = FUNCTIONS[name]
    results = jax.jit(tiled(function, LAYOUT))(FIELD), jax.jit(function)(FIELD)
    for a, b in zip(*map(jax.tree.leaves, results), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-12, atol=1e-12, strict=True)


def test_what_lies_between_two_transforms_is_never_whole():
    def stages(u):
        return jnp.sum(jnp.sin(TABLE[0].reshape(-1, 1, 1, 1) * filtered(u)[:1]), axis=0)

    def text(function):
        return jax.jit(function).lower(FIELD).as_text()

    assert "11x11x14x6xf64" in text(stages)
    assert "11x11x14x6xf64" not in text(tiled(stages, LAYOUT))


def test_batches_and_derivatives_pass_through():
    def results(function):
        def total(a):
            return jnp.sum(function(a * FIELD) ** 2)

        return jax.jit(lambda a: (jax.vmap(total)(a), jax.hessian(total)(a[0])))(jnp.arange(1.0, 3))

    for a, b in zip(results(tiled(filtered, LAYOUT)), results(filtered), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-13)


def test_an_accurate_sum_keeps_what_a_large_term_would_hide():
    terms = np.full((300, 300), 2.0**-60)
    terms[0, 0], terms[-1, -1] = 1, -1
    assert accurate_sum(terms) == pytest.approx((300**2 - 2) * 2.0**-60, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("points", "is_default", "in_tiles"),
    [
        ((64, 64, 64), True, True),
        ((64, 64, 64), False, False),
        ((128, 128, 128), False, True),
        ((1024, 1024), True, False),
        ((2048, 1024), True, True),
    ],
)
def test_which_runs_are_tiled(points, is_default, in_tiles):
    wave = hb.SemilinearWave(hb.FourierGalerkin([(0, 1)] * len(points), points), jnp.cos)
    assert (decomposition.choose_layout(wave, None, is_default).tile is not None) == in_tiles


# Round-off moves chosen steps a little, and with them a small part of their error of 1e-9.
@pytest.mark.slow
@pytest.mark.parametrize(("h", "bound"), [(0.25, 5e-14), (None, 1e-11)])
def test_a_large_run_has_the_numbers_of_one_that_is_not_tiled(monkeypatch, h, bound):
    space = hb.FourierGalerkin([(-6, 6)] * 3, (18, 16, 14))
    wave = hb.SemilinearWave(space, lambda u, x: (u**2 - 1) ** 2 / 4 + jnp.cos(x) * u / 9)

    def run():
        bubble = lambda x, y, z: 2 * jnp.exp(-(x**2 + y**2 + z**2) / 6) - 1  # noqa: E731
        return hb.solve(wave, (bubble, 0), (0, 2), t_eval=[0, 0.7, 2], h=h)

    whole = run()
    monkeypatch.setattr(decomposition, "_LARGE", 0)
    monkeypatch.setattr(decomposition, "_SMALLEST_TILE", 1000)
    monkeypatch.setattr(decomposition, "_POINTS_FOR_ANY_METHOD", 0)
    assert decomposition.choose_layout(wave, None, is_default=h is None).tile == 1000
    in_tiles = run()
    assert in_tiles.method == whole.method
    assert distance(in_tiles.ys, whole.ys) < bound
    assert np.abs(in_tiles.energy_error).max() < 2e-14 * whole.energy[0]

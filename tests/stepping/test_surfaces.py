"""Surfaces on which the force jumps, given as functions in `jumps`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hbvm_jax as hb
from tests.helpers import distance, drift, final
from tests.stepping.zeros import SHAPES, shaped


def valley(y0, end, **options):
    options = {"max_steps": 900, "jumps": [lambda t, y: y[0]], **options}
    return hb.solve(hb.MechanicalSystem(jnp.abs), y0, (0, end), **options)


def exact_valley(height, t):
    """The exact solution from rest at q = `height`, which is a chain of parabolas."""
    half = 2 * jnp.sqrt(2 * height)
    turns = jnp.round(t / half)
    sign, since = 1 - 2 * (turns % 2), t - turns * half
    return sign * (height - since**2 / 2), -sign * since


@pytest.mark.slow
def test_a_corner_of_the_energy_costs_no_accuracy():
    solution = valley((1.0, 0.0), 100.0)
    assert distance(final(solution), exact_valley(1.0, 100.0)) < 1e-11
    assert drift(solution) < 1e-13


@pytest.mark.parametrize(
    ("q0", "p0", "end"), [(0.0, 1.0, -21.5), (0.0, 1.0, 21.5), (1e-300, -1.0, 5.5)]
)
def test_a_start_on_the_surface(q0, p0, end):
    assert distance(final(valley((q0, p0), end)), exact_valley(0.5, end - p0)) < 1e-11


@pytest.mark.parametrize("speed", [5e-5, -5e-5])
def test_low_hops_far_from_the_origin_do_not_pass_for_noise_in_the_force(speed):
    system, jumps = hb.MechanicalSystem(lambda q: jnp.abs(q + 1)), [lambda t, y: y[0] + 1]
    # After ten hops and three tenths, 0.4 of the speed is left. Their height has seven digits.
    solution = hb.solve(system, (-1.0, speed), (0, 10.3e-4), h=0.3, jumps=jumps)
    assert final(solution)[1] == pytest.approx(0.4 * speed, rel=1e-4, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["q³", "∛q", "sign q", "q²", "|q|", "max(q, 0)", "1e-30 q³"])
def test_a_surface_may_be_any_kind_of_zero(shape):
    surface = shaped(list(SHAPES).index(shape))
    solution = valley((1.0, 0.0), 10.0, jumps=[lambda t, y: surface(y[0])], h=0.3)
    assert distance(final(solution), exact_valley(1.0, 10.0)) < 1e-11


def test_a_run_continues_across_the_next_surface():
    first = valley((1.0, 0.0), 1.4)
    system, jumps = hb.MechanicalSystem(jnp.abs), [lambda t, y: y[0]]
    rest = hb.solve(system, first, (1.4, 9), jumps=jumps, max_steps=900)
    assert distance(final(rest), exact_valley(1.0, 9.0)) < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("control", [{}, {"h": 0.3}], ids=["tol", "h"])
def test_derivatives_cross_the_surface(control):
    def position(height):
        return valley((height, 0.0), 5.0, max_steps=120, **control).ys[0][-1]

    mode = jax.jacfwd if control else jax.grad
    heights = np.array([1.0, 0.4, 2.0])
    exact = jax.vmap(jax.grad(lambda height: exact_valley(height, 5.0)[0]))(heights)
    assert distance(jax.jit(jax.vmap(mode(position)))(heights), exact) < 1e-11


@pytest.mark.slow
def test_two_surfaces_that_are_met_at_once():
    def position(heights):
        system = hb.MechanicalSystem(lambda q: jnp.abs(q).sum())
        return hb.solve(system, (heights, np.zeros(2)), (0, 5), jumps=[lambda t, y: y[0]]).ys[0][-1]

    exact = jax.jacfwd(lambda heights: exact_valley(heights, 5.0)[0])(np.ones(2))
    assert distance(jax.jit(jax.jacfwd(position))(np.ones(2)), exact) < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize("control", [{}, {"h": 0.3}], ids=["tol", "h"])
def test_a_solution_goes_on_more_slowly_beyond_the_surface_or_fails_if_it_slides(control):
    """q falls at speed 1 to zero, and at `speed` from there. A step across may have no solution."""
    starts = np.linspace(0.1, 2.1, 24)

    @jax.jit
    @jax.vmap
    def run(start, speed):
        system = hb.HamiltonianSystem(lambda q, p: -jnp.where(q > 0, 1.0, speed) * p)
        options = {"jumps": [lambda t, y: y[0]], "max_steps": 400, "throw": False}
        return hb.solve(system, (start, 1.0), (0, 3), **options, **control)

    slower = run(starts, np.full(24, 1e-3))
    np.testing.assert_allclose(slower.ys[0][:, -1], 1e-3 * (starts - 3), rtol=1e-11)
    sliding = run(starts, np.full(24, -1.0)).status
    np.testing.assert_allclose(sliding.time, starts)
    assert np.all(sliding.code == sliding.code[0])
    assert "slides" in jax.tree.map(lambda leaf: leaf[0], sliding).message


@pytest.mark.slow
def test_a_solution_that_slides_along_the_surface_fails():
    system = hb.HamiltonianSystem(lambda q, p: -jnp.sign(q) * p)
    options = {"jumps": [lambda t, y: y[0]], "max_steps": 200, "throw": False}
    solution = hb.solve(system, (1.0, 1.0), (0, 3), **options)
    assert "slides" in solution.status.message
    assert solution.status.time == pytest.approx(1)

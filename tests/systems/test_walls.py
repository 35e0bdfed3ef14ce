"""Fields between boundaries and in balls, against exact solutions."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import hbvm_jax as hb
from tests.helpers import RING, distance, drift, final, rates, slope

slow = pytest.mark.slow


def sine_gordon(u):
    return 1 - jnp.cos(u)


def breather(x, t):
    return 4 * jnp.arctan(0.75 * jnp.sin(0.8 * t) / jnp.cosh(0.6 * x))


def kink(x, y, t):
    return 4 * jnp.arctan(jnp.exp((0.6 * x + 0.8 * y - 0.5 * t) / 0.75**0.5))


def by(index, function):
    """The partial derivative by one argument."""

    def derivative(*args):
        args = [jnp.asarray(x, float) for x in args]
        units = [jnp.full_like(x, i == index % len(args)) for i, x in enumerate(args)]
        return jax.jvp(function, args, units)[1]

    return derivative


def state(field, space, t):
    return field(*space.grid, t), by(-1, field)(*space.grid, t)


def interval(points, elements=1):
    sides = hb.Dirichlet(partial(breather, -3.0)), hb.Neumann(lambda t: by(0, breather)(4.0, t))
    return hb.LegendreGalerkin((-3, 4), points, *sides, elements=elements)


def energy(field, space, t):
    u, v = state(field, space, t)
    slopes = (by(i, field)(*space.grid, t) for i in range(len(space.shape)))
    return float(space.integrate(v**2 / 2 + sum(x**2 for x in slopes) / 2 + sine_gordon(u)))


def solve_for(field, space, end, **options):
    wave = hb.SemilinearWave(space, sine_gordon)
    return hb.solve(wave, state(field, space, 0.0), (0, end), **options)


@pytest.mark.slow
def test_a_breather_between_moving_boundaries():
    space = interval(40)
    solution = solve_for(breather, space, 10)
    assert distance(final(solution)[0], breather(space.x, 10)) < 1e-10
    assert distance(final(solution), state(breather, space, 10)) < 1e-8
    sides = np.array([-3.0, 4.0])
    assert distance(space.evaluate(solution.ys[0][-1], sides), breather(sides, 10)) < 1e-10
    assert solution.energy[-1] == pytest.approx(energy(breather, interval(80), 10), 1e-11)
    assert abs(solution.work[-1]) > 0.1
    assert drift(solution) < 1e-12


@slow
@pytest.mark.parametrize(("points", "elements"), [((10, 18, 26), 1), ((16, 28, 40), 3)])
def test_the_error_falls_exponentially_and_is_estimated(points, elements):
    errors = []
    for space in (interval(n, elements) for n in points):
        solution = solve_for(breather, space, 3, h=0.125)
        errors.append(distance(final(solution)[0], breather(space.x, 3)))
        assert errors[-1] / 10 < solution.error_estimate["space"] < 300 * errors[-1]
    assert rates(errors).min() > np.log2(100)


@slow
def test_the_round_off_of_the_finest_element_does_not_shorten_the_steps():
    space = interval(512)
    solution = solve_for(breather, space, 5, max_steps=150)
    assert distance(final(solution)[0], breather(space.x, 5)) < 1e-9


@slow
def test_a_kink_crosses_a_box_whose_boundary_values_follow_it():
    # The round-off of the boundary work grows quickly with the points, and is 1e-11 at 32.
    across = hb.LegendreGalerkin(
        (-2, 2), 28, hb.Dirichlet(kink), hb.Dirichlet(lambda t, y: kink(2, y, t))
    )
    flux = hb.Neumann(lambda x, t: by(1, kink)(x, 2, t))
    space = hb.Product(across, hb.LegendreGalerkin((-1, 2), 28, hb.Dirichlet(kink), flux, 2))
    solution = solve_for(kink, space, 2)
    assert distance(final(solution)[0], kink(*space.grid, 2)) < 1e-9
    assert solution.energy[-1] == pytest.approx(energy(kink, space, 2), 1e-10)
    assert drift(solution) < 1e-11


@slow
def test_finite_differences_keep_their_order_in_a_box():
    errors, condition = [], hb.Dirichlet(kink)
    for points in 15, 31:
        axis = hb.FiniteDifference((-1, 1), points, left=condition, right=condition)
        solution = solve_for(kink, space := hb.Product(axis, axis), 1, h=0.1)
        errors.append(distance(final(solution)[0], kink(*space.grid, 1)))
        assert drift(solution) < 1e-12
    assert rates(errors) == pytest.approx(2, abs=0.15)


@slow
def test_a_damped_plane_wave_in_a_channel():
    def wave(x, y, t):
        return jnp.exp(1j * (1.3 * x + 2 * y - 6.69 * t))

    def layer(x):
        return 1 + x**2

    conditions = hb.Dirichlet(wave), hb.Neumann(lambda x, y, t: 1.3j * wave(x, y, t))
    space = hb.Product(hb.LegendreGalerkin((0, 2), 18, *conditions), RING)
    system = hb.Schrodinger(
        space,
        lambda rho: rho**2 / 2,
        damping=layer,
        forcing=lambda x, y, t: layer(x) * wave(x, y, t),
    )
    solution = hb.solve(system, wave(*space.grid, 0), (0, 1))
    assert distance(final(solution), wave(*space.grid, 1)) < 1e-9
    assert system.momentum(final(solution), axis=1) == pytest.approx(8 * np.pi)
    assert drift(solution) < 1e-11


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"h": 0.02, "method": hb.SplitStep()}, marks=slow),
        pytest.param({"h": 0.004, "method": hb.BlanesMoan()}, marks=slow),
    ],
)
def test_a_bessel_mode_in_a_cylinder(options):
    space, k = (
        hb.Product(hb.Radial(1, 16, 2, hb.Neumann(0)), RING),
        scipy.special.jnp_zeros(0, 1)[0],
    )
    mode = scipy.special.j0(k * space.grid[0]) * np.cos(2 * space.grid[1])
    solution = hb.solve(hb.SemilinearWave(space, lambda u: u**2 / 2), (mode, 0), (0, 1), **options)
    assert distance(final(solution)[0], mode * np.cos(np.sqrt(k**2 + 5))) < 1e-10


@slow
def test_hydrogen_as_an_energy_of_one_s_own():
    ball = hb.Radial(30, 48)

    def hamiltonian(psi, r):
        return ball.integrate(jnp.abs(ball.diff(psi)) ** 2 - 2 / r * jnp.abs(psi) ** 2) / 2

    atom = hb.HamiltonianField(ball, hamiltonian, lambda g: -1j * g)
    solution = hb.solve(atom, np.exp(-ball.x) + 0j, (0, 3))
    assert solution.method.startswith("Exponential")
    assert distance(final(solution), np.exp(3j - ball.x)) < 1e-9
    assert solution.energy[0] == pytest.approx(-np.pi / 2)


@slow
def test_an_energy_of_one_s_own_between_moving_boundaries():
    space = interval(40)

    def doubled(y):
        return space.integrate(y[1] ** 2 / 4 + space.diff(y[0]) ** 2 + 2 * sine_gordon(y[0]))

    u, v = state(breather, space, 0.0)
    solution = hb.solve(hb.HamiltonianField(space, doubled), (u, 2 * v), (0, 3))
    u, v = state(breather, space, 3.0)
    assert distance(final(solution), (u, 2 * v)) < 1e-8
    assert solution.energy[-1] == pytest.approx(2 * energy(breather, space, 3), 1e-10)


@slow
def test_a_wave_speed_that_varies_between_moving_boundaries():
    def mode(x, t):
        return jnp.sin(3 * jnp.log(x) + 0.4) / jnp.sqrt(x) * jnp.cos(9.25**0.5 * t)

    sides = (hb.Dirichlet(partial(mode, x)) for x in (1.0, 2.0))
    space = hb.LegendreGalerkin((1, 2), 40, *sides, elements=2)
    string = hb.HamiltonianField(
        space, lambda y, x: space.integrate(y[1] ** 2 + (x * space.diff(y[0])) ** 2) / 2
    )
    solution = hb.solve(string, state(mode, space, 0.0), (0, 2), max_steps=60)
    assert distance(final(solution), state(mode, space, 2.0)) < 1e-8
    assert solution.error_estimate["space"] < 1e-8
    assert drift(solution) < 1e-11


@slow
def test_a_flow_along_a_channel_and_a_hinged_beam_across_it():
    space = hb.Product(RING, hb.LegendreGalerkin((0, np.pi), 16))
    system = hb.HamiltonianField(
        space,
        lambda u: space.integrate(space.diff(u) ** 2 + space.diff(u, 1, 2) ** 2) / 2,
        space.diff,
    )
    x, y = space.grid
    solution = hb.solve(system, np.cos(2 * x) * np.sin(y), (0, 1))
    assert distance(final(solution), np.cos(2 * x + 10) * np.sin(y)) < 1e-9


@slow
def test_derivatives_by_the_boundary_values_the_length_and_a_trap():
    def loss(parameters):
        length, push, flux, trap = parameters
        sides = hb.Dirichlet(lambda t: push * jnp.sin(t) ** 4), hb.Neumann(flux)
        space = hb.LegendreGalerkin((0, length), 20, *sides)
        wave = hb.SemilinearWave(space, lambda u, x: sine_gordon(u) + 30 * trap * (x * u) ** 2)
        solution = hb.solve(wave, (lambda x: flux * x**5 / (5 * length**4), 0), (0, 1), h=0.05)
        return space.evaluate(solution.ys[0][-1], 0.7) + solution.energy[-1]

    at, compiled = np.array([2.0, 0.5, 0.1, 1.0]), jax.jit(loss)
    expected = [slope(lambda d, e=e: compiled(at + d * e), 0.0, 1e-4) for e in np.eye(4)]
    assert np.asarray(jax.jit(jax.grad(loss))(at)) == pytest.approx(expected, 1e-6)


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (jnp.sin, np.sin(0.5)),
        (lambda s: 2 * s, 1),
        (lambda y: np.abs(-1 * y), None),
        (lambda t: 2 * t * hb.LegendreGalerkin((0, 1), 4).x, None),
        (lambda y, t: 2 * t * y, None),
    ],
)
def test_the_arguments_of_a_boundary_value(value, expected):
    free = hb.LegendreGalerkin((0, 1), 4, hb.Neumann(0), hb.Neumann(0))
    space = hb.Product(hb.LegendreGalerkin((0, 1), 4, hb.Dirichlet(value)), free)
    system, y0 = hb.SemilinearWave(space, jnp.square).staged((0, 0))
    u, _ = jax.jit(lambda: system.state_at(system.pack(y0), jnp.asarray(0.5)))()
    assert space.evaluate(u, 0, 0.3) == pytest.approx(expected or 0.3)


def test_a_solve_between_boundaries_lowers_for_cuda():
    def run(length):
        space = hb.Product(hb.LegendreGalerkin((0, length), 6, hb.Dirichlet(jnp.sin)), RING)
        system = hb.Schrodinger(space, lambda rho, y: 99 * y**2 * rho)
        return hb.solve(system, 0, (0, 1), h=0.5, method=hb.HBVM(2, 1), throw=False).ys

    assert "dot_general" in jax.jit(run).trace(1.0).lower(lowering_platforms=("cuda",)).as_text()


PUSHED = hb.LegendreGalerkin((0, 1), 8, hb.Dirichlet(jnp.sin))
PULLED = hb.LegendreGalerkin((0, 1), 8, hb.Neumann(1))
STENCIL = hb.FiniteDifference((0, 1), 8, left=hb.Dirichlet(0), right=hb.Dirichlet(0))


@pytest.mark.parametrize(
    ("space", "density", "message"),
    [
        (STENCIL, lambda d, q, p, x: p**2 + x * d(q) ** 2, "Use LegendreGalerkin"),
        (PUSHED, lambda d, q, p, x: p**2 + x * d(d(q)) ** 2, "second derivative"),
        (hb.Radial(1, 8), lambda d, q, p, x: p**2 - q * d(q, order=2), "not along a radius"),
        (PULLED, lambda d, q, p, x: p**2 + x * d(q) ** 2, "force at the boundary"),
        (PUSHED, lambda d, q, p, x: p**2 + d(q, order=2) ** 2, "those of a Laplacian"),
        (PUSHED, lambda d, q, p, x: x * p**2 + d(q) ** 2, "p follows from q_t"),
    ],
)
def test_an_energy_that_the_boundary_conditions_do_not_determine_is_refused(
    space, density, message
):
    system = hb.HamiltonianField(space, lambda y, x: space.integrate(density(space.diff, *y, x)))
    with pytest.raises(ValueError, match=message):
        hb.solve(system, (0, 0), (0, 1))


def test_other_combinations_are_refused():
    space = hb.LegendreGalerkin((0, 1), 8)
    with pytest.raises(ValueError, match="odd derivative along an axis with boundaries"):
        hb.solve(hb.HamiltonianField(space, lambda u: space.integrate(u**2), space.diff), 0, (0, 1))
    with pytest.raises(ValueError, match="Use ExponentialHBVM"):
        hb.solve(hb.Schrodinger(PUSHED, jnp.square), 0, (0, 1), method=hb.SplitStep())
    box = hb.Product(hb.LegendreGalerkin((0, 1), 8, hb.Dirichlet(lambda t, z: z)), RING)
    with pytest.raises(TypeError, match="only x, y, t"):
        hb.solve(hb.SemilinearWave(box, jnp.square), (0, 0), (0, 1))

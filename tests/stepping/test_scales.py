"""Results and step counts do not depend on units, and `tol` holds for each component."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hbvm_jax as hb
from tests.helpers import RING, distance, drift, final

# With powers of 16 even square roots round alike, and so the step counts must be equal.
UNITS = st.integers(-20, 20).map(lambda n: 16.0**n)


def attempts(solution):
    return int(solution.stats["steps"] + solution.stats["rejected"])


def orbit(length, mass, time, stretch=1.0):
    """Kepler's problem at e = 0.6, whose y is measured in a unit of its own."""
    units = length * np.array([1.0, stretch])
    energy = mass * (length / time) ** 2
    system = hb.MechanicalSystem(
        lambda q: -energy / jnp.linalg.norm(q / units), mass=energy * (time / units) ** 2
    )
    y0 = units * [0.4, 0], energy * time / units * [0, 2.0]
    solution = hb.solve(system, y0, (0, 5 * np.pi * time))
    return final(solution)[0] / units, attempts(solution)


@given(UNITS, UNITS, UNITS, UNITS)
def test_an_orbit_in_any_units(length, mass, time, stretch):
    position, steps = orbit(length, mass, time, stretch)
    assert distance(position, np.array([-1.6, 0])) < 1e-9
    assert steps == orbit(1.0, 1.0, 1.0, stretch)[1]
    # The first guess of an iteration compares the components, and a poor one can shorten a step.
    assert abs(steps - orbit(1.0, 1.0, 1.0)[1]) <= 3


def test_an_orbit_in_decimal_units():
    position, steps = orbit(1e11, 1e30, 1e7)
    assert distance(position, np.array([-1.6, 0])) < 1e-9
    assert abs(steps - orbit(1.0, 1.0, 1.0)[1]) <= 2


def two_waves(space, length, time, a, b):
    """A standing wave, and a faster one in a second field. Each has the unit `a` or `b`."""
    grid = space(length)
    system = hb.SemilinearWave(
        grid,
        lambda u: (u["a"] ** 2 + (400 + (u["a"] / a) ** 2) * u["b"] ** 2) / (2 * time**2),
        dispersion=lambda *k: sum(x**2 for x in k) * (length / time) ** 2,
    )
    x = grid.grid[0] / length
    return system, ({"a": a * jnp.cos(x), "b": b * jnp.sin(x)}, 0), (0, 3 * time)


def ring(length):
    return hb.FourierGalerkin((0, 2 * np.pi * length), 16)


def square(length):
    return hb.FourierGalerkin([(0, 2 * np.pi * length)] * 2, (16, 2))


@pytest.mark.slow
@pytest.mark.parametrize("space", [ring, square])
@settings(max_examples=8)
@given(UNITS, UNITS, UNITS, st.integers(34, 100))
def test_a_small_field_beside_a_large_one_in_any_units(space, length, time, a, smallness):
    b = a * 2.0**-smallness
    solution = hb.solve(*two_waves(space, length, time, a, b))
    plain = hb.solve(*two_waves(space, 1.0, 1.0, 1.0, 2.0**-34))
    truth = hb.solve(*two_waves(space, 1.0, 1.0, 1.0, 2.0**-34), h=0.02)
    assert distance(final(solution)[0]["b"] / b, final(truth)[0]["b"] * 2.0**34) < 3e-9
    assert abs(attempts(solution) - attempts(plain)) <= 3


def springs(size, **options):
    system = hb.MechanicalSystem(lambda q: (q[0] ** 2 + 300**2 * q[1] ** 2) / 2)
    return hb.solve(system, ([1e3, size], [0.0, 0.0]), (0, 2), **options)


@pytest.mark.parametrize("size", [1e-12, 1e-100])
def test_a_small_component_beside_a_large_one(size):
    assert distance(final(springs(size))[0] / [1e3, size], np.cos([2, 600])) < 1e-9


@pytest.mark.slow
def test_tiny_components_that_grow_fast_are_followed():
    """One is unstable, and the other starts from zero and is driven by the large one."""
    unstable = hb.MechanicalSystem(lambda q: (q[0] ** 2 - 400 * q[1] ** 2) / 2)
    q = final(hb.solve(unstable, ([1.0, 1e-60], [0.0, 0.0]), (0, 3)))[0]
    assert q[1] == pytest.approx(1e-60 * np.cosh(60), rel=1e-8, abs=0)
    driven = hb.MechanicalSystem(lambda q: (q[0] ** 2 + 1e4 * q[1] ** 2) / 2 - 1e-30 * q[0] * q[1])
    q = final(hb.solve(driven, ([1.0, 0.0], [0.0, 0.0]), (0, 3)))[0]
    assert q[1] * 9999e30 == pytest.approx(np.cos(3) - np.cos(300), abs=1e-9)


def test_atol_and_a_component_that_stays_zero_cost_no_steps():
    for solution in springs(0.0), springs(1e-12, atol=1e-6):
        assert abs(final(solution)[0][0] - 1e3 * np.cos(2)) < 1e-6
        assert 5 * attempts(solution) < attempts(springs(1e-12))


@pytest.mark.parametrize("options", [{"atol": -1.0}, {"atol": [1.0, 2.0]}, {"atol": 1.0, "h": 0.1}])
def test_a_bad_atol_is_refused(options):
    with pytest.raises(ValueError, match="atol"):
        springs(1.0, **options)


def test_a_store_belongs_to_its_atol(tmp_path):
    springs(1e-12, atol=1e-9, store=tmp_path)
    with pytest.raises(ValueError, match="another atol"):
        springs(1e-12, store=tmp_path)


def test_a_body_that_only_round_off_moves_does_not_stall_the_run():
    """Three planets on one circle leave their star at rest."""
    masses, (i, j) = np.array([100.0, 1, 1, 1]), np.triu_indices(4, 1)
    system = hb.MechanicalSystem(
        lambda q: -jnp.sum(masses[i] * masses[j] / jnp.linalg.norm(q[i] - q[j], axis=1)),
        mass=masses[:, None],
    )
    turns, speed = np.exp(2j * np.pi * np.arange(3) / 3), np.sqrt(100 + 3**-0.5)

    def places(z):
        return np.vstack([[0, 0], np.column_stack([z.real, z.imag])])

    solution = hb.solve(system, (places(turns), places(1j * speed * turns)), (0, 2), max_steps=60)
    assert distance(final(solution)[0], places(turns * np.exp(2j * speed))) < 1e-9


def test_the_front_and_the_noisy_tails_of_a_lattice_wave_do_not_stall_the_run():
    """The force exp(−r) − 1 has an error of 1e-16, however small r is."""
    toda = hb.MechanicalSystem(lambda q: jnp.sum(jnp.exp(-jnp.diff(q)) + jnp.diff(q)))
    n = np.arange(-40.0, 40)

    def soliton(t):
        return jnp.logaddexp(0, 2 * (n - np.sinh(1) * t - 1)) - jnp.logaddexp(
            0, 2 * (n - np.sinh(1) * t)
        )

    solution = hb.solve(toda, jax.jvp(soliton, (0.0,), (1.0,)), (0, 10), max_steps=50)
    assert distance(final(solution)[0], soliton(10.0)) < 1e-9
    for y0 in (0 * n, 1.0 * (n == 0)), (np.exp(-(n**2) / 4), 0 * n):
        assert hb.solve(toda, y0, (0, 10), max_steps=50).ok


def test_a_force_that_sets_in_on_a_resting_particle_beside_a_moving_one():
    for onset in np.linspace(1, 4, 40):
        system = hb.MechanicalSystem(lambda q, t, s=onset: q @ q / 2 - q[1] * (t > s))
        q = final(hb.solve(system, ([1.0, 0.0], [0.0, 0.0]), (0, 5)))[0]
        assert abs(q[1] - (1 - np.cos(5 - onset))) < 1e-9


@pytest.mark.filterwarnings("error")
def test_a_forced_wave_from_zero_is_the_same_for_every_strength():
    exact = -np.cos(RING.x) * (np.cos(210) - np.cos(30 * np.sqrt(2))) / 47
    steps = set()
    for strength in 1.0, 1e-6, 1e-12, 1e20:
        system = hb.SemilinearWave(
            RING,
            lambda u: u**2 / 2,
            forcing=lambda x, t, a=strength: a * jnp.cos(x) * jnp.cos(7 * t),
        )
        solution = hb.solve(system, (0, 0), (0, 30))
        assert distance(final(solution)[0] / strength, exact) < 1e-9 / 47
        steps.add(attempts(solution))
    assert len(steps) == 1


@pytest.mark.parametrize("strength", [1.0, 1e-12, 1e20])
def test_a_pulse_that_arrives_late(strength):
    system = hb.MechanicalSystem(lambda q, t: q**2 / 2 - strength * q * jnp.exp(-4 * (t - 6) ** 2))
    solution = hb.solve(system, (0.0, 0.0), (0, 10), max_steps=30)
    exact = np.sqrt(np.pi) / 2 * np.exp(-1 / 16) * np.sin(4)
    assert abs(final(solution)[0] / strength - exact) < 1e-9


LINE = hb.FourierGalerkin((-8 * np.pi, 8 * np.pi), 256)


@pytest.mark.parametrize(
    "method", [None, pytest.param(hb.ExponentialHBVM(12, 8), marks=pytest.mark.slow)], ids=str
)
@pytest.mark.parametrize("speed", [0.0, 0.5])
def test_a_constant_frequency_costs_nothing(method, speed):
    x, steps = np.asarray(LINE.x), []
    for constant in 0.0, 1e3, -1e6:
        system = hb.Schrodinger(LINE, lambda rho, c=constant: c * rho - rho**2)
        solution = hb.solve(system, np.exp(1j * speed * x) / np.cosh(x), (0, 2), method=method)
        exact = np.exp(1j * (speed * x + 2 * (1 - speed**2))) / np.cosh(x - 4 * speed)
        assert distance(final(solution) * np.exp(2j * constant), exact) < 3e-9
        assert drift(solution) < 1e-14 * max(1, abs(solution.energy[0]))
        steps.append(attempts(solution))
    assert steps[1] <= steps[0] + 1
    # At 1e6 the frequency's own round-off hides the error estimate, which costs a few rejections.
    assert steps[2] <= 1.5 * steps[0]


def test_a_trap_in_any_units():
    """A coherent state of the harmonic trap is reflected after half a period."""

    def run(length, time):
        space = hb.FourierGalerkin((-10 * length, 10 * length), 96)
        system = hb.Schrodinger(
            space,
            lambda rho, x: (x / length) ** 2 * rho / time,
            dispersion=lambda k: (k * length) ** 2 / time,
        )
        x = np.asarray(space.x) / length
        solution = hb.solve(system, np.exp(-((x - 2) ** 2) / 2) + 0j, (0, np.pi / 2 * time))
        assert distance(final(solution), -1j * np.exp(-((x + 2) ** 2) / 2)) < 1e-9
        # In the modes of the trap every step is exact, and needs next to no iterations.
        assert solution.method == "ExponentialHBVM(12, 8)"
        assert solution.stats["iterations"] < 30

    for units in (1.0, 1.0), (1e-6, 1e-3), (1.0, 1e4):
        run(*units)


@pytest.mark.slow
def test_a_damped_field_with_a_constant_frequency():
    system = hb.Schrodinger(RING, lambda rho: 1e5 * rho + rho**2 / 2, damping=0.25)
    solution = hb.solve(system, lambda x: jnp.exp(1j * x), (0, 2), max_steps=30)
    phase = 2e5 + 2 + 2 * (1 - np.exp(-1))
    assert distance(final(solution), np.exp(1j * (RING.x - phase) - 0.5)) < 1e-9
    assert drift(solution) < 1e-14 * solution.energy[0]


@pytest.mark.slow
def test_a_constant_frequency_does_not_make_the_grid_seem_coarse():
    space = hb.FourierGalerkin((-6, 6), 32)
    systems = (hb.Schrodinger(space, lambda rho, x, c=c: (x**2 + c + rho) * rho) for c in (0, 3e7))
    plain, fast = (hb.solve(x, np.exp(-(space.x**2) / 2) + 0j, (0, 1)) for x in systems)
    assert fast.error_estimate["space"] < 10 * plain.error_estimate["space"]


@pytest.mark.slow
def test_an_event_still_sees_a_fast_phase():
    system = hb.Schrodinger(RING, lambda rho: 99 * rho + rho**2 / 2)
    event = hb.Event(lambda t, psi: psi[0].real)
    solution = hb.solve(system, 1 + 0j, (0, 1), events=event)
    exact = np.arange(np.pi / 2, 100, np.pi) / 100
    assert solution.events.count == len(exact)
    assert distance(solution.events.ts[: len(exact)], exact) < 1e-9

"""Elastic reflection at the walls of a particle system."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import hbvm_jax as hb
from hbvm_jax.results.status import Code
from tests.helpers import distance, drift, slope

METHOD = hb.HBVM(4, 3)


def free(q):
    return 0.0


def disc(q, p, end):
    system, times = hb.MechanicalSystem(free, walls=lambda q: 1 - q @ q), np.linspace(0, end, 500)
    return hb.solve(system, (q, p), (0, end), method=METHOD, t_eval=times, throw=False)


def half_planes(normals, offsets, start, end, mass=(1.0, 1.0), **options):
    """Free flight in normals·q + offsets ≥ 0. Two walls are repeated, to share one program."""
    normals, offsets = np.resize(normals, (4, 2)), np.resize(offsets, 4)
    system = hb.MechanicalSystem(free, np.array(mass), walls=lambda q: normals @ q + offsets)
    options = {"h": 0.75, "t_eval": np.linspace(0, end, 81), "throw": False, **options}
    return hb.solve(system, start, (0, end), method=hb.StormerVerlet(), **options)


def box(q, p, end=20):
    return half_planes([[1.0, 0], [0, 1], [-1, 0], [0, -1]], [0.0, 0, 1, 1], (q, p), end)


@pytest.mark.parametrize("angle", [1.0, np.pi / 2, 1e-3, 1e-5])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_circular_billiard_keeps_its_angle_of_incidence(angle, sign):
    chord, impacts = 2 * np.sin(angle), 10_000 if sign > 0 else 100
    p = sign * np.array([-np.sin(angle), np.cos(angle)])
    solution = disc([1.0, 0.0], p, sign * (impacts + 0.5) * chord)
    q, p = solution.ys
    # Round-off in the radius changes a chord by this share.
    blur = 1e-13 / angle**2
    assert abs(solution.stats["impacts"] - impacts) <= impacts * blur
    assert distance(q[:, 0] * p[:, 1] - q[:, 1] * p[:, 0], sign * np.cos(angle)) < 1e-13
    assert drift(solution) < 1e-14
    assert distance(solution.work, 0.0) < 1e-15
    assert (np.sum(q**2, axis=1) <= 1 + 3e-16).all()
    middle = np.cos(angle) * np.exp(1j * angle * (2 * impacts + 1))
    assert abs(q[-1, 0] + 1j * q[-1, 1] - middle) < 1e-8


def test_a_particle_that_slides_along_a_wall_stops_the_run():
    assert disc([1.0, 0.0], [0.0, 1.0], 1.0).status.code == Code.ACCUMULATION


@pytest.mark.parametrize(
    ("q", "p"),
    [
        ([0.5, 0.5], [1.0, 1.0]),
        ([0.0, 0.0], [1.0, 0.0]),
        ([1.0, 1.0], [1.0, 2.0]),
        ([0.3, 1e-9], [np.pi, -1e-10]),
        ([0.0, 1.0], [0.0, 0.0]),
    ],
    ids=["into corners", "along a wall", "out of a corner", "grazing", "at rest"],
)
def test_motion_in_a_box_is_the_folded_straight_line(q, p):
    solution = box(q, p)
    line = np.array([q]) + solution.ts[:, None] * np.array([p])
    assert distance(solution.ys[0], 1 - np.abs(line % 2 - 1)) < 1e-13
    assert 0 <= solution.ys[0].min() <= solution.ys[0].max() <= 1


@pytest.mark.parametrize("n", [3, 7, 101])
def test_the_tip_of_a_wedge_returns_the_particle(n):
    angle = np.pi / n
    q = np.array([np.cos(angle / 2), np.sin(angle / 2)])
    solution = half_planes([[0, 1], [np.sin(angle), -np.cos(angle)]], [0.0], (q, -q), 2)
    assert solution.stats["impacts"] == n
    assert distance(solution.ys[0][-1], q) < 1e-13


def test_walls_that_leave_no_room_stop_the_run():
    solution = half_planes([[0.0, 1], [0, -1]], [0.0], ([0.0, 0.0], [1.0, 1.0]), 1)
    assert solution.status.code == Code.ACCUMULATION


@pytest.mark.parametrize(("mass", "impacts"), [(1.0, 3), (1e2, 31), (1e6, 3141)])
def test_two_blocks_count_the_digits_of_pi(mass, impacts):
    """Galperin, Playing pool with π, Regular and Chaotic Dynamics 8 (2003)."""
    start = [1.0, 2.0], [0.0, -mass]
    solution = half_planes([[1.0, 0], [-1, 1]], [0.0], start, 100, mass=(1.0, mass))
    assert solution.stats["impacts"] == impacts
    assert drift(solution) < 1e-15 * mass


def test_a_start_beyond_a_wall_is_refused():
    with pytest.raises(ValueError, match=r"entry 3 of walls\(q\) is -0.5"):
        box([0.5, 1.5], [1.0, 0.0])
    assert box([0.5, 1 + 1e-10], [1.0, 0.0]).status.code == Code.BEYOND_WALL


@pytest.mark.parametrize(
    ("walls", "words"),
    [(1.0, "must be a function"), (lambda q: q > 0, "comparison"), (lambda q, p: q, "only t")],
)
def test_bad_walls(walls, words):
    with pytest.raises(TypeError, match=words):
        hb.solve(hb.MechanicalSystem(free, walls=walls), (1.0, 0.0), (0, 1))


@pytest.mark.slow
def test_impacts_lower_for_cuda():
    def height(gravity):
        ball = hb.MechanicalSystem(lambda q: gravity * q, walls=lambda q: q)
        kick = hb.Event(lambda t, y: y[1], reset=lambda t, y: (y[0], y[1] - 1))
        options = {"h": 0.1, "method": hb.StormerVerlet(), "throw": False}
        return hb.solve(ball, (1.0, 0.0), (0, 3), events=kick, **options).ys[0][-1]

    exported = jax.export.export(jax.jit(jax.vmap(height)), platforms=["cuda"])(jnp.ones(2))
    assert exported.platforms == ("cuda",)


@pytest.mark.slow
def test_a_moving_wall_gives_the_doppler_shift_and_does_work():
    def bounce(mass, speed, p):
        system = hb.HamiltonianSystem(
            lambda q, p: jnp.sqrt(mass**2 + p @ p), walls=lambda q, t: q[0] - speed * t
        )
        return hb.solve(system, ([1.0, 0.0], p), (0, 50), method=METHOD)

    for mass, speed, p in (1.0, 0.0, [-1e3, 2.0]), (1.0, 0.6, [-30, 1.0]), (0.0, 0.6, [-1, 0.0]):
        solution, energy = bounce(mass, speed, np.array(p)), np.sqrt(mass**2 + np.dot(p, p))
        # In the frame of the wall, the momentum is reversed.
        reflected = (2 * speed * energy - (1 + speed**2) * p[0]) / (1 - speed**2)
        assert distance(solution.ys[1][-1], np.array([reflected, p[1]])) < 1e-13 * energy
        assert abs(solution.work[-1] - speed * (reflected - p[0])) < 1e-13 * energy
        assert drift(solution) < 1e-14 * energy


@pytest.mark.slow
def test_a_particle_passes_through_no_obstacle_of_a_lattice():
    def gap(q):
        return jnp.sum((q % 1 - 0.5) ** 2, axis=-1) - 0.04

    lattice, start = hb.MechanicalSystem(free, walls=gap), ([0.0, 0.0], [0.8, 0.6])
    solution = hb.solve(lattice, start, (0, 1500), events=lambda t, y: gap(y[0]))
    assert solution.events.count == solution.stats["impacts"] > 500
    q = solution.events.ys[0][: solution.events.count]
    flights = q[None, :-1] + np.linspace(0, 1, 2000)[:, None, None] * np.diff(q, axis=0)[None]
    assert gap(flights).min() > -1e-12
    with pytest.raises(hb.SolveError, match="could pass over a wall"):
        hb.solve(lattice, start, (0, 1500), h=7.0, method=hb.StormerVerlet())


@pytest.mark.slow
def test_a_pendulum_on_a_moving_pivot_returns_along_its_path_from_a_wall():
    pendulum = hb.MechanicalSystem(
        lambda q: q[1],
        constraints=lambda q, t: (q[0] - t) ** 2 + q[1] ** 2 - 1,
        walls=lambda q, t: q[0] - t + (q[1] + 1) / 2,
    )
    # A pendulum takes this time from the horizontal to the bottom, where the wall is slanted.
    fall = scipy.special.ellipk(0.5)
    start, method = ([1.0, 0.0], [1.0, 0.0]), hb.HBVM(6, 4)
    solution = hb.solve(pendulum, start, (0, 4 * fall), h=0.05, method=method)
    assert solution.stats["impacts"] == 2
    assert distance(solution.ys[0][-1], np.array([1 + 4 * fall, 0])) < 1e-11
    assert distance(solution.ys[1][-1], np.array([1.0, 0])) < 1e-11
    assert drift(solution) < 1e-14


@pytest.mark.slow
def test_derivatives_with_a_mass_matrix_and_a_wall_that_depend_on_a_parameter():
    def end(a):
        inverse = jnp.array([[2.0, a], [a, 1.0]])
        system = hb.HamiltonianSystem(
            lambda q, p: (1 + q[0] ** 2) * p @ inverse @ p / 2 + q[1],
            walls=lambda q: jnp.stack([1 - q[0] ** 2 - a * q[1] ** 2, q[1] + a]),
        )
        solution = hb.solve(system, ([0.1, 0.2], [1.0, -1.0]), (0, 3), h=0.02, method=METHOD)
        return solution.ys[0][-1].sum(), solution

    def value(a):
        return jax.grad(end, has_aux=True)(a)

    gradients, solutions = jax.jit(jax.vmap(value))(0.5 + 1e-4 * jnp.arange(-2.0, 3.0))
    ends = solutions.ys[0][:, -1].sum(axis=1)
    assert (solutions.stats["impacts"] > 3).all()
    assert drift(solutions) < 1e-14
    assert gradients[2] == pytest.approx(slope(lambda i: ends[i], 2, 1) / 1e-4, rel=1e-8)

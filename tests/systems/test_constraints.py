"""Holonomic constraints, against the same motion in angles, exact solutions and published values.

Most tests share one compiled program, whose numbers describe a linkage of two masses.
"""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import hbvm_jax as hb
from hbvm_jax.methods import Method, explicit_step
from hbvm_jax.results.status import Code
from tests.helpers import distance, drift, final, rates

ANGLES = np.array([0.9, 1.4])
TIMES = np.array([0, 1e-300, 1e-13, 0.1, 0.25, 0.5, 0.75, 1])
# Without the fallback to Newton's method, a program compiles faster.
PLAIN = hb.HBVM(12, 6, hb.FixedPoint())


def stretches(q, length=1.0):
    return jnp.sum(jnp.diff(q, axis=0, prepend=jnp.zeros((1, 2))) ** 2, axis=1) - length**2


def pendulum(
    length=1.0, gravity=1.0, masses=(1.0, 1.0), scales=(1.0, 1.0), pivot=(0.0, 0.0), k=0.0
):
    """A double pendulum. A spring of stiffness `k` keeps one mass above the other."""
    masses, scales, pivot = map(jnp.asarray, (masses, scales, pivot))
    return hb.MechanicalSystem(
        lambda q: gravity * masses @ q[:, 1] + k * (q[1, 0] - q[0, 0]) ** 2 / 2,
        masses[:, None],
        constraints=lambda q: scales * stretches(q - pivot[None], length),
    )


def at_rest(angles, length=1.0):
    angles = jnp.asarray(angles)
    q = length * jnp.cumsum(jnp.stack([jnp.sin(angles), -jnp.cos(angles)], 1), 0)
    return q, jnp.zeros_like(q)


def in_angles(angles, times, masses=(1.0, 1.0)):
    """The positions of the double pendulum, by Lagrange's equations."""
    beyond = np.array([[sum(masses), masses[1]], [masses[1], masses[1]]])

    def rate(t, y):
        between = y[:2, None] - y[None, :2]
        torques = beyond[0] * np.sin(y[:2]) + beyond * np.sin(between) @ y[2:] ** 2
        return np.append(y[2:], -np.linalg.solve(beyond * np.cos(between), torques))

    options = {"rtol": 3e-14, "atol": 1e-16 * max(np.abs(angles)), "dense_output": True}
    found = solve_ivp(rate, (0, times[-1]), [*angles, 0, 0], "DOP853", **options)
    return np.array([at_rest(y[:2])[0] for y in found.sol(times).T])


def swing(system, y0, end, start=0.0, tol=1e-11):
    return hb.solve(system, y0, (start, end), t_eval=start + TIMES * (end - start), tol=tol)


def violations(solution, masses=(1.0, 1.0)):
    q, p = solution.ys
    v = p / np.array(masses)[None, :, None]
    return np.abs(jax.vmap(lambda q, v: jnp.stack(jax.jvp(stretches, (q,), (v,))))(q, v)).max()


@pytest.mark.parametrize("end", [10.0, -10.0])
@pytest.mark.parametrize("masses", [(1.0, 1.0), (3.0, 0.5)])
def test_a_double_pendulum_moves_as_it_does_in_angles(end, masses):
    solution = swing(pendulum(masses=masses), at_rest(ANGLES), end)
    assert distance(solution.ys[0], in_angles(ANGLES, solution.ts, masses)) < 1e-10
    assert violations(solution, masses) < 4e-15
    assert drift(solution) < 1e-14
    assert distance(jax.tree.map(lambda y: y[0], solution.ys), at_rest(ANGLES)) == 0


def test_nothing_drifts_in_a_long_run_at_a_loose_tolerance():
    solution = swing(pendulum(), at_rest(ANGLES), 1000.0, tol=1e-4)
    assert solution.stats["steps"] > 1000
    assert violations(solution) < 4e-15
    assert drift(solution) < 5e-14


@pytest.mark.parametrize(("length", "time", "mass"), [(1e-10, 1e-13, 1e-26), (1e11, 1e7, 1e30)])
def test_units_and_the_scales_of_the_constraints_do_not_matter(length, time, mass):
    plain = swing(pendulum(), at_rest(ANGLES), 10.0)
    system = pendulum(length, length / time**2, (mass, mass), scales=(1e20, -1e-9))
    scaled = swing(system, at_rest(ANGLES, length), 10 * time)
    assert distance(scaled.ys[0] / length, plain.ys[0]) < 1e-10
    assert abs(scaled.stats["steps"] - plain.stats["steps"]) <= 2


@pytest.mark.parametrize("pivot", [(0.0, 0.0), (0.0, 1.3), (0.0, 2.6)])
def test_a_hanging_pendulum_stays_at_rest_in_few_steps(pivot):
    q, p = at_rest([0.0, 0.0], 1.3)
    y0 = q + np.array([pivot]), p
    system = pendulum(1.3, 9.81, (0.7, 1.1), pivot=pivot)
    solution = swing(system, y0, 100.0)
    assert distance(final(solution), y0) < 1e-14
    assert solution.stats["steps"] < 200
    assert distance(system.constraint_force(y0) / 9.81, np.array([[0, 0.7], [0, 1.1]])) < 4e-15


def test_a_tiny_swing_is_accurate_for_its_size():
    solution = swing(pendulum(), at_rest(1e-10 * np.array([1, np.sqrt(2)])), 30.0)
    mode = np.cos(np.sqrt(2 - np.sqrt(2)) * solution.ts)
    assert distance(solution.ys[0][:, 0, 0] / 1e-10, mode) < 1e-10


def test_a_run_is_continued_with_the_same_or_other_constraints():
    first = swing(pendulum(), at_rest([0.0, 1.0]), 2.0)
    second, whole = swing(pendulum(), first, 4.0, 2.0), swing(pendulum(), at_rest([0.0, 1.0]), 4.0)
    assert distance(final(second), final(whole)) < 1e-10
    with pytest.raises(ValueError, match="does not obey the constraints"):
        swing(pendulum(1.1), first, 4.0, 2.0)
    # Without its rods, each mass falls freely.
    (q, p), free = final(first), hb.MechanicalSystem(lambda q: jnp.sum(q[:, 1]))
    fall = hb.solve(free, first, (2, 3))
    assert distance(final(fall)[0], q + p - np.array([[0, 0.5]])) < 1e-12


@pytest.mark.parametrize(
    ("factor", "speed", "text"),
    [(1.001, 0, "distance of about 0.002"), (1 + 1e-10, 0, "about 2e-10"), (1, 1e-6, "is 2.1e-07")],
)
def test_a_start_off_the_constraints_is_refused(factor, speed, text):
    q, p = at_rest(ANGLES)
    y0 = factor * q, p + speed
    with pytest.raises(ValueError, match=rf"{text}.*system.project\(y0\)"):
        swing(pendulum(), y0, 1.0)
    assert swing(pendulum(), pendulum().project(y0), 1.0).ok


def test_a_start_that_is_off_by_round_off_is_accepted():
    q, p = at_rest(ANGLES)
    assert violations(swing(pendulum(), (q * (1 + 1e-15), p), 1.0)) < 5e-15
    # Here q is far smaller than the terms of g.
    q, p = at_rest([1e-5, 2e-5])
    assert swing(pendulum(pivot=(0.0, 1.0)), (q + np.array([[0, 1.0]]), p), 1.0).ok


def test_constraints_without_a_gradient_get_a_status():
    with pytest.raises(hb.SolveError, match="at t = 0: the constraints are dependent"):
        swing(pendulum(scales=(1.0, 0.0)), at_rest(ANGLES), 1.0)
    with pytest.raises(ValueError, match="zero or dependent"):
        pendulum(scales=(1.0, 0.0)).project(at_rest(ANGLES))


def test_the_projection_is_the_nearest_state():
    masses, random = np.array([1.0, 3.0]), np.random.default_rng(0)
    system = pendulum(masses=masses)
    circle = np.linspace(0, 2 * np.pi, 400)
    grid = np.asarray(
        jax.vmap(at_rest)(np.stack(np.meshgrid(circle, circle), -1).reshape(-1, 2))[0]
    )
    for size in 1e-3, 0.3, 0.3, 3.0:
        given = at_rest(ANGLES)[0] + size * random.normal(size=(2, 2)), random.normal(size=(2, 2))
        q, p = system.project(given)
        assert distance(jax.jvp(stretches, (q,), (p / masses[:, None],)), (0, 0)) < 3e-15
        squares = np.sum((np.concatenate([q[None], grid]) - given[0][None]) ** 2, axis=2) @ masses
        assert squares.argmin() == 0
        # The impulse does no work on any velocity that the constraints allow.
        assert abs(np.sum((p - given[1]) * p / masses[:, None])) < 1e-14


def test_a_momentum_across_the_constraints_is_projected_to_rest():
    system, (q, _) = pendulum(gravity=0.0, masses=(0.7, 1.1)), at_rest([0.3, 0.3])
    for scale in 1.0, 1e9:
        assert distance(system.project((q, scale * q)), (q, 0 * q)) < 1e-15


def test_the_rods_of_a_long_whirling_chain_give_each_mass_its_centripetal_force():
    q, _ = at_rest(np.full(70, 0.3))
    chain = hb.MechanicalSystem(lambda q: 0.0 * q[0, 0], constraints=stretches)
    force = chain.constraint_force((q, 2 * q[:, ::-1] * np.array([[1, -1]])))
    assert distance(force, -4 * q) < 1e-10 * 70


class Euler(Method):
    def __init__(self):
        self.order = 1

    def step(self, system, interval, y, compensation, memory):
        return explicit_step(interval.length * system.rate(y, interval.start))


@pytest.mark.parametrize(
    "method",
    [
        hb.StormerVerlet(),
        hb.BlanesMoan(),
        hb.SplitStep(),
        hb.ExponentialHBVM(8, 4),
        hb.HBVM(8, 6, project=True),
        Euler(),
    ],
    ids=repr,
)
def test_other_methods_refuse_constraints(method):
    with pytest.raises(ValueError, match=r"to constraints: (use HBVM,|leave out project=True)"):
        hb.solve(pendulum(), at_rest(ANGLES), (0, 1), method=method)


@pytest.mark.parametrize("limit", ["constraints", "walls"])
def test_the_analyses_refuse_constraints_and_walls(limit):
    system, y0 = hb.MechanicalSystem(jnp.sum, **{limit: stretches}), at_rest(ANGLES)
    for analysis, *more in (
        (hb.ground_state,),
        (hb.normal_modes,),
        (hb.periodic_orbit, 1.0),
        (hb.lyapunov, (0, 1)),
    ):
        with pytest.raises(ValueError, match=f"do not work with {limit}"):
            analysis(system, y0, *more)


def test_constraints_must_be_numbers():
    with pytest.raises(TypeError, match="constraints must return one or more real numbers"):
        hb.MechanicalSystem(jnp.sum, constraints=lambda q: q[0] == 1).project(([1.0], [0.0]))


@pytest.mark.slow
def test_fixed_steps_have_the_full_order_also_with_a_stiff_spring():
    def run(system, y0, h):
        return hb.solve(system, y0, (0, 4), h=h, method=hb.HBVM(6, 3))

    exact = in_angles(ANGLES, [4.0])[0]
    runs = [run(pendulum(), at_rest(ANGLES), h) for h in (0.2, 0.1, 0.05)]
    np.testing.assert_allclose(rates([distance(final(x)[0], exact) for x in runs]), 6, atol=0.25)
    assert max(map(violations, runs)) < 4e-15
    assert max(map(drift, runs)) < 4e-15
    # The spring has hω = 700, and makes this one pendulum of twice the mass.
    stiff = run(pendulum(k=1e8), at_rest([0.1, 0.0]), 0.05)
    single = solve_ivp(lambda t, y: [y[1], -np.sin(y[0])], (0, 4), [0.1, 0], rtol=1e-11, atol=1e-13)
    assert abs(final(stiff)[0][0, 0] - np.sin(single.y[0, -1])) < 1e-7
    assert violations(stiff) < 4e-15
    assert drift(stiff) < 1e-14


@pytest.mark.slow
def test_a_linkage_stops_where_its_bars_line_up():
    def parallelogram(rocker, speed):
        def bars(q):
            ends = jnp.stack([q[0], q[1] - q[0], q[1] - jnp.array([2.0, 0])])
            return jnp.sum(ends**2, axis=1) - jnp.array([1, 4, rocker**2])

        system = hb.MechanicalSystem(lambda q: jnp.sum(q[:, 1]), constraints=bars)
        q = jnp.array([[0, -1.0], [2, -1]])
        return hb.solve(
            system, (q, jnp.array([[speed, 0.0]] * 2)), (0, 1), method=PLAIN, throw=False
        )

    grid = hb.sweep(parallelogram, {"rocker": [1.0, 1.01], "speed": [1.0, 3.0]})
    status = grid.values.status
    assert status.code.tolist() == [[0, Code.SINGULAR_CONSTRAINTS], [Code.OFF_CONSTRAINTS] * 2]
    angles, weights = np.polynomial.legendre.leggauss(20)
    level = np.pi / 4 * weights @ (7 + 2 * np.cos(np.pi / 4 * (angles + 1))) ** -0.5
    assert abs(status.time[0, 1] - level) < 1e-4


@pytest.mark.slow
def test_derivatives_of_an_event_and_its_state():
    def crossing(x):
        event = hb.Event(lambda t, state: state[0][0, 0], terminal=True)
        options = {"events": event, "h": 0.25, "method": PLAIN, "throw": False}
        run = hb.solve(pendulum(x[0]), at_rest(x[1:], x[0]), (0, 3), **options)
        return run.ts[-1] + run.ys[0][-1, 1, 0]

    def exact(x):
        t = brentq(lambda t: in_angles(x[1:], [t])[0, 0, 0], 1.0, 3.0, xtol=1e-13)
        return np.sqrt(x[0]) * t + x[0] * in_angles(x[1:], [t])[0, 1, 0]

    x = np.array([1.1, 0.5, 0.8])
    value, gradient = jax.jit(jax.value_and_grad(crossing))(x)
    assert abs(value - exact(x)) < 1e-7
    assert (
        distance(gradient, np.array([exact(x + d) - exact(x - d) for d in 1e-5 * np.eye(3)]) / 2e-5)
        < 1e-6
    )


@pytest.mark.slow
def test_adaptive_steps_follow_a_derivative_at_an_equilibrium():
    def end(x):
        # The start is not moved with the length, and has the derivative of its projection.
        y0 = at_rest(x[1] * jnp.array([1, np.sqrt(2)]))
        return hb.solve(pendulum(x[0]), y0, (0, 10), method=PLAIN, throw=False).ys[0][-1, 0]

    jacobian = jax.jit(jax.jacfwd(end))(np.array([1.0, 0.0]))
    assert distance(jacobian, np.array([[0, np.cos(10 * np.sqrt(2 - np.sqrt(2)))], [-1, 0]])) < 1e-8


@pytest.mark.slow
def test_a_moving_constraint_does_work():
    """A bead on a wire that turns steadily is at the radius cosh t."""

    def wire(q, t):
        return q["y"] * jnp.cos(t) - q["x"] * jnp.sin(t)

    bead = hb.MechanicalSystem(lambda q: 0.0 * q["x"], 2.0, constraints=wire)
    y0 = bead.project(({"x": 1.0, "y": 0.0}, {"x": 0.0, "y": 0.0}))
    solution = hb.solve(bead, y0, (0, 3), t_eval=[1.0, 2.0, 3.0], tol=1e-11, method=PLAIN)
    t = solution.ts
    assert (
        distance(solution.ys[0], {"x": np.cosh(t) * np.cos(t), "y": np.cosh(t) * np.sin(t)}) < 1e-9
    )
    assert distance(solution.energy / np.cosh(2 * t), 1.0) < 1e-9
    assert drift(solution) < 1e-14 * solution.energy[-1]
    force = jax.vmap(bead.constraint_force)(solution.ys, t)
    assert distance(np.hypot(force["x"], force["y"]), 4 * np.sinh(t)) < 1e-8


@pytest.mark.slow
def test_a_charge_on_a_sphere_conserves_a_further_invariant():
    def energy(q, p):
        return jnp.sum((p - jnp.array([-q[1], q[0], 0])) ** 2) / 2 + q[2]

    def spin(state):
        return jnp.cross(*state)[2]

    charge = hb.HamiltonianSystem(energy, constraints=lambda q: jnp.linalg.norm(q) - 1)
    y0 = charge.project(([0.6, 0.0, -0.8], [0.3, 1.4, 0.0]))
    solution = hb.solve(
        charge, y0, (0, 50), h=0.2, method=hb.HBVM(10, 2, hb.FixedPoint()), conserve=[spin]
    )
    assert abs(spin(final(solution)) - spin(y0)) < 1e-14
    assert abs(np.linalg.norm(final(solution)[0]) - 1) < 1e-15
    assert drift(solution) < 1e-14


def squeezer():
    """Andrews' seven bodies, from Hairer and Wanner, Solving Ordinary Differential Equations II,
    VII.7. The mass matrix follows from the velocities of their centres."""
    masses = np.array([0.04325, 0.00365, 0.02373, 0.00706, 0.0705, 0.00706, 0.05498])
    inertias = np.array([2.194, 0.441, 5.255, 0.5667, 11.69, 0.5667, 19.12]) * 1e-6
    a, b, c = -0.06934 - 0.00227j, -0.03635 + 0.03273j, 0.014 + 0.072j
    # Each body turns by one angle, or by the sum of two. Points in the plane are complex numbers.
    turning = np.eye(7)
    turning[[1, 3, 5], [0, 4, 6]] = 1
    arms = np.diag(
        [
            0.00092,
            -0.0115,
            0.01874 + 0.01043j,
            0.00579 / 1j,
            0.02308 + 0.00916j,
            0.00579,
            0.01228 + 0.00449j,
        ]
    )
    arms[[1, 3, 5], [0, 4, 6]] = 0.007, 0.04, 0.04 / 1j

    def energy(q, p):
        directions = jnp.exp(1j * (turning @ q))
        speeds = (arms * directions[None]) @ turning
        matrix = jnp.real(speeds.conj().T @ (masses[:, None] * speeds))
        matrix += turning.T @ np.diag(inertias) @ turning
        spring = jnp.abs(b + (0.02 - 0.018j) * directions[2] - c) - 0.07785
        return p @ jnp.linalg.solve(matrix, p) / 2 + 4530 * spring**2 / 2 - 0.033 * q[0]

    def loops(q):
        e = jnp.exp(1j * (turning @ q))
        ends = [b - 0.035j * e[2], a + 0.04 * e[4] - 0.02j * e[3], a - 0.04j * e[6] + 0.02 * e[5]]
        gaps = 0.007 * e[0] - 0.028 * e[1] - jnp.stack(ends)
        return gaps.real, gaps.imag

    return hb.HamiltonianSystem(energy, constraints=loops), loops


@pytest.mark.slow
def test_andrews_squeezer_reaches_its_published_angles():
    q = [-0.06171389001427645, 0, 0.4552798191630704, 0.2226683901658859]
    q = np.array([*q, 0.4873649795438426, -q[3], 1.2305474445498212])
    published = [15.81077119629904, -15.75637105984298, 0.04082224013073101, -0.5347301163226948]
    published += [0.5244099658805304, 0.5347301163226948, 1.048080741042263]
    system, loops = squeezer()
    solution = hb.solve(system, (q, 0 * q), (0, 0.03), h=1e-4, method=PLAIN)
    # The published angles have ten digits: shorter steps, and DOP853, agree with these to 1e-12.
    assert distance(final(solution)[0], np.array(published)) < 1e-10 * published[0]
    multipliers = np.array([98.56687039624109, 0, 0]), np.array([-6.122688344255663, 0, 0])
    assert (
        distance(system.constraint_force((q, 0 * q)), -jax.vjp(loops, q)[1](multipliers)[0]) < 1e-11
    )
    assert distance(loops(final(solution)[0]), (0, 0)) < 1e-16
    assert drift(solution) < 2e-14


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:JAX is in float32")
def test_a_gradient_in_float32_lowers_for_cuda():
    def end(length):
        y0 = pendulum(length).project(at_rest([0.9, 1.4]))
        return hb.solve(pendulum(length), y0, (0, 1), h=0.1, method=PLAIN, throw=False).ys[0][
            -1, 0, 0
        ]

    with jax.enable_x64(False):
        exported = jax.export.export(jax.jit(jax.grad(end)), platforms=["cuda"])(np.float32(1))
    module = exported.mlir_module()
    assert not re.search("callback|lapack", " ".join(re.findall(r"custom_call @(\w+)", module)))
    assert all("HIGHEST" in line for line in module.splitlines() if "dot_general %" in line)

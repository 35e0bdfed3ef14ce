import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate

import hbvm_jax as hb
from tests.helpers import distance, drift, final, rates, slope


@pytest.mark.parametrize(
    "system",
    [hb.HamiltonianSystem(lambda q, p: p**2 / 20), hb.MechanicalSystem(lambda q: 0, mass=10)],
)
def test_a_free_particle(system):
    assert final(hb.solve(system, (0, 1), (0, 1), h=0.3)) == pytest.approx((0.1, 1), abs=1e-16)


def twist(strength=1.0, **options):
    """H = a (q² + p²)²/4 is not separable, and turns the state at the rate a (q² + p²)."""
    system = hb.HamiltonianSystem(lambda q, p: strength * (q**2 + p**2) ** 2 / 4)
    return hb.solve(system, (1.0, 0.0), (0, 2), **options)


@pytest.mark.parametrize("s", [1, 2, 3])
def test_order_is_2s(s):
    runs = [twist(h=h, method=hb.HBVM(2 * s, s)) for h in (0.1, 0.05)]
    errors = [distance(final(run), (np.cos(2), -np.sin(2))) for run in runs]
    assert rates(errors) == pytest.approx(2 * s, abs=0.05)
    assert max(map(drift, runs)) < 1e-15
    kepler = hb.problems.get("kepler", eccentricity=0.2)
    runs = [kepler.solve(t_span=(0, 2), h=h, method=hb.HBVM(8, s)) for h in (0.1, 0.05)]
    assert rates([kepler.error(run)[-1] for run in runs]) == pytest.approx(2 * s, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("iteration", [hb.FixedPoint(), hb.Blended(), hb.Newton()], ids=repr)
def test_every_iteration_and_its_gradient(iteration):
    method = hb.HBVM(12, 6, iteration)
    value, gradient = jax.value_and_grad(lambda a: twist(a, h=0.1, method=method).ys[0][-1])(1.5)
    assert (value, gradient) == pytest.approx((np.cos(3), -2 * np.sin(3)), abs=1e-13)


def test_pytree_states_masses_and_time():
    def potential(q, t):
        return jnp.sum(q["springs"] ** 2) / 2 - t * q["pushed"]

    system = hb.MechanicalSystem(potential, {"springs": [1, 4], "pushed": 2.0})
    y0 = {"springs": [1, 1], "pushed": 0}, {"springs": np.zeros(2), "pushed": 0}
    solution = hb.solve(system, y0, (0, 3), h=0.25)
    assert distance(final(solution)[0], {"springs": np.cos([3, 1.5]), "pushed": 27 / 12}) < 1e-14
    assert drift(solution) < 1e-14


def test_a_time_dependent_hamiltonian():
    system = hb.HamiltonianSystem(lambda q, p, t: t * (q**2 + p**2))
    solution = hb.solve(system, (1, 0), (0, 2), h=0.1)
    assert distance(final(solution), (np.cos(4), -np.sin(4))) < 1e-14
    assert solution.energy[-1] == pytest.approx(2, abs=1e-14)
    assert drift(solution) < 1e-14


@pytest.mark.slow
def test_a_stiff_chain_converges_by_default_and_is_differentiable():
    def run(omega):
        return hb.problems.get("fpu", omega=omega).solve(t_span=(0, 20), h=1.0)

    def loss(omega):
        return run(omega).ys[0][-1, 2]

    assert drift(run(50.0)) < 1e-12
    assert jax.grad(loss)(50.0) == pytest.approx(slope(loss, 50.0), rel=1e-6)
    chain = hb.problems.get("fpu")
    assert not chain.solve(h=1.0, method=hb.HBVM(12, 6, hb.FixedPoint()), throw=False).ok


@pytest.mark.parametrize("name", ["fpu", "henon-heiles"])
def test_against_scipy(name):
    problem = hb.problems.get(name)
    force = jax.jit(jax.grad(problem.system.potential))
    truth = scipy.integrate.solve_ivp(
        lambda t, y: np.append(np.split(y, 2)[1], -force(np.split(y, 2)[0])),
        (0, 1),
        np.ravel(problem.y0),
        "DOP853",
        rtol=1e-12,
        atol=1e-12,
    )
    solution = problem.solve(t_span=(0, 1), h=0.02)
    assert distance(np.ravel(final(solution)), truth.y[:, -1]) < 1e-10  # SciPy's own error.


@pytest.mark.parametrize("frequency", [3.0, 40.0])
def test_a_tiny_component_converges_to_its_own_round_off(frequency):
    def second(first_size, size):
        system = hb.MechanicalSystem(lambda q: (1e-4 * q[0] ** 2 + (frequency * q[1]) ** 2) / 2)
        y0 = [first_size, size], [0, 0]
        return final(hb.solve(system, y0, (0, 5), h=0.5, method=hb.HBVM(3, 3)))[0][1] / size

    assert second(1e10, 1e-15) == pytest.approx(second(0.0, 1.0), abs=1e-13)


def test_a_component_that_is_only_rounding_noise_does_not_stop_the_run():
    # The middle mass stays at rest by symmetry, up to the rounding of 0.1 + 0.2.
    toda = hb.MechanicalSystem(lambda q: jnp.sum(jnp.exp(jnp.diff(jnp.pad(q, 1)))))
    solution = hb.solve(toda, ([0.3, 0, -(0.1 + 0.2)], [0, 0, 0]), (0, 200), h=0.2)
    assert abs(final(solution)[0][1]) < 1e-13
    assert drift(solution) < 1e-14


@pytest.mark.slow
def test_kepler_keeps_its_energy_over_a_thousand_orbits():
    solution = hb.problems.get("kepler").solve(
        t_span=(0, 2000 * np.pi), h=np.pi / 50, t_eval=np.linspace(0, 6000, 50)
    )
    assert drift(solution) < 3e-14


def test_a_sweep_of_stiff_and_soft_members():
    def run(omega):
        spring = hb.MechanicalSystem(lambda q: (omega * q) ** 2 / 2)
        return hb.solve(spring, (1.0, 0.0), (0, 1), h=0.1, method=hb.HBVM(1, 1)).ys[0][-1]

    omegas = np.array([1.0, 300.0, 2.0, 50.0])
    # The midpoint rule turns by 2 atan(hω/2) in each step.
    truth = np.cos(20 * np.arctan(omegas / 20))
    assert distance(hb.sweep(run, {"omega": omegas}).values, truth) < 1e-13


@pytest.mark.parametrize(
    ("system", "y0", "message"),
    [
        (lambda: hb.MechanicalSystem(jnp.sum), ([1, 2], [1]), "same structure and shapes"),
        (lambda: hb.MechanicalSystem(lambda q: q), ([1, 2], [1, 2]), "one number.*sum it"),
        (lambda: hb.MechanicalSystem(jnp.sum, [1, 2, 3]), ([1, 2], [1, 2]), "mass of shape"),
        (lambda: hb.MechanicalSystem(jnp.sum, 0), (1, 1), "mass must be positive"),
        (lambda: hb.HamiltonianSystem(lambda q: q), (1, 1), "2 state argument"),
        (lambda: hb.HamiltonianSystem(lambda q, p: np.cos(q)), (1, 1), "jax.numpy"),
        (lambda: hb.HamiltonianSystem(lambda q, p: q), (np.nan, 1), "initial q contains NaN"),
    ],
)
def test_bad_input_is_explained(system, y0, message):
    with pytest.raises((ValueError, TypeError), match=message):
        hb.solve(system(), y0, (0, 1), h=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(("iteration", "h"), [(None, 0.05), (hb.Newton(), 0.02)])
def test_the_iteration_leaves_no_drift_in_a_stiff_chain(iteration, h):
    """An error of one sign and one rounding a step would reach 1e-11."""
    chain = hb.problems.get("fpu")
    # The stiff springs magnify each rounding, and these add up over thousands of steps.
    assert drift(chain.solve(t_span=(0, 2000), h=h, method=hb.HBVM(12, 6, iteration))) < 2e-12

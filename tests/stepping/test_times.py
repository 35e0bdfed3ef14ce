"""The time span, the output times and `observe`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hbvm_jax as hb
from tests.helpers import distance, drift, final, ripple


def test_a_last_short_step_reaches_the_end():
    method = hb.HBVM(2, 1)
    whole = ripple((0, 1), h=0.3, method=method)
    rest = ripple((0.9, 1), final(ripple((0, 0.9), h=0.3, method=method)), h=0.1, method=method)
    assert whole.ts.tolist() == [0, 1]
    assert whole.stats["steps"] == 4
    assert distance(final(whole), final(rest)) < 1e-14


@pytest.mark.parametrize(
    ("span", "h", "steps"),
    [((0, 0.3), 0.1, 3), ((0, 0.9), 0.3, 3), ((1e6, 1e6 + 0.7), 0.1, 7), ((0.3, -0.3), 0.1, 6)],
)
def test_rounding_adds_no_step(span, h, steps):
    assert ripple(span, h=h).stats["steps"] == steps


def test_an_empty_span_gives_the_initial_state():
    solution = ripple((2, 2), (0.5, 1.0))
    assert solution.stats["steps"] == 0
    assert distance(solution.ys, (0.5, 1.0)) < 1e-15


def test_repeated_and_integer_times():
    u, _ = ripple((0, 2), h=0.3, t_eval=[0, 1, 1, 2]).ys
    assert (u[1] == u[2]).all()
    assert (u == ripple((0.0, 2.0), h=0.3, t_eval=np.array([0.0, 1.0, 1.0, 2.0])).ys[0]).all()


@pytest.mark.parametrize("step", [{"h": 0.1}, {"tol": 1e-11, "method": None}], ids=str)
def test_saved_times_are_accurate_and_leave_the_trajectory_alone(step):
    ts = np.append(np.sort(np.random.default_rng(0).uniform(0, 2.05, 40)), 2.05)
    saved = ripple((0, 2.05), t_eval=ts, **step)
    assert drift(saved) < 2e-14
    assert distance(final(saved), final(ripple((0, 2.05), **step))) == 0
    assert distance(saved.ys[0][17], final(ripple((0, ts[17]), h=0.01))[0]) < 2e-11


@pytest.mark.parametrize("interpolated", [True, False])
def test_a_saved_time_that_takes_many_steps_to_reach(interpolated):
    # Just beyond the kink at t = √2, the first steps to an output time are rejected. Only the
    # Poisson system needs such steps, since it has no interpolant.
    if interpolated:
        system, y0 = hb.MechanicalSystem(jnp.abs), (1.0, 0.0)
    else:
        system = hb.PoissonSystem(lambda y: abs(y[0]) + y[1] ** 2 / 2, [[0.0, 1.0], [-1.0, 0.0]])
        y0 = np.array([1.0, 0.0])
    delays = np.geomspace(1e-9, 1, 19)
    saved, plain = (
        hb.solve(system, y0, (0, 2**0.5 + 1), t_eval=2**0.5 + x, tol=1e-12)
        for x in (delays, np.ones(19))
    )
    assert interpolated or saved.stats["rejected"] > plain.stats["rejected"] + 19
    q, p = saved.ys if interpolated else saved.ys.T
    assert distance((q, p), (delays**2 / 2 - 2**0.5 * delays, delays - 2**0.5)) < 1e-12
    assert distance(final(saved), final(plain)) == 0


def test_forward_and_back():
    there = ripple((0, 5), h=0.25)
    back = ripple((5, 0), final(there), h=0.25)
    assert distance(final(back), [saved[0] for saved in there.ys]) < 2e-14


def test_observe_saves_any_pytree_in_place_of_the_state():
    ts = np.array([0.0, 0.25, 1.0])
    seen = ripple(t_eval=ts, observe=lambda t, y: {"t": t, "top": jnp.argmax(y[0]), "v": y[1][2]})
    u, v = ripple(t_eval=ts).ys
    assert distance(seen.ys, {"t": ts, "top": u.argmax(1), "v": v[:, 2]}) < 1e-15


def test_memory_does_not_grow_with_the_steps():
    def memory(steps):
        ts = np.linspace(0, steps / 10, steps // 100 + 1)
        run = jax.jit(lambda: ripple((0, ts[-1]), t_eval=ts, observe=lambda t, y: y[0][0]).ys)
        return run.lower().compile().memory_analysis().temp_size_in_bytes

    # Each output time may add only a few numbers.
    assert memory(100_000) - memory(1000) < 990 * 64


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"t_eval": [0, 2]}, "t_eval must lie within"),
        ({"t_eval": [0.5, 0.2]}, "t_eval must lie within"),
        ({"t_eval": [np.nan]}, "t_eval contains NaN"),
        ({"t_eval": []}, "t_eval must be a list"),
        ({"span": (0, np.inf)}, "t_span contains NaN or infinity"),
        ({"span": 1}, "t_span must be a pair"),
        ({"h": 0}, "h must be positive"),
        ({"h": -0.1}, "h must be positive"),
        ({"h": np.nan}, "h contains NaN"),
        ({"h": [0.1, 0.2]}, "sweep"),
        ({"h": 0.1, "tol": 1e-6}, "one of h"),
        ({"tol": 1e-20}, "below float64 round-off"),
        ({"tol": 1e-6, "h_max": 0}, "h_max must be positive"),
        ({"tol": 1e-6, "h_max": np.nan}, "h_max contains NaN"),
        ({"h_max": 0.5}, "h_max limits adaptive steps"),
        ({"jumps": [0.5, np.nan]}, "jumps contains NaN"),
        ({"jumps": [[0.5], [0.6]]}, "jumps must be a list of times"),
        ({"jumps": [lambda y: y]}, "jumps must take two arguments"),
        ({"max_steps": 0}, "max_steps"),
        ({"method": hb.HBVM}, "method must be"),
        ({"observe": lambda t, y: np.max(np.asarray(y[0]))}, "observe cannot be traced"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ripple(**options)


def test_bad_traced_arguments_give_a_status():
    run = jax.jit(lambda h, ts, t1=1.0: ripple((0, t1), h=h, t_eval=ts, throw=False))
    good = np.array([0.2, 0.5])
    assert run(0.1, good).ok
    for h in 0.0, -1.0, np.nan, np.inf:
        assert "h or tol" in run(h, good).status.message
    for ts in good[::-1], good + 1, good * np.nan:
        assert "t_eval" in run(0.1, ts).status.message
        assert np.isnan(run(0.1, ts).ys[0]).all()

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ellipk

import hbvm_jax as hb
from tests.helpers import assert_same_result, distance, final, rates, ripple

PENDULUM = hb.MechanicalSystem(lambda q: -jnp.cos(q))


def spring(level=0.0, stop=1e3, span=(0, 10), y0=(0.0, 1.0), stiffness=1.0, **options):
    """Solve for q = sin t, with events where q passes `level`, at its maxima, and at t = `stop`.

    The parameters are arrays, so that all calls share one compiled program.
    """
    level, stop, stiffness = map(jnp.asarray, (level, stop, stiffness))
    events = [
        hb.Event(lambda t, y: y[0] - level),
        hb.Event(lambda t, y: y[1], direction=-1),
        hb.Event(lambda t, y: t - stop, terminal=True),
    ]
    system = hb.MechanicalSystem(lambda q: stiffness * q**2 / 2)
    options = {"max_events": 8, "method": hb.HBVM(8, 8), **options}
    return hb.solve(system, y0, span, events=events, **options)


def times(solution, which):
    return np.asarray(solution.events.ts)[np.asarray(solution.events.which) == which]


def test_several_events_in_order_and_none_at_the_start():
    events = spring().events
    assert events.count == 5
    assert events.which.tolist() == [1, 0, 0, 1, 0, -1, -1, -1]
    assert events.ts[:5] == pytest.approx(np.pi * np.array([0.5, 1, 2, 2.5, 3]), abs=1e-9)
    q, p = events.ys
    assert distance(q[:5] ** 2 + p[:5] ** 2, 1) < 2e-15
    assert np.isnan([events.ts[5:], q[5:], p[5:]]).all()
    assert repr(events).endswith("which=[1 0 0 1 0])")


def test_a_direction_is_that_of_the_run():
    backward = spring(span=(0, -10))
    assert times(backward, 0) == pytest.approx(-np.pi * np.array([1, 2, 3]), abs=1e-9)
    assert times(backward, 1) == pytest.approx(-np.pi * np.array([0.5, 2.5]), abs=1e-9)


@pytest.mark.parametrize("depth", [1e-2, 1e-5, 1e-8])
def test_two_crossings_close_together(depth):
    solution, half = spring(1 - depth, span=(0, 3)), np.arccos(1 - depth)
    assert times(solution, 0) == pytest.approx(np.pi / 2 + np.array([-half, half]), abs=1e-8)
    assert len(times(spring(1 + depth, span=(0, 3)), 0)) == 0


def test_a_terminal_event_ends_the_run_and_its_continuation_goes_on():
    first = spring(stop=4.0)
    assert first.ok
    assert first.events.which[:4].tolist() == [1, 0, 2, -1]
    assert (first.ts[-1], first.status.time) == pytest.approx((4, 4), abs=1e-14)
    assert distance(final(first), (np.sin(4), np.cos(4))) < 1e-9
    rest = spring(stop=4.0, y0=first, span=(first.status.time, 10))
    assert rest.events.ts[:3] == pytest.approx(np.pi * np.array([2, 2.5, 3]), abs=1e-9)
    assert rest.events.count == 3


def test_events_beyond_the_capacity_are_counted_and_reported():
    with pytest.warns(UserWarning, match="max_events=16"):
        events = spring(stop=32.0, span=(0, 40)).events
    assert (events.count, events.dropped) == (16, 8)
    assert events.ts[0] == pytest.approx(np.pi / 2)
    assert (events.which[-1], events.ts[-1]) == (2, pytest.approx(32))


def test_events_are_stored_and_a_loaded_run_continues(tmp_path):
    solution = spring(span=(0, 4))
    dataset = solution.to_xarray()
    assert dataset.event_q.dims == dataset.event_time.dims == ("event",)
    dataset.to_netcdf(tmp_path / "spring.nc")
    loaded = hb.load(tmp_path / "spring.nc")
    assert_same_result(solution, loaded)
    assert spring(y0=loaded, span=(4, 10)).events.ts[:3] == pytest.approx(spring().events.ts[2:5])


@pytest.mark.parametrize(
    ("events", "words"),
    [
        (lambda: 3.0, "must be an Event"),
        (lambda: hb.Event(lambda y: y[0]), r"\(t, state\)"),
        (lambda: hb.Event(lambda t, y: y[0] > 1), "changes sign"),
        (lambda: hb.Event(lambda t, y: jnp.stack(y)), "one number"),
        (lambda: hb.Event(lambda t, y: t, direction="up"), "direction"),
        (lambda: hb.Event(lambda t, y: t, terminal=-2), "True or False"),
        (lambda: hb.Event(lambda t, y: t, terminal=1.5), "Python integer"),
    ],
)
def test_bad_events(events, words):
    with pytest.raises((TypeError, ValueError), match=words):
        hb.solve(PENDULUM, (1, 0), (0, 1), events=events())


def test_an_event_that_is_not_a_number_fails_the_run():
    assert "NaN" in spring(level=np.nan, throw=False).status.message


@pytest.mark.slow
def test_two_crossings_within_one_long_step():
    solution = spring(0.99, span=(0, 3), h=3.0)
    assert solution.stats["steps"] == 1
    assert np.sin(times(solution, 0)) == pytest.approx([0.99, 0.99], abs=1e-12)


@pytest.mark.slow
def test_times_have_the_order_of_the_method():
    def error(h):
        event = hb.Event(lambda t, y: y[0], terminal=True)
        end = hb.solve(PENDULUM, (2, 0), (0, 9), h=h, method=hb.HBVM(8, 2), events=event)
        assert abs(end.energy_error[-1]) < 2e-15
        return abs(end.events.ts[0] - quarter)

    quarter = ellipk(np.sin(1) ** 2)
    assert rates([error(quarter / (n + 0.5)) for n in (32, 64, 128)]) == pytest.approx(4, abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("control", [{"h": 0.1}, {"tol": 1e-8}], ids=["h", "tol"])
def test_a_field_is_not_disturbed_by_its_events_or_its_saved_times(control):
    options = {"span": (0, 6), "t_eval": np.linspace(0, 6, 8), **control}
    watched = ripple(events=hb.Event(lambda t, y: y[0][3]), **options)
    plain = ripple(**options)
    assert watched.stats["steps"] == plain.stats["steps"]
    assert distance(watched.ys, plain.ys) < 1e-11
    count = int(watched.events.count)
    assert count >= 2
    there = ripple(
        **options | {"t_eval": np.pad(watched.events.ts[:count], (0, 8 - count), "edge")}
    )
    # With tol, an output is interpolated and an event has a step of its own. Both meet tol.
    bound = 1e-11 if "h" in control else 1e-2 * control["tol"]
    assert distance(there.ys[0][:count], watched.events.ys[0][:count]) < bound
    assert abs(there.ys[0][:, 3]).max() < bound


@pytest.mark.slow
def test_derivatives_of_times_and_states_in_a_batch():
    def found(x):
        solution = spring(x[0], x[1], stiffness=x[2], h=0.5)
        return jnp.stack([solution.events.ts[0], solution.events.ys[1][0], solution.ys[0][-1]])

    def exact(x):
        omega = jnp.sqrt(x[2])
        phase = jnp.arcsin(x[0] * omega)
        return jnp.stack([phase / omega, jnp.cos(phase), jnp.sin(omega * x[1]) / omega])

    batch = np.array([[0.3, 2.2, 1.0], [0.5, 5.1, 1.7]])
    assert distance(*(jax.jit(jax.vmap(jax.jacrev(f)))(batch) for f in (found, exact))) < 1e-11


@pytest.mark.slow
def test_a_sweep_counts_events_and_stores_them(tmp_path):
    def run(stiffness):
        return spring(stiffness=stiffness, t_eval=[1.0, 9.0], stop=7.0)

    axes = {"stiffness": [1.0, 4.0, 9.0]}
    with pytest.warns(UserWarning, match="A member met 11 events"):
        result, again = (hb.sweep(run, axes, store=tmp_path / "store") for _ in range(2))
    assert_same_result(result, again)
    assert result.ok.all()
    assert result.values.events.count.tolist() == [4, 7, 11]
    assert np.isnan(result.values.ys[0]).tolist() == [[False, True]] * 3
    assert_same_result(result, hb.load(result.to_xarray()))


@pytest.mark.slow
def test_events_surfaces_and_invariants_lower_for_cuda_with_strict_types():
    def collision(x):
        system = hb.MechanicalSystem(lambda q: jnp.abs(jnp.sum(q**2) - x))
        solution = hb.solve(
            system,
            (np.array([1.0, 0]), np.array([0, 1.0])),
            (0, 3),
            events=[hb.Event(lambda t, y: y[0][1]), hb.Event(lambda t, y: y[0][0], terminal=True)],
            jumps=[lambda t, y: jnp.sum(y[0] ** 2) - x],
            conserve=[lambda y: y[0][0] * y[1][1] - y[0][1] * y[1][0]],
            max_steps=64,
            throw=False,
        )
        return solution.events.ts[0]

    with jax.numpy_dtype_promotion("strict"):
        exported = jax.export.export(jax.jit(jax.grad(collision)), platforms=["cuda"])(0.5)
    calls = re.findall(r"custom_call @(\w+)", exported.mlir_module())
    assert not re.search("callback|lapack", " ".join(calls))

"""Events that change the state, and runs that end at the nth event."""

import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hbvm_jax as hb
from hbvm_jax.results.status import Code
from tests.helpers import FIXTURES, distance, drift
from tests.stored_problems import bounces

FALL = np.sqrt(2 / 9.8)
METHOD = hb.HBVM(4, 3)


def ball(restitution=0.5, start=(1.0, 0.0), span=(0, 30), floor=0.0, gravity=9.8, **options):
    def bounce(t, y):
        return y[0], -restitution * y[1]

    event = hb.Event(lambda t, y: y[0] - floor, options.pop("direction", -1), reset=bounce)
    options = {"method": METHOD, "t_eval": jnp.linspace(*span, 301), "throw": False, **options}
    system = hb.MechanicalSystem(lambda q: gravity * q)
    return hb.solve(system, start, span, events=event, **options)


def test_a_ball_that_loses_half_its_speed_stops_at_the_limit_of_its_bounces():
    solution = ball(span=(0, 2))
    events, n = solution.events, np.arange(1, 31)
    assert distance(events.ts[:30], FALL * (3 - 2.0 ** (2 - n))) < 2e-15
    assert distance(events.ys[1][:10] * 2.0 ** (n[:10] - 1), -9.8 * FALL) < 1e-13
    assert solution.stats["impacts"] == events.count
    assert "the impacts accumulate" in solution.status.message
    assert abs(solution.status.time - 3 * FALL) < 1e-11
    is_saved = solution.ts < 3 * FALL
    assert (solution.ys[0][is_saved] >= 0).all()
    assert np.isnan(solution.ys[0][~is_saved]).all()
    # Each bounce takes three quarters of the energy.
    bounces = np.searchsorted(events.ts[:30], solution.ts[is_saved])
    assert distance(solution.work[is_saved], 9.8 * (0.25**bounces - 1)) < 1e-14
    assert np.nanmax(np.abs(solution.energy_error)) < 1e-14


@pytest.mark.parametrize("direction", [-1, pytest.param(0, marks=pytest.mark.slow)])
def test_no_ball_goes_through_the_floor(direction):
    for restitution in 0.0, 1e-3, *np.linspace(0.05, 0.95, 19):
        for floor, error in (0.0, 1e-8), (1.0, 1e-4):
            solution = ball(restitution, (floor + 1, 0.0), floor=floor, direction=direction)
            assert solution.status.code == Code.ACCUMULATION
            assert abs(solution.status.time - FALL * (1 + restitution) / (1 - restitution)) < error
            assert np.nanmin(solution.ys[0]) >= floor


def test_a_start_on_the_floor():
    for speed, limit in (0.0, 0.0), (-1.0, 2 / 9.8), (1.0, 4 / 9.8):
        solution = ball(start=(0.0, speed))
        assert solution.status.code == Code.ACCUMULATION
        assert abs(solution.status.time - limit) < 1e-10


def test_a_run_with_resets_is_continued_from_any_time():
    whole = ball(0.9, span=(0, 4))
    for middle in 0.3, FALL, 2.0, float(whole.events.ts[2]):
        first = ball(0.9, span=(0, middle))
        second = ball(0.9, first, (middle, 4))
        assert first.events.count + second.events.count == whole.events.count
        assert abs(second.ys[0][-1] - whole.ys[0][-1]) < 1e-13


def test_the_nth_event_ends_the_run_after_its_reset(tmp_path):
    # The ball rises to the wall in one unit of time, and falls to the floor in another.
    store = shutil.copytree(FIXTURES / "run-3", tmp_path / "run")
    unfinished = hb.load(store)
    assert unfinished.status.code == Code.MAX_STEPS
    assert unfinished.stats["impacts"] == 2
    for solution in bounces(), bounces(store=store), hb.load(store):
        assert solution.ok
        assert distance(solution.events.ts, np.array([2.0, 4.0, 5.0])) < 1e-14
        assert distance(solution.events.ys[1], np.array([-4.0, -2.0, -1.0])) < 1e-14
        assert distance(solution.ys[0][:4], np.array([0.0, 3.0, 0.0, 0.0])) < 1e-14
        assert solution.status.time == solution.events.ts[2]
        assert solution.stats["impacts"] == 4
    solution.to_xarray().to_netcdf(tmp_path / "run.nc")
    assert hb.load(tmp_path / "run.nc").stats["impacts"] == 4


@pytest.mark.parametrize(
    ("reset", "words"),
    [
        (1.0, r"function of \(t, state\)"),
        (lambda y: y, r"function of \(t, state\)"),
        (lambda t, y: -y[1], "whole state"),
        (lambda t, y: None, "whole state"),
        (lambda t, y: (y[0], jnp.ones(3)), r"float64\[3\]"),
        (lambda t, y: (y[0], 1j * y[1]), "complex128"),
        (lambda t, y: y if y[1] > 0 else (y[0], -y[1]), "jnp.where"),
    ],
)
def test_bad_resets(reset, words):
    with pytest.raises((TypeError, ValueError), match=words):
        hb.solve(
            hb.MechanicalSystem(jnp.sin),
            (1.0, 0.0),
            (0, 1),
            events=hb.Event(lambda t, y: y[0], reset=reset),
        )


def test_a_reset_that_is_not_finite_keeps_the_run_so_far():
    solution = ball(np.inf, span=(0, 2))
    assert solution.status.code == Code.BAD_RESET
    assert solution.status.time == pytest.approx(FALL)
    assert np.isfinite(solution.ys[0][solution.ts < FALL]).all()


@pytest.mark.slow
def test_scipys_count_of_occurrences():
    def zero(t, y):
        return y[0]

    zero.terminal, zero.direction = 3, 1
    spring, options = hb.MechanicalSystem(lambda q: q**2 / 2), {"events": zero, "method": METHOD}
    first = hb.solve(spring, (1.0, 0.0), (0, -100), **options)
    second = hb.solve(spring, first, (first.status.time, -100), **options)
    times = np.concatenate([first.events.ts, second.events.ts])
    assert distance(times, -np.pi * (1.5 + 2 * np.arange(6))) < 1e-7
    assert second.ok
    assert second.ts[-1] == times[-1]


@pytest.mark.slow
def test_bodies_that_touch_pass_an_impact_on():
    def row(restitution, start):
        def contact(i):
            def collide(t, y):
                impulse = (1 + restitution) / 2 * (y[1][i] - y[1][i + 1])
                return y[0], y[1].at[i].add(-impulse).at[i + 1].add(impulse)

            return hb.Event(lambda t, y: y[0][i + 1] - y[0][i] - 1, -1, reset=collide)

        free, events = hb.MechanicalSystem(lambda q: 0.0), [contact(0), contact(1)]
        options = {"h": 0.3, "method": hb.StormerVerlet(), "throw": False}
        return hb.solve(free, start, (0, 5), events=events, **options)

    cradle = row(1.0, ([-1.0, 1.0, 2.0], [1.0, 0.0, 0.0]))
    assert distance(cradle.ys[0][-1], np.array([0.0, 1.0, 6.0])) < 1e-14
    # Three equal bodies collapse if the restitution is below 7 − 4√3.
    start = [-1.0, 1.0, 2.7], [1.0, 0.0, -1.0]
    assert row(0.05, start).status.code == Code.ACCUMULATION
    assert row(0.2, start).ok


@pytest.mark.slow
def test_a_field_whose_velocity_is_reversed_returns_to_its_start():
    space = hb.FiniteDifference((0, 1), 16, left=hb.Dirichlet(1.0), right=hb.Dirichlet(2.0))
    reversal = hb.Event(lambda t, y: t - 0.5, reset=lambda t, y: (y[0], -y[1]))
    wave, start = hb.SemilinearWave(space, lambda u: u**4 / 4), (lambda x: 1 + x, 0)
    solution = hb.solve(wave, start, (0, 1), h=0.05, method=METHOD, events=reversal)
    assert distance(solution.events.ys[0][0], solution.ys[0][0]) > 0.1
    assert distance(solution.ys[0][1], solution.ys[0][0]) < 1e-13
    assert drift(solution) < 1e-14


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mode", "steps"), [(jax.jacrev, {"tol": 1e-9}), (jax.jacfwd, {"h": 0.3})], ids=["rev", "fwd"]
)
def test_derivatives_include_the_time_of_each_impact(mode, steps):
    def computed(x):
        solution = ball(x[0], (x[1], 0.0), (0, 1.5), gravity=x[2], t_eval=[0, 1.5], **steps)
        return jnp.stack([solution.events.ts[1], solution.ys[0][-1], solution.work[-1]])

    def exact(x):
        restitution, height, gravity = x
        fall = jnp.sqrt(2 * height / gravity)
        second, speed = fall * (1 + 2 * restitution), restitution**2 * gravity * fall
        last = (1.5 - second) * (speed - gravity * (1.5 - second) / 2)
        return jnp.stack([second, last, gravity * height * (restitution**4 - 1)])

    x = jnp.array([0.8, 1.0, 9.8])
    assert distance(mode(computed)(x), mode(exact)(x)) < 1e-12

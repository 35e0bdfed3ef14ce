"""Runs that start at a time so large that floating-point numbers cannot resolve a step."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hbvm_jax as hb
from hbvm_jax.solving import slices
from hbvm_jax.solving.stored import paused, run
from tests.helpers import distance, final, finish, start_python

SPRING = hb.MechanicalSystem(lambda q: q**2 / 2)
STEPS = pytest.mark.parametrize("step", [{}, {"h": 0.5}], ids=str)


@STEPS
@settings(max_examples=10)
@given(st.integers(-(2**53), 2**53).map(lambda n: 16.0 * n), st.sampled_from([-1, 1]))
def test_a_run_and_its_continuation_from_any_origin(step, t0, sign):
    middle, t1 = t0 + 32 * sign, t0 + 64 * sign
    whole = hb.solve(SPRING, (1.0, 0.0), (t0, t1), **step)
    assert abs(final(whole)[0] - np.cos(64)) < 1e-9
    assert whole.status.time == t1
    rest = hb.solve(
        SPRING, hb.solve(SPRING, (1.0, 0.0), (t0, middle), **step), (middle, t1), **step
    )
    assert distance(final(rest), final(whole)) == 0


@STEPS
def test_whole_numbers_that_float64_would_round(step):
    t0 = 10**17 + 1
    first = hb.solve(SPRING, (1.0, 0.0), (t0, t0 + 21), **step)
    rest = hb.solve(SPRING, first, (t0 + 21, t0 + 50), **step)
    assert abs(final(first)[0] - np.cos(21)) < 1e-9
    assert abs(final(rest)[0] - np.cos(50)) < 1e-9


def watched(t0, **options):
    events = [lambda t, y: y[0], hb.Event(lambda t, y: t - t0 - 6, terminal=True)]
    return hb.solve(
        SPRING, (1.0, 0.0), (t0, t0 + 8), events=events, observe=lambda t, y: (t, y[0]), **options
    )


@pytest.mark.slow
def test_events_and_observers_see_the_users_time():
    t0 = 1e10
    solution = watched(t0)
    assert distance(solution.events.ts[:3] - t0, np.array([np.pi / 2, 3 * np.pi / 2, 6])) < 4e-6
    assert distance(final(solution), (t0 + 6, np.cos(6))) < 4e-6
    assert abs(solution.events.ys[1][0]) < 1e-14


@pytest.mark.slow
@pytest.mark.parametrize("counts_from_zero", [False, True])
def test_a_stored_run_resumes(counts_from_zero, tmp_path, monkeypatch):
    """Earlier releases counted the time in a checkpoint from zero."""
    monkeypatch.setattr(slices, "_SECONDS_PER_SLICE", 0.0)
    monkeypatch.setattr(slices, "_BYTES_IN_FIRST_SLICE", 0)
    monkeypatch.setattr(run, "_WORK_PER_CHECKPOINT", 0)

    def as_released(integrator, now, decomposition):
        state = paused.delayed(now.state, integrator.origin)
        arrays = paused.as_arrays(integrator, now._replace(state=state), decomposition)
        return {name: x for name, x in arrays.items() if name != "origin"}

    with monkeypatch.context() as patch:
        if counts_from_zero:
            patch.setattr(run, "as_arrays", as_released)
        assert watched(1e9, store=tmp_path, max_steps=4, throw=False).status.time > 1e9 + 2
    resumed, whole = watched(1e9, store=tmp_path, max_steps=100), watched(1e9)
    assert distance((resumed.ys, resumed.events.ts[:3]), (whole.ys, whole.events.ts[:3])) < 1e-6


@STEPS
def test_an_energy_that_reads_a_coarse_time_is_refused(step):
    driven = hb.MechanicalSystem(lambda q, t: q**2 / 2 - q * jnp.cos(t))
    with pytest.raises(hb.SolveError, match="t is too large to resolve a step.*nearer origin"):
        hb.solve(driven, (1.0, 0.0), (1e17, 1e17 + 64), **step)


@pytest.mark.slow
def test_the_derivative_by_a_distant_start():
    def position(t0):
        return hb.solve(SPRING, (1.0, 0.0), (t0, 1e12 + 8)).ys[0][-1]

    assert jax.jacfwd(position)(1e12) == pytest.approx(np.sin(8), abs=1e-9)


@pytest.mark.slow
def test_float32():
    code = """
        from tests.stepping.test_origin import SPRING
        # The nearest numbers in float32 are 1e9 and 1e9 + 64.
        run = hb.solve(SPRING, (1.0, 0.0), (1e9, 1e9 + 50), t_eval=[1e9 + 1, 1e9 + 50])
        assert run.ys[0].dtype == np.float32
        assert abs(run.ys[0] - np.cos([1, 50])).max() < 1e-4
    """
    finish(start_python(code, JAX_ENABLE_X64="0"))

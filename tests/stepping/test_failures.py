"""A run that cannot be completed says why, and keeps the states that it reached."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hbvm_jax as hb
from tests.helpers import RING, distance, ripple


def blow_up(size=1.0, **options):
    """u″ = 4u³ from u = 1, u′ = √2 is u = 1/(1 − √2 t), which ends at t = 0.7071."""
    wave = hb.SemilinearWave(RING, lambda u: -(u**4))
    ts = np.linspace(0, 1, 11)
    return hb.solve(wave, (size, np.sqrt(2) * size**2), (0, 1), t_eval=ts, **options)


@pytest.mark.parametrize(
    "method", [hb.HBVM(8, 4, hb.Newton(max_iterations=1)), hb.HBVM(2, 1, hb.FixedPoint())], ids=repr
)
def test_an_iteration_that_does_not_converge_raises(method):
    with pytest.raises(
        hb.SolveError, match="t = 0: the stage iteration did not converge.*smaller h"
    ):
        ripple((0, 4), h=2.0, method=method)


@pytest.mark.parametrize("step", [{"h": 0.01}, {"tol": 1e-10}], ids=str)
def test_a_blow_up_keeps_what_came_before(step):
    solution = blow_up(throw=False, **step)
    u = solution.ys[0][:, 0]
    assert not solution.ok
    assert solution.status.time == pytest.approx(0.7071, abs=0.01)
    assert "blows up" in solution.status.message
    assert np.asarray(u[:7]) == pytest.approx(1 / (1 - np.sqrt(2) * np.arange(7) / 10), rel=1e-8)
    assert np.isnan([u[8:], solution.energy[8:], solution.energy_error[8:]]).all()


def test_no_step_length_jumps_the_blow_up():
    for method in hb.HBVM(1, 1), hb.HBVM(12, 6):
        for h in np.geomspace(0.003, 1, 25):
            assert not blow_up(h=h, method=method, throw=False).ok


def test_the_error_carries_the_partial_solution():
    with pytest.raises(hb.SolveError, match="t = 0.7") as caught:
        blow_up(h=0.01)
    assert np.isfinite(caught.value.solution.ys[0][:8]).all()


@pytest.mark.parametrize(
    "transform", [lambda f: f, jax.grad, lambda f: lambda x: jax.vmap(f)(jnp.array([0.1, x]))]
)
def test_failures_raise_under_jit(transform):
    run = jax.jit(transform(lambda size: blow_up(size, h=0.01).ys[0][1, 0]))
    assert np.isfinite(run(0.1)).all()
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match="t = 0.7.*did not converge"):
        jax.block_until_ready(run(1.0))


def test_bad_members_neither_change_nor_slow_the_others():
    evaluations = []

    @jax.custom_jvp
    def potential(u):
        return -(u**4)

    @potential.defjvp
    def _(primals, tangents):
        jax.debug.callback(lambda: evaluations.append(1))
        return potential(*primals), -4 * primals[0] ** 3 * tangents[0]

    wave = hb.SemilinearWave(RING, potential)
    run = jax.jit(jax.vmap(lambda u: hb.solve(wave, (u, 0), (0, 1), h=0.02, throw=False)))

    def counted(middle):
        evaluations.clear()
        batch = jax.block_until_ready(run(jnp.array([0.3, middle, 0.4])))
        jax.effects_barrier()
        return batch, len(evaluations)

    clean, clean_count = counted(0.3)
    for middle, cause, allowance in (np.nan, "not finite", 0), (1e3, "not converge", 100):
        batch, count = counted(middle)
        assert batch.ok.tolist() == [True, False, True]
        assert cause in batch.status[1].message
        assert "2 ok, 1 failed" in repr(batch.status)
        assert distance(batch.ys[0][::2], clean.ys[0][::2]) == 0
        assert count <= clean_count + allowance


def test_max_steps():
    assert ripple(max_steps=10).ok
    short = ripple(max_steps=9, throw=False)
    assert "t = 0.9: max_steps" in short.status.message


def test_a_run_too_large_for_memory_is_refused():
    wave = hb.SemilinearWave(hb.FourierGalerkin((0, 1), 2**20), jnp.cos)
    with pytest.raises(MemoryError, match=r"needs 33,5\d\d.* GB.*observe"):
        hb.solve(wave, (0, 0), (0, 1), h=0.1, t_eval=np.linspace(0, 1, 10**6))

    def run(a):
        return ripple(strength=a, t_eval=np.linspace(0, 1, 10**4))

    with pytest.raises(MemoryError, match="batch of 1,000,000 .*batch_size"):
        jax.vmap(jax.vmap(run))(np.ones((1000, 1000)))
    with pytest.raises(MemoryError, match="1,000,000 members"):
        hb.sweep(run, {"a": np.ones(10**6)})


@pytest.mark.parametrize(
    ("call", "limit"),
    [
        (lambda: hb.HBVM(400, 200), "k ≤ 256 and s ≤ 64"),
        (lambda: hb.ExponentialHBVM(10**9, 2), "k ≤ 256"),
        (lambda: ripple(t_eval=range(10**30)), "limit is 20,000,000"),
        (lambda: ripple(t_eval=np.broadcast_to(0.0, 10**12)), "limit is 20,000,000"),
        (lambda: hb.sweep(max, dict.fromkeys("abc", range(10**4))), "limit is 20,000,000"),
        (lambda: hb.sweep(max, dict.fromkeys("ab", ["label"] * 101)), "limit is 10,000"),
    ],
)
def test_absurd_sizes_are_refused_with_the_limit(call, limit):
    with pytest.raises(ValueError, match=limit):
        call()


# The two programs round alike only once XLA has moved the conversion out of the loops.
@pytest.mark.slow
@pytest.mark.optimised
def test_half_precision_input_is_widened():
    zero, half, one = (jnp.asarray(x, jnp.bfloat16) for x in (0, 0.5, 1))
    narrow = ripple((zero, one), (jnp.ones(16, jnp.float16), half), strength=one, h=half)
    assert distance(narrow.ys, ripple((0, 1), (1, 0.5), h=0.5).ys) == 0


def test_without_a_cpu_device_a_compiled_solve_shows_no_bar(monkeypatch):
    local_devices = jax.local_devices

    def without_cpu(backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return local_devices()

    monkeypatch.setattr(jax, "local_devices", without_cpu)
    with pytest.warns(UserWarning, match="JAX_PLATFORMS=cuda,cpu"):
        lowered = jax.jit(lambda: ripple(progress=True, throw=False).ys).lower()
    assert "callback" not in lowered.as_text()

"""Gradients with no bound on the steps, and batches of trajectories of different lengths."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hbvm_jax as hb
from tests.helpers import distance


def position(omega, ts, **options):
    """cos ω(t − t₀)."""
    spring = hb.MechanicalSystem(lambda q: omega**2 * q**2 / 2)
    return hb.solve(spring, (1.0, 0.0), (ts[0], ts[-1]), t_eval=ts, **options).ys[0]


def total(omega, ts, **options):
    return jnp.sum(position(omega, ts, **options))


gradient = jax.jit(jax.grad(total, (0, 1)))


@pytest.mark.parametrize("end", [0.0, 3.0, 500.0, 30_000.0])
def test_one_program_differentiates_any_number_of_steps(end):
    ts = end * np.array([0, 0.01, 0.011, 0.6, 1])
    by_omega, by_times = gradient(1.3, ts)
    assert abs(by_omega + np.sum(ts * np.sin(1.3 * ts))) <= 1e-9 * end * max(end, 1)
    assert distance(by_times[1:], -1.3 * np.sin(1.3 * ts[1:])) <= 1e-9 * max(end, 1)


def test_a_gradient_lowers_for_cuda():
    traced = jax.jit(jax.grad(lambda omega: total(omega, np.arange(3.0), throw=False))).trace(1.3)
    assert "stablehlo.while" in traced.lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.slow
@pytest.mark.parametrize("inner", [jax.grad, jax.jacfwd])
def test_second_derivatives_of_a_long_run(inner):
    ts = np.array([0, 7.0, 1000.0])
    second = jax.jacfwd(inner(total))(1.3, ts)
    assert second == pytest.approx(-np.sum(ts**2 * np.cos(1.3 * ts)), rel=1e-7)


@pytest.mark.slow
def test_a_second_derivative_in_reverse_mode_asks_for_a_bound():
    ts, second = np.array([0, 1.0, 2.0]), jax.grad(jax.grad(total))
    with pytest.raises(ValueError, match=r"Pass max_steps.*jax\.hessian"):
        second(1.3, ts)
    assert second(1.3, ts, max_steps=8) == pytest.approx(-np.sum(ts**2 * np.cos(1.3 * ts)))


@pytest.mark.slow
@pytest.mark.parametrize("order", ["grad of vmap", "vmap of grad"])
def test_a_ragged_batch_is_padded_with_its_last_times(order):
    random = np.random.default_rng(0)
    rows = [np.sort(random.uniform(-n, 3 * n, n)) for n in (1, 2, 9, 40)]
    ts = np.stack([np.pad(row, (0, 40 - len(row)), mode="edge") for row in rows])
    mask = np.arange(40)[None] < np.array([len(row) for row in rows])[:, None]

    def loss(omega, ts, mask):
        return jnp.sum(jnp.where(mask, position(omega, ts), 0.0))

    if order == "grad of vmap":
        found = jax.grad(lambda omega: jax.vmap(loss, (None, 0, 0))(omega, ts, mask).sum())(1.3)
    else:
        found = jax.vmap(jax.grad(loss), (None, 0, 0))(1.3, ts, mask).sum()
    elapsed = np.concatenate([row - row[0] for row in rows])
    assert found == pytest.approx(-np.sum(elapsed * np.sin(1.3 * elapsed)), rel=1e-7)

"""The loop whose derivative can be transposed, on a step whose derivative is known."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hbvm_jax.stepping.reversal import loop
from hbvm_jax.stepping.reversal.passes import Loop

SLOTS = 5


@pytest.fixture(autouse=True)
def _short_tape(monkeypatch):
    monkeypatch.setattr(loop, "_FEWEST", SLOTS)
    monkeypatch.setattr(loop, "_MOST", SLOTS)


def growth(rate, end, length=lambda t: 1, notify=lambda *_: None):
    """exp(rate·t) at t = 2, 4 and `end`, in steps of an integer `length`."""

    def step(constants, state):
        (rate, end), (t, y) = constants, state
        h = jnp.minimum(length(t), end - t)
        t, y = t + h, y * jnp.exp(rate * h)
        return (t, y), y[None], jnp.where((h > 0) & (t % 2 == 0), t // 2 - 1, 2)[None]

    functions = Loop(
        step,
        goes_on=lambda constants, state: state[0] < constants[1],
        position=lambda _, state: state[0],
        outcome=lambda _, state: state[0],
        suits=lambda *_: jnp.bool_(True),
        stricter=lambda *same: same,
        notify=notify,
    )
    start = jnp.zeros((), int), jnp.ones(())
    (_, last), saved = loop.run_loop(functions, (rate, jnp.asarray(end)), start, jnp.zeros(2))
    return jnp.sum(saved) + last


def exact(rate, end, order=1):
    times = np.array([t for t in (2, 4) if t <= end] + [end])
    return np.sum(times**order * np.exp(rate * times))


@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_every_length_has_the_exact_derivative(mode):
    derivative = jax.jit(mode(growth))
    for end in [*range(40), 1000]:
        assert derivative(0.001, end) == pytest.approx(exact(0.001, end), rel=1e-12)


@pytest.mark.parametrize("inner", [jax.grad, jax.jacfwd])
def test_second_derivatives(inner):
    second = jax.jit(jax.jacfwd(inner(growth)))
    for end in 3, 30:
        assert second(0.01, end) == pytest.approx(exact(0.01, end, order=2), rel=1e-13)


def test_a_batch_on_either_side_of_the_gradient():
    rates, ends = np.array([0.01, -0.02, 0.03]), np.array([30, 1, 7])
    expected = list(map(exact, rates, ends))
    np.testing.assert_allclose(jax.vmap(jax.grad(growth))(rates, ends), expected, rtol=1e-13)
    summed = jax.grad(lambda rates: jax.vmap(growth)(rates, ends).sum())
    np.testing.assert_allclose(summed(rates), expected, rtol=1e-13)
    shared = jax.grad(lambda rate: jax.vmap(growth, (None, 0))(rate, ends).sum())
    assert shared(0.01) == pytest.approx(sum(exact(0.01, end) for end in ends), rel=1e-13)


def test_steps_are_repeated_no_more_than_the_binomial_schedule_needs():
    calls = []

    def notify(*_):
        jax.debug.callback(lambda: calls.append(1))

    gradient = jax.jit(jax.grad(lambda rate, end: growth(rate, end, notify=notify)))
    for repeats in 0, 2, 6:
        calls.clear()
        end = math.comb(SLOTS - 1 + repeats + 1, repeats + 1)
        gradient(0.001, end).block_until_ready()
        jax.effects_barrier()
        # Each step is also recorded once and reversed once, and a gap begins with a known step.
        assert 2 * end <= len(calls) <= (2 + repeats + (repeats > 0)) * end


def fickle(lengths):
    """A decision that comes out differently when its step is taken again."""

    def length(t):
        shape = jax.ShapeDtypeStruct((), t.dtype)
        return jax.pure_callback(lambda _: np.int64(next(lengths)), shape, t)

    return length


def test_a_backward_pass_that_takes_other_steps_is_still_right():
    lengths = itertools.chain([1] * 40, itertools.repeat(2))
    found = jax.grad(growth)(0.01, 40, fickle(lengths))
    assert found == pytest.approx(exact(0.01, 40), rel=1e-13)


def test_steps_that_can_never_be_repeated_give_no_gradient():
    lengths = iter(np.random.default_rng(0).integers(1, 9, 10_000))
    assert np.isnan(jax.grad(growth)(0.01, 400, fickle(lengths)))

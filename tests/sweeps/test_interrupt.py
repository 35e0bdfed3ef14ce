import signal
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hbvm_jax as hb
from hbvm_jax.sweeps.devices import Runner
from tests.helpers import distance, finish, killed_at_exit, ripple, start_python


def solve(turns):
    return ripple((0, turns)).ys[0][-1]


def transforms(turns):
    def turn(_, x):
        return jnp.fft.ifft(jnp.fft.fft(x)).real

    return jax.lax.fori_loop(0, turns.astype(int), turn, jnp.ones((8, 64)))


def tiny_scan(turns):
    """XLA runs so small a program in the calling thread, as one compiled loop."""
    return jax.lax.cond(
        turns > 10,
        lambda: jax.lax.scan(lambda x, _: (jnp.sin(x), None), turns, length=10**13)[0],
        lambda: turns,
    )


def with_callback(turns):
    jax.debug.callback(lambda _: None, turns)
    return transforms(turns)


def keep_the_first_batch_ahead(store):
    """XLA starts no program while one runs in its calling thread, so an endless one goes last."""
    compute = Runner.compute

    def in_turn(runner, batch):
        while batch.members[0] > 0 and not any(store.glob("*.npz")):
            time.sleep(0.005)
        return compute(runner, batch)

    Runner.compute = in_turn


@pytest.mark.slow
@pytest.mark.parametrize("function", [solve, transforms, tiny_scan, with_callback])
def test_batches_that_would_take_days_are_dropped_and_the_rest_kept(function, tmp_path):
    code = """
        import atexit, pathlib, signal
        from tests.sweeps import test_interrupt
        signal.signal(signal.SIGINT, signal.default_int_handler)
        atexit.register(print, "handler")
        function, store = getattr(test_interrupt, sys.argv[1]), sys.argv[2]
        test_interrupt.keep_the_first_batch_ahead(pathlib.Path(store))
        try:
            hb.sweep(function, {"turns": [1.0, 1e12, 2e12]}, batch_size=1, store=store)
        except KeyboardInterrupt:
            print(hb.sweep(function, {"turns": [1.0, 2.0]}, batch_size=1).ok.all())
            sys.exit(7)
    """
    with killed_at_exit(start_python(code, function.__name__, tmp_path)) as process:
        while not any(tmp_path.glob("*.npz")):
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.01)
        time.sleep(0.2)
        process.send_signal(signal.SIGINT)
        output, errors = process.communicate(timeout=60)
    assert (output, process.returncode) == ("True\nhandler\n", 7), errors
    assert len(list(tmp_path.glob("*.npz"))) == 1


def test_an_interrupted_sweep_resumes(tmp_path, batches):
    def run(a):
        return ripple((0, 30), strength=a).ys[0][-1]

    def interrupt():
        while not (over.wait(0.005) or any(tmp_path.glob("*.npz"))):
            pass
        if not over.is_set():
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    axes, over = {"a": np.linspace(1, 2, 24)}, threading.Event()
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=interrupt).start()
    try:
        with pytest.raises(KeyboardInterrupt):
            hb.sweep(run, axes, batch_size=1, store=tmp_path)
    finally:
        over.set()
        signal.signal(signal.SIGINT, previous)
    kept = len(list(tmp_path.glob("*.npz")))
    batches.clear()
    resumed = hb.sweep(run, axes, batch_size=1, store=tmp_path)
    assert 0 < len(batches) == 24 - kept < 24
    assert (resumed.values == hb.sweep(run, axes, batch_size=1).values).all()


def test_python_waits_for_a_batch_that_cannot_be_stopped():
    code = """
        import os, signal, time
        signal.signal(signal.SIGINT, signal.default_int_handler)
        def linger(_):
            os.kill(os.getpid(), signal.SIGINT)
            time.sleep(2.5)
            print("ended")
        try:
            hb.sweep(lambda a: jax.debug.callback(linger, a) or a, {"a": [1.0]})
        except KeyboardInterrupt:
            print("stopped")
    """
    assert finish(start_python(code))[0] == "stopped\nended\n"


@pytest.mark.parametrize("batch_size", [1, 3])
def test_stoppable_loops_give_the_same_numbers(batch_size):
    def loops(a):
        def scanned(a):
            return jax.lax.scan(
                jax.checkpoint(lambda c, x: (jnp.sin(a * c + x), c)), 0.0, jnp.arange(50.0)
            )[1]

        def double(x):
            return jax.lax.while_loop(lambda x: x < 100, lambda x: 2 * x, x)

        keys = jax.lax.map(jax.random.key, jnp.arange(40))
        return (
            jax.grad(lambda a: scanned(a) @ jnp.arange(50.0))(a),
            jax.vmap(double)(a * jnp.array([1.0, 9.0])),
            jax.lax.cond(a > 1, jax.jit(double), jnp.cos, a),
            jax.vmap(jax.random.normal)(keys),
        )

    values = jnp.array([0.5, 0.9, 1.1])
    swept = hb.sweep(loops, {"a": values}, batch_size=batch_size)
    assert distance(swept.values, jax.vmap(loops)(values)) < 1e-10

"""Ctrl-C ends the solves of a sweep, and of that sweep alone."""

import signal
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hbvm_jax as hb
from hbvm_jax.solving import interruption
from hbvm_jax.sweeps.devices import Runner
from tests.helpers import distance, finish, killed_at_exit, ripple, start_python


def field(end):
    return ripple((0, end)).ys[0][-1]


def pendulum(end, gravity=1.0, **options):
    system = hb.MechanicalSystem(lambda q: -gravity * jnp.cos(q))
    options = {"h": 0.5, "method": hb.StormerVerlet(), "throw": False, **options}
    return hb.solve(system, (1.0, 0.0), (0, end), **options).ys[0][-1]


@jax.jit
def in_a_scan(end):
    return jax.lax.map(pendulum, end * jnp.ones(2))


def forward_mode(end):
    return jax.jacfwd(lambda gravity: pendulum(end, gravity))(1.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "devices"), [(field, 1), (in_a_scan, 1), (forward_mode, 1), (pendulum, 2)]
)
def test_batches_that_would_take_days_are_dropped_and_the_rest_kept(function, devices, tmp_path):
    code = """
        import atexit, signal
        from tests.sweeps import test_interrupt
        signal.signal(signal.SIGINT, signal.default_int_handler)
        atexit.register(print, "handler")
        function, store = getattr(test_interrupt, sys.argv[1]), sys.argv[2]
        try:
            hb.sweep(function, {"end": [1.0, 1e12, 2e12, 2e12]}, batch_size=1, store=store)
        except KeyboardInterrupt:
            print(hb.sweep(function, {"end": [1.0, 2.0]}, batch_size=1).ok.all())
            sys.exit(7)
    """
    process = start_python(code, function.__name__, tmp_path, JAX_NUM_CPU_DEVICES=str(devices))
    with killed_at_exit(process):
        while not any(tmp_path.glob("*.npz")):
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.01)
        time.sleep(0.2)
        process.send_signal(signal.SIGINT)
        output, errors = process.communicate(timeout=60)
    assert (output, process.returncode) == ("True\nhandler\n", 7), errors
    assert "Traceback" not in errors
    assert len(list(tmp_path.glob("*.npz"))) == 1


@pytest.fixture
def checks(monkeypatch):
    """The number of the sweep in each check for cancellation."""
    asked = []

    class Recording(set):
        def __contains__(self, number):
            asked.append(number)
            return super().__contains__(number)

    monkeypatch.setattr(interruption, "cancelled", Recording())
    return asked


def test_cancelling_a_sweep_leaves_another_running(monkeypatch, checks):
    compute = Runner.compute

    def compute_or_fail(runner, batch):
        if len(batch.members) == 1:
            raise OSError("This sweep fails.")
        # The other sweep is cancelled after this one has begun, and before its first check.
        with pytest.raises(OSError, match="This sweep fails"):
            hb.sweep(pendulum, {"end": [1.0]})
        return compute(runner, batch)

    monkeypatch.setattr(Runner, "compute", compute_or_fail)
    monkeypatch.setattr("hbvm_jax.sweeps.devices.host_cores", lambda: 1)
    results = hb.sweep(pendulum, {"end": [2e4, 2e4 + 1]})
    assert len(interruption.cancelled) == 1
    assert checks
    assert distance(results.values, jax.vmap(pendulum)(results.axes["end"])) < 1e-8


@pytest.fixture
def checks_every_64_steps(monkeypatch, checks):
    monkeypatch.setattr(interruption, "steps_in_untimed_slice", lambda _: 64)
    jax.clear_caches()
    yield checks
    jax.clear_caches()


def test_a_batch_is_checked_more_often_and_gives_the_same_numbers(checks_every_64_steps):
    def batch(ends):
        return jax.vmap(lambda end: pendulum(end, t_eval=end * np.array([0, 0.37, 1])))(ends)

    # Two members share the 64 steps. One ends early, and the other takes ten and a half slices.
    ends = np.array([20.0, 10.5 * 32 * 0.5])
    swept = hb.sweep(batch, {"ends": [ends]})
    assert len(checks_every_64_steps) == 10
    assert distance(swept.values[0], batch(ends)) < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("large", [0, 10**6], ids=["between steps", "between chunks"])
def test_both_passes_of_reverse_mode_can_be_cancelled(monkeypatch, checks_every_64_steps, large):
    monkeypatch.setattr("hbvm_jax.stepping.differentiable_loops._BYTES_OF_LARGE_STEP", large)
    monkeypatch.setattr("hbvm_jax.stepping.differentiable_loops._BYTES_WITHOUT_CHECKPOINTS", 0)
    slope = jax.grad(lambda gravity: pendulum(10.5 * 64 * 0.5, gravity))
    swept = hb.sweep(lambda gravity: slope(gravity), {"gravity": [1.0]})
    assert len(checks_every_64_steps) == 2 * 10
    assert swept.values[0] == pytest.approx(float(slope(1.0)), rel=1e-10)


def test_a_sweep_under_jit_has_no_callback():
    program = jax.make_jaxpr(lambda: hb.sweep(pendulum, {"end": [1.0, 2.0]}).values)()
    assert "while" in str(program)
    assert "callback" not in str(program)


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

"""The host's limits are read, and work that cannot fit is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hbvm_jax as hb
from hbvm_jax.runtime import limits, memory
from hbvm_jax.sweeps.devices import count_workers
from tests.helpers import finish, ripple, start_python

JOB = "slurm/job_7"
VERSIONS = {
    "v2": {
        "self": f"0::/{JOB}/step_0/task_0\n",
        f"{JOB}/memory.max": "1000000\n",
        f"{JOB}/cpu.max": "250000 100000\n",
        f"{JOB}/step_0/memory.max": "max\n",
        f"{JOB}/step_0/cpu.max": "max 100000\n",
        f"{JOB}/step_0/task_0/memory.max": "3000000\n",
        "slurm/job_8/memory.max": "5\n",
    },
    "v1": {
        "self": f"4:memory:/{JOB}/step_0\n3:cpu,cpuacct:/{JOB}/step_0\n2:pids:/other\n0::/\n",
        f"memory/{JOB}/memory.limit_in_bytes": "1000000\n",
        f"memory/{JOB}/step_0/memory.limit_in_bytes": "9223372036854771712\n",
        f"cpu/{JOB}/cpu.cfs_quota_us": "300000\n",
        f"cpu/{JOB}/cpu.cfs_period_us": "100000\n",
        f"cpu/{JOB}/step_0/cpu.cfs_quota_us": "-1\n",
        f"cpu/{JOB}/step_0/cpu.cfs_period_us": "100000\n",
    },
    "container": {"self": "0::/not/mounted\n", "memory.max": "1000000", "cpu.max": "3 1"},
}


@pytest.mark.parametrize("version", VERSIONS)
def test_the_limits_of_every_enclosing_group_count(tmp_path, monkeypatch, version):
    for name, text in VERSIONS[version].items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(limits, "_HIERARCHY", tmp_path)
    monkeypatch.setattr(limits, "_MEMBERSHIPS", tmp_path / "self")
    monkeypatch.setattr(limits.os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert (limits.host_memory(), count_workers(jax.devices())) == (10**6, 3)
    with pytest.raises(MemoryError, match="Saving 10,000 times"):
        ripple(t_eval=np.linspace(0, 1, 10**4))


def test_the_memory_guard_asks_the_device_that_will_run(monkeypatch):
    class Small:
        def memory_stats(self):
            return {"bytes_limit": 123}

    assert memory.device_memory(Small()) == 123
    (device,) = jax.devices()
    assert memory.committed_device([np.ones(2), jax.device_put(1.0)]) is None
    assert memory.committed_device([np.ones(2), jax.device_put(1.0, device)]) is device
    monkeypatch.setattr(jax, "local_devices", lambda backend: [Small() if backend else device])
    with jax.default_device("cpu"):
        assert memory.device_memory() == 123


def test_cpu_devices_share_the_memory_of_their_host():
    assert memory.memory_on_each(jax.devices() * 4) == limits.host_memory() // 4


def test_the_error_names_the_argument_that_asks_for_too_much():
    event = hb.Event(lambda t, y: y[0][0])
    with pytest.raises(MemoryError, match="1,000,000,000,000 events.*max_events") as error:
        ripple(events=event, max_events=10**12, t_eval=np.linspace(0, 1, 100))
    assert "t_eval" not in str(error.value)
    with pytest.raises(MemoryError, match="1,000,000 times.*t_eval") as error:
        ripple(events=event, t_eval=np.linspace(0, 1, 10**6), observe=lambda t, y: jnp.ones(10**7))
    assert "max_events" not in str(error.value)


def test_working_memory_counts(monkeypatch):
    def never(x, y, z):
        raise AssertionError("The grid is refused before anything is put on it.")

    wave = hb.SemilinearWave(hb.FourierGalerkin([(0, 1)] * 3, 8192), jnp.cos)
    with pytest.raises(
        MemoryError, match="8,192 × 8,192 × 8,192 points needs 140,.*more `devices`"
    ):
        hb.solve(wave, (never, 0), (0, 1), method=hb.ExponentialHBVM(12, 8))
    with pytest.raises(MemoryError, match="8,192 × 8,192 × 8,192 points needs 35,"):
        hb.solve(wave, (never, 0), (0, 1))

    # Enough for the lower bound and for what is saved, and so left to XLA.
    monkeypatch.setattr(memory, "host_memory", lambda: 16 * 8 * 40)
    with pytest.raises(MemoryError, match="working memory of a run on 16 points"):
        ripple()


@pytest.mark.slow
def test_each_device_is_charged_its_share_of_a_batch():
    code = """
    import pytest
    from jax.sharding import Mesh, NamedSharding, PartitionSpec
    from hbvm_jax.runtime import memory

    def run(a):
        system, ts = hb.MechanicalSystem(lambda q: a * q**2), np.linspace(0, 1, 1000)
        method = hb.StormerVerlet()
        return hb.solve(system, (1.0, 0.0), (0, 1), h=1, t_eval=ts, method=method, throw=False).ys

    # A run needs 80 kB, so a device has room for three.
    memory.device_memory = lambda device=None: 280_000
    mesh, spec = Mesh(np.array(jax.devices()), "runs"), PartitionSpec("runs")
    sharding, batch = NamedSharding(mesh, spec), jax.vmap(run)
    by_hand = jax.shard_map(batch, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)

    def for_cuda(function, x):
        return function.trace(x).lower(lowering_platforms=("cuda",))

    for call in (
        lambda x: batch(jax.device_put(x, sharding)),
        lambda x: for_cuda(jax.jit(batch), jax.device_put(x, sharding)),
        lambda x: for_cuda(jax.jit(batch, in_shardings=sharding), x),
        lambda x: for_cuda(jax.jit(by_hand), x),
        lambda x: jax.pmap(batch).lower(x.reshape(4, -1)),
    ):
        call(np.ones(12))
        with pytest.raises(MemoryError, match="A batch of"):
            call(np.ones(16))
    with pytest.raises(MemoryError, match="A batch of 12 runs needs"):
        for_cuda(jax.jit(batch), np.ones(12))

    # CPU devices share the memory of their host, and GPUs do not.
    memory.host_memory = lambda: 280_000
    for_cuda(jax.jit(batch, in_shardings=sharding), np.ones(8))
    with pytest.raises(MemoryError, match="on each of 4 devices"):
        jax.jit(batch, in_shardings=sharding).lower(np.ones(8))
    """
    finish(start_python(code, JAX_NUM_CPU_DEVICES="4"))

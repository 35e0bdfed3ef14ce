import socket

import numpy as np

import hbvm_jax as hb
from tests.helpers import distance, finish, ripple, start_python

AXES = {"a": np.linspace(1, 2, 7), "h": [0.3, 0.05]}


def run(a, h):
    return ripple(strength=a, h=h, throw=False).ys[0][-1]


def test_three_devices_that_do_not_divide_the_batch(tmp_path):
    code = """
        from jax.sharding import PartitionSpec as P
        from hbvm_jax.sweeps import devices
        from tests.helpers import ripple
        from tests.sweeps.test_devices import AXES, run

        assert jax.device_count() == 3
        texts, lower = [], devices.evaluate.lower

        class Spy:
            def lower(*arguments):
                texts.append(lower(*arguments).compile().as_text())
                return lower(*arguments)

        devices.evaluate = Spy
        np.save(sys.argv[1], hb.sweep(run, AXES, progress=True).values)
        assert all("num_partitions=3" in text and " while(" in text for text in texts) and texts
        assert not any(op in "".join(texts) for op in ("all-reduce", "all-gather", "all-to-all"))

        mesh = jax.sharding.Mesh(np.array(jax.devices()), ("d",))
        shown = jax.vmap(lambda a: ripple(strength=a, h=0.05, progress=True).ys[0][-1])
        specs = {"in_specs": P("d"), "out_specs": P("d")}
        sharded = jax.shard_map(shown, mesh=mesh, **specs, check_vma=False)
        assert np.abs(jax.jit(sharded)(AXES["a"][:6]) - np.load(sys.argv[1])[:6, 1]).max() < 1e-14
        jax.effects_barrier()
    """
    _, bars = finish(start_python(code, tmp_path / "u.npy", JAX_NUM_CPU_DEVICES="3"))
    assert distance(np.load(tmp_path / "u.npy"), hb.sweep(run, AXES).values) < 1e-14
    assert bars.count("sweep:   0%") == bars.count("solve:   0%") == 1


def test_two_processes_with_a_store(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    code = """
        address, rank, folder = sys.argv[1:]
        jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
        from tests.sweeps.test_devices import AXES, run

        assert jax.process_count() == 2
        first, again = (hb.sweep(run, AXES, store=f"{folder}/store").values for _ in range(2))
        assert (first == again).all()
        np.save(f"{folder}/{rank}.npy", first)
    """
    processes = [start_python(code, address, rank, tmp_path) for rank in (0, 1)]
    try:
        for process in processes:
            finish(process)
    finally:
        for process in processes:
            process.kill()
    for rank in 0, 1:
        assert distance(np.load(tmp_path / f"{rank}.npy"), hb.sweep(run, AXES).values) < 1e-14

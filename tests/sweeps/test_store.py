import errno
import json
import shutil
import time

import jax.numpy as jnp
import numpy as np
import pytest

import hbvm_jax as hb
from tests.helpers import FIXTURES, distance, ripple, start_python

AXES = {"a": np.linspace(1, 2, 6)}


def run(a):
    return ripple(strength=a)


def slow(a):
    return ripple((0, 60), strength=a).ys[0][-1]


def computed(batches):
    count = sum(len(batch.members) for batch in batches)
    batches.clear()
    return count


def test_a_killed_sweep_resumes(tmp_path, batches):
    axes = {"a": np.linspace(1, 2, 40)}
    code = """
        from tests.sweeps.test_store import slow
        hb.sweep(slow, {"a": np.linspace(1, 2, 40)}, batch_size=1, store=sys.argv[1])
    """
    process = start_python(code, tmp_path)
    try:
        while len(list(tmp_path.glob("*.npz"))) < 3:
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.01)
    finally:
        process.kill()
        process.communicate()
    finished = len(list(tmp_path.glob("*.npz")))
    resumed = hb.sweep(slow, axes, batch_size=1, store=tmp_path)
    assert 0 < computed(batches) == 40 - finished
    assert (resumed.values == hb.sweep(slow, axes, batch_size=1).values).all()


def test_a_truncated_file_costs_only_its_own_members(tmp_path, batches):
    whole = hb.sweep(run, AXES, batch_size=2, store=tmp_path)
    assert computed(batches) == 6
    hb.sweep(run, AXES, batch_size=3, store=tmp_path)
    assert computed(batches) == 0
    victim = sorted(tmp_path.glob("*.npz"))[1]
    victim.write_bytes(victim.read_bytes()[:-100])
    with pytest.warns(UserWarning, match="damaged"):
        mended = hb.sweep(run, AXES, batch_size=2, store=tmp_path)
    assert computed(batches) == 2
    assert distance(mended.values, whole.values) == 0


def test_a_failing_write_loses_nothing(tmp_path, batches, monkeypatch):
    save = np.savez

    def full_disk(file, members, **arrays):
        if 2 not in members:
            return save(file, members=members, **arrays)
        file.write(b"PK")
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(np, "savez", full_disk)
        with pytest.warns(UserWarning, match="No space left"):
            first = hb.sweep(run, AXES, batch_size=2, store=tmp_path)
    assert len(list(tmp_path.iterdir())) == 3
    batches.clear()
    second = hb.sweep(run, AXES, batch_size=2, store=tmp_path)
    assert computed(batches) == 2
    assert distance(first.values, second.values) == 0
    assert distance(first.values, hb.sweep(run, AXES, batch_size=2).values) == 0


@pytest.mark.parametrize(
    ("function", "axes", "reason"),
    [
        (run, {"a": np.linspace(1, 3, 6)}, "other axes"),
        (lambda b: run(b), {"b": AXES["a"]}, "other axes"),
        (lambda a: run(a).energy, AXES, "another function"),
        (lambda a: run(a * (1 + 1e-12)), AXES, "another function"),
        (lambda a: ripple(strength=a, h=0.05), AXES, "another function"),
        (lambda a: ripple(strength=a, method=hb.HBVM(9, 4)), AXES, "another function"),
    ],
)
def test_another_sweep_s_store_is_refused_and_untouched(tmp_path, function, axes, reason):
    hb.sweep(run, AXES, batch_size=2, store=tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(ValueError, match=reason):
        hb.sweep(function, axes, store=tmp_path)
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}


def test_a_store_of_format_1_opens(tmp_path, batches):
    store = shutil.copytree(FIXTURES / "store-1", tmp_path / "store")
    axes = {"a": [0.25, 0.5, 0.75, 1.0, 1.25, 1.5]}

    def free(a, speed=1.0):
        return hb.solve(hb.MechanicalSystem(lambda q: a * q), (0.0, speed), (0, 2), h=0.5)

    q = hb.sweep(free, axes, store=store).values.ys[0][:, -1]
    assert distance(q, 2 - 2 * np.array(axes["a"])) < 1e-15
    # Another release wrote it, so two members are computed to see that the function is the same.
    assert computed(batches) == 2
    with pytest.raises(ValueError, match="another function"):
        hb.sweep(lambda a: free(a, 1.001), axes, store=store)


def test_a_store_whose_steps_another_release_chose_opens(tmp_path, batches):
    store = shutil.copytree(FIXTURES / "store-1-tol", tmp_path / "store")
    axes = {"a": [1.0, 2.0, 2.5, 3.0]}

    def swing(a, end=20):
        pendulum = hb.MechanicalSystem(lambda q: -jnp.cos(q))
        return hb.solve(pendulum, (a, 0.0), (0, end), tol=1e-3).ys[0][-1]

    stored = hb.sweep(swing, axes, store=store).values
    assert computed(batches) == 2
    assert 0 < distance(stored, hb.sweep(swing, axes).values) < 1e-3
    with pytest.raises(ValueError, match="another function"):
        hb.sweep(lambda a: swing(a, 21), axes, store=store)


def test_a_newer_or_damaged_manifest_is_refused(tmp_path):
    hb.sweep(lambda a: jnp.sin(a), AXES, store=tmp_path)
    manifest = tmp_path / "sweep.json"
    for text, reason in (json.dumps({"format": 2}), "newer hbvm_jax"), ("{", "damaged"):
        manifest.write_text(text)
        with pytest.raises(ValueError, match=reason):
            hb.sweep(lambda a: jnp.sin(a), AXES, store=tmp_path)

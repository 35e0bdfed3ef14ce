import errno
import json
import shutil
import signal
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray

import hbvm_jax as hb
from hbvm_jax.solving import footprint, slices
from hbvm_jax.solving.stored import run
from hbvm_jax.storage import identity
from hbvm_jax.storage.run_store import arrays, chunks, lock
from tests.helpers import (
    FIXTURES,
    RING,
    assert_same_result,
    distance,
    final,
    killed_at_exit,
    ripple,
    start_python,
)

TIMES = np.linspace(0, 1, 8)


def stored(store, **options):
    return ripple(**{"t_eval": TIMES, "store": store, **options})


def contents(store):
    return {path: path.read_bytes() for path in store.rglob("*") if path.is_file()}


@pytest.fixture
def often(monkeypatch):
    """A pause after every step, and a checkpoint at every pause."""
    monkeypatch.setattr(slices, "_SECONDS_PER_SLICE", 0.0)
    monkeypatch.setattr(slices, "_BYTES_IN_FIRST_SLICE", 0)
    monkeypatch.setattr(run, "_WORK_PER_CHECKPOINT", 0)


@pytest.fixture
def disk(monkeypatch):
    """It counts the files written, and calls `disk.before` with each one's key."""

    class Disk:
        writes = 0

        def before(self, key):
            pass

        def full_after(self, count):
            self.writes = 0

            def before(key):
                if self.writes > count:
                    raise OSError(errno.ENOSPC, "No space left on device")

            self.before = before

    disk, write = Disk(), chunks.write_file

    def watched(store, key, *data):
        disk.writes += 1
        disk.before(key)
        write(store, key, *data)

    monkeypatch.setattr(chunks, "write_file", watched)
    return disk


def test_a_store_holds_the_solution_for_load_and_for_xarray(tmp_path, disk):
    plain, solution = stored(None), stored(tmp_path)
    assert_same_result(plain, solution)
    assert_same_result(plain, hb.load(tmp_path))
    dataset, expected = xarray.open_zarr(tmp_path, chunks=None), plain.to_xarray()
    assert not dataset.u.variable._in_memory
    xarray.testing.assert_equal(*(x.drop_vars(["internal", "status"]) for x in (dataset, expected)))
    assert dataset.status.item() == "ok"

    disk.writes = 0
    assert_same_result(plain, stored(tmp_path))
    assert disk.writes == 0
    assert_same_result(*(ripple((1, 2), earlier) for earlier in (plain, hb.load(tmp_path))))


@pytest.mark.slow
def test_a_full_disk_at_any_moment_loses_nothing(tmp_path, often, disk):
    plain = stored(tmp_path / "whole")
    total, seen = disk.writes, []
    for count in 0, 1, 12, total // 3, total // 2, total - 20, total - 1:
        store = tmp_path / str(count)
        disk.full_after(count)
        with pytest.raises(OSError, match="No space left on device.*the same call goes on"):
            stored(store)
        if (store / "zarr.json").exists():
            partial = hb.load(store)
            rows = np.isfinite(partial.energy).sum()
            seen.append(rows)
            assert not partial.ok
            assert "has not ended" in partial.status.message
            assert np.array_equal(partial.ys[1][:rows], plain.ys[1][:rows])
            assert np.isnan(partial.ys[0][rows:]).all()
        disk.full_after(np.inf)
        assert_same_result(plain, stored(store))
        assert count < total // 2 or disk.writes < 0.7 * total
        assert {x.name for x in (store / "run").iterdir()} <= {".lock", "zarr.json", "result"}
    assert seen == sorted(seen)
    assert any(0 < rows < seen[-1] for rows in seen)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_leaves_a_checkpoint_and_then_takes_effect(tmp_path, often, disk, number):
    def stop(*_):
        raise SystemExit

    def at_fourth_row(key):
        if key.startswith("energy/c") and np.isfinite(hb.load(tmp_path).energy[2]):
            signal.raise_signal(number)

    before, disk.before = signal.signal(number, stop), at_fourth_row
    try:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(run, "_WORK_PER_CHECKPOINT", 10**6)
            with pytest.raises(SystemExit):
                stored(tmp_path)
        assert signal.getsignal(number) is stop
    finally:
        signal.signal(number, before)
    partial = hb.load(tmp_path)
    assert (partial.stats["steps"], partial.status.time) == (4, TIMES[3])
    assert distance(final(ripple((TIMES[3], 1), partial)), final(ripple())) < 1e-9
    disk.full_after(np.inf)
    assert_same_result(stored(None), stored(tmp_path))


def test_another_problem_is_refused_and_the_store_left(tmp_path, monkeypatch):
    stored(tmp_path)
    before = contents(tmp_path)
    others = {
        "another equation": {"strength": 1 + 1e-7},
        "other values of their parameters": {"strength": 1 + 1e-15},
        "another initial state": {
            "y0": (lambda x: np.sin(x) + 0.5, lambda x: np.cos(2 * x) + 1e-9)
        },
        "another h or tol, h = 0.1, where this call has h = 0.2": {"h": 0.2},
        "another t_span": {"span": (0, 2)},
        "another t_eval": {"t_eval": TIMES**2},
    }
    for reason, options in others.items():
        with pytest.raises(ValueError, match=f"another problem, with .*{reason}.*left as it is"):
            stored(tmp_path, **options)
    monkeypatch.setattr(identity, "environment", lambda: "after an upgrade")
    with pytest.raises(ValueError, match="another equation"):
        stored(tmp_path, strength=1 + 1e-7)
    assert stored(tmp_path).ok
    assert contents(tmp_path) == before


def test_what_cannot_be_a_store_is_refused(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    for store, reason in (tmp_path, "not empty"), (tmp_path / "notes.txt", "is a file"):
        with pytest.raises(ValueError, match=reason):
            stored(store)
    assert contents(tmp_path) == {tmp_path / "notes.txt": b"mine"}
    with pytest.raises(FileNotFoundError, match="holds no run"):
        hb.load(tmp_path)
    with pytest.raises(ValueError, match="under jit"):
        jax.jit(lambda a: stored(tmp_path / "new", strength=a))(1.0)
    (busy := tmp_path / "busy").mkdir()
    with lock.locked(busy), pytest.raises(ValueError, match="another run is writing"):
        stored(busy)
    newer = {"zarr_format": 3, "node_type": "group", "attributes": {"format": 4}}
    for text, reason in (json.dumps(newer), "newer hbvm_jax"), ("{", "damaged"):
        (busy / "run" / "zarr.json").write_text(text)
        with pytest.raises(ValueError, match=reason):
            stored(busy)


@pytest.mark.slow
def test_a_failure_is_stored_and_a_larger_max_steps_goes_on(tmp_path, often):
    store = tmp_path / "failed"
    with pytest.raises(hb.SolveError, match="max_steps") as failure:
        stored(store, max_steps=5)
    assert_same_result(failure.value.solution, hb.load(store))
    # Without a store the program is another, and the compiler may fuse other products into sums.
    plain, loaded = stored(None, max_steps=5, throw=False), hb.load(store)
    assert distance((plain.status, plain.stats), (loaded.status, loaded.stats)) == 0
    np.testing.assert_allclose(loaded.ys, plain.ys, rtol=0, atol=2e-15)
    assert_same_result(stored(tmp_path / "whole", max_steps=50), stored(store, max_steps=50))


def test_large_states_are_read_as_they_are_indexed(tmp_path, monkeypatch):
    monkeypatch.setattr(arrays, "_LAZY_BYTES", 64)
    monkeypatch.setattr(arrays, "_INLINE_BYTES", 64)
    plain, lazy = stored(None), stored(tmp_path)
    u, expected = lazy.ys[0], np.asarray(plain.ys[0])
    assert not isinstance(u, np.ndarray)
    for index in -1, (2, 3), np.s_[1:5:2, -3:], np.s_[..., 0], np.s_[::-1], [0, 2]:
        assert np.array_equal(u[index], expected[index])
    assert (u - expected).max() == 0
    assert u.sum() == expected.sum()
    assert np.array_equal(RING.integrate(u), RING.integrate(expected))
    assert lazy.to_xarray().identical(plain.to_xarray())
    assert_same_result(*(ripple((1, 2), earlier) for earlier in (plain, lazy)))


def plane_wave(store, **options):
    space = hb.FourierGalerkin([(0, 2 * np.pi)] * 2, (4, 6))
    system = hb.Schrodinger(space, lambda rho: rho**2 / 2)
    settings = {"h": 0.125, "method": hb.HBVM(6, 3), "t_eval": [0, 0.3, 0.7, 1], **options}
    solution = hb.solve(system, lambda x, y: jnp.exp(1j * (x + y)), (0, 1), store=store, **settings)
    exact = np.exp(1j * (sum(space.grid)[None] - 3 * np.reshape(solution.ts, (-1, 1, 1))))
    return solution, exact


def test_a_store_of_format_1_opens_and_resumes(tmp_path, disk):
    store = shutil.copytree(FIXTURES / "run-1", tmp_path / "run")
    partial = hb.load(store)
    assert np.isfinite(partial.energy).tolist() == [True, True, False, False]
    first_rows = partial.ys[:2]
    solution, exact = plane_wave(store)
    assert np.array_equal(solution.ys[:2], first_rows)
    assert distance(solution.ys, exact) < 1e-6
    assert solution.stats["steps"] == 8
    finished = hb.load(FIXTURES / "run-1-finished")
    assert finished.ok
    assert distance(finished.ys, solution.ys) < 1e-14


@pytest.mark.slow
def test_chosen_steps_events_and_observe_resume_bit_for_bit(tmp_path, often, disk, monkeypatch):
    monkeypatch.setattr(footprint, "_WINDOW_BYTES", 0)
    kepler = hb.MechanicalSystem(lambda q: -1 / jnp.linalg.norm(q))

    def orbit(store):
        return hb.solve(
            kepler,
            ([0.4, 0.0], [0.0, 2.0]),
            (0, 20),
            method=hb.HBVM(8, 3),
            tol=1e-5,
            t_eval=np.linspace(0, 20, 9),
            events=[hb.Event(lambda t, y: y[0][1]), hb.Event(lambda t, y: t - 8, terminal=True)],
            max_events=4,
            observe=lambda t, y: {"z": y[0][0] + 1j * y[0][1], "above": y[0][1] > 0},
            store=store,
        )

    disk.full_after(80)
    with pytest.raises(OSError, match="No space"):
        orbit(tmp_path)
    assert hb.load(tmp_path).stats["steps"] > 5
    disk.full_after(np.inf)
    solution = orbit(tmp_path)
    assert solution.events.count == 3
    assert_same_result(orbit(None), solution)


@pytest.mark.slow
def test_a_run_goes_on_in_other_modes(tmp_path, often, disk, monkeypatch):
    from hbvm_jax.systems.fields import trap

    def condensate(store):
        system = hb.Schrodinger(hb.FourierGalerkin((-8, 8), 48), lambda rho, x: x**2 * rho + rho**2)
        return hb.solve(system, lambda x: jnp.exp(-((x - 1) ** 2) / 2), (0, 1), h=0.05, store=store)

    disk.full_after(55)
    with pytest.raises(OSError, match="No space"):
        condensate(tmp_path)
    assert 0 < hb.load(tmp_path).stats["steps"] < 20
    disk.full_after(np.inf)
    plain, pairs = condensate(None), trap.eigenpairs
    monkeypatch.setattr(trap, "eigenpairs", lambda *x: (pairs(*x)[0], -pairs(*x)[1]))
    assert distance(condensate(tmp_path).ys, plain.ys) < 1e-13


@pytest.mark.slow
def test_a_process_that_is_killed_again_and_again(tmp_path):
    code = """
        from tests.helpers import ripple
        ripple((0, 2000), h=0.01, t_eval=np.linspace(0, 2000, 400), store=sys.argv[1])
    """
    rows = 0
    for number in signal.SIGKILL, signal.SIGTERM, signal.SIGKILL:
        process, before = start_python(code, tmp_path), rows
        with killed_at_exit(process):
            while rows < before + 40:
                assert process.poll() is None, process.stderr.read()
                time.sleep(0.05)
                if (tmp_path / "zarr.json").exists():
                    rows = np.isfinite(hb.load(tmp_path).energy).sum()
            process.send_signal(number)
            assert process.wait(60) == -number
        partial = hb.load(tmp_path)
        rows = np.isfinite(partial.energy).sum()
        assert number != signal.SIGTERM or partial.stats["steps"] + 1 >= 100 * partial.status.time
    options = {"h": 0.01, "t_eval": np.linspace(0, 2000, 400)}
    assert_same_result(ripple((0, 2000), **options), ripple((0, 2000), store=tmp_path, **options))

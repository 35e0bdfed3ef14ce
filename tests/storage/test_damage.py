"""Whatever happens to one file of a store, the result is right or the error names that file."""

import shutil
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray

import hbvm_jax as hb
from hbvm_jax.solving import slices
from hbvm_jax.solving.stored import run
from hbvm_jax.storage.run_store import arrays, writing
from tests.helpers import FIXTURES, assert_same_result, distance

TIMES = np.linspace(0, 2, 5)
#: An unfinished run, and a finished one, of each format.
RELEASED = "run-1-orbit", "run-1-finished", "run-2", "run-2-finished"


def fall(store, gravity=1.0, **options):
    """Free fall from the heights 1 and 2, which this method follows exactly."""
    return hb.solve(
        hb.MechanicalSystem(lambda q: gravity * q.sum()),
        ([1.0, 2.0], [0.0, 0.0]),
        (0, 2),
        method=hb.StormerVerlet(),
        h=0.25,
        t_eval=TIMES,
        events=hb.Event(lambda t, y: y[0][0] - 0.75),
        max_events=2,
        store=store,
        **options,
    )


def interrupted(store, **options):
    """Stop `fall` after its last checkpoint, as if its machine had died."""

    def die(*_):
        raise SystemExit

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(slices, "_SECONDS_PER_SLICE", 0.0)
        patch.setattr(slices, "_BYTES_IN_FIRST_SLICE", 0)
        patch.setattr(run, "_WORK_PER_CHECKPOINT", 0)
        write = writing.RunStore.write_states
        patch.setattr(
            writing.RunStore,
            "write_states",
            lambda store, first, count, *x: (die if first + count > 3 else write)(
                store, first, count, *x
            ),
        )
        with pytest.raises(SystemExit):
            fall(store, **options)


@pytest.fixture
def small_chunks(monkeypatch):
    """Two chunks to a variable, and a checkpoint whose largest array has files of its own."""
    monkeypatch.setattr(arrays, "_SERIES_CHUNK_BYTES", 32)
    monkeypatch.setattr(arrays, "_INLINE_BYTES", 32)


def files(store):
    paths = sorted(path for path in store.rglob("*") if path.is_file())
    return {path.relative_to(store).as_posix(): path.read_bytes() for path in paths}


def put(store, name, contents):
    if contents is None:
        (store / name).unlink()
    else:
        (store / name).write_bytes(contents)


def cut(contents, random):
    return {"deleted": None, "truncated": contents[: random.integers(len(contents))]}


def spoiled(name, own, others, random):
    """What may become of the file `name`, by the name of the accident."""
    flipped = bytearray(own[name])
    flipped[random.integers(len(flipped))] ^= 1 << random.integers(8)
    alike = [x for key, x in own.items() if key.endswith(".json") == name.endswith(".json")]
    alike.sort(key=lambda x: (x == own[name], abs(len(x) - len(own[name]))))
    return {
        **cut(own[name], random),
        "emptied": b"",
        "zeroed": bytes(len(own[name])),
        "flipped": bytes(flipped),
        "misplaced": alike[0],
        **{accident: other[name] for accident, other in others.items() if name in other},
    }


def is_right_or_named(read, expected, store, name):
    """Check the outcome of `read`, and return whether it was an error."""
    before = files(store)
    try:
        result = read(store)
    except (ValueError, FileNotFoundError) as error:
        message = str(error)
    else:
        assert_same_result(result, expected)
        return False
    assert str(store) in message
    assert name in message
    assert "another folder" in message
    assert before.items() <= files(store).items()
    return True


@pytest.mark.slow
@pytest.mark.parametrize("is_finished", [False, True])
def test_any_accident_to_any_file_of_a_run(tmp_path, small_chunks, is_finished):
    random, store = np.random.default_rng(0), tmp_path / "store"
    interrupted(tmp_path / "earlier")
    shutil.copytree(tmp_path / "earlier", store)
    whole = fall(tmp_path / "whole")
    assert distance(whole.ys[0][:, 0], 1 - TIMES**2 / 2) < 1e-15
    assert whole.events.ts[0] == pytest.approx(0.5**0.5)
    (fall if is_finished else interrupted)(tmp_path / "other", gravity=2.0)
    others = {"foreign": files(tmp_path / "other")}
    if is_finished:
        fall(store)
        # An earlier manifest is no damage: the run goes on from its checkpoint.
        others["outdated"] = files(tmp_path / "earlier")
        del others["outdated"]["run/zarr.json"]
    own, loaded, refusals = files(store), hb.load(store), 0
    assert np.isfinite(loaded.energy).sum() == (5 if is_finished else 3)
    assert any(name.startswith("run/") and "/c/" in name for name in own)
    for name in filter(own.get, own):
        accidents = spoiled(name, own, others, random)
        # Each file is deleted and truncated. The rest is sampled, and most of all the slow solves.
        sampled = random.choice(list(accidents)[2:], 2, replace=False)
        for accident in "deleted", "truncated", *sampled:
            put(store, name, accidents[accident])
            refusals += is_right_or_named(hb.load, loaded, store, name)
            if random.random() < 0.1:
                copy = shutil.copytree(store, tmp_path / "copy")
                is_right_or_named(fall, whole, copy, name)
                shutil.rmtree(copy)
        put(store, name, own[name])
    assert refusals > 2 * len(own)


@pytest.mark.parametrize("fixture", RELEASED[:2])
def test_a_lost_or_truncated_file_of_format_1(tmp_path, fixture):
    random, store = np.random.default_rng(1), shutil.copytree(FIXTURES / fixture, tmp_path / "run")
    own, loaded = files(store), hb.load(store)
    for name in own:
        for contents in cut(own[name], random).values():
            put(store, name, contents)
            is_right_or_named(hb.load, loaded, store, name)
        put(store, name, own[name])


def test_a_large_array_is_checked_as_it_is_indexed(tmp_path, small_chunks, monkeypatch):
    monkeypatch.setattr(arrays, "_LAZY_BYTES", 32)
    q = np.asarray(fall(tmp_path).ys[0])
    lazy = hb.load(tmp_path)
    for contents in (tmp_path / "q/c/0/0").read_bytes(), None:
        put(tmp_path, "q/c/1/0", contents)
        assert np.array_equal(lazy.ys[0][:2], q[:2])
        for read in lambda: lazy.ys[0][2], lazy.to_xarray, lambda: fall(tmp_path).ys[0] + 1:
            with pytest.raises(ValueError, match="its file q/c/1/0 is"):
                read()


def test_a_store_of_format_2_opens_and_resumes(tmp_path):
    store = shutil.copytree(FIXTURES / "run-2", tmp_path / "run")
    assert np.isfinite(hb.load(store).energy).tolist() == [True] * 3 + [False] * 2
    for solution in fall(store), hb.load(FIXTURES / "run-2-finished"):
        assert distance(solution.ys[0][:, 1], 2 - TIMES**2 / 2) < 1e-15
        assert solution.events.ts[0] == pytest.approx(0.5**0.5)
        assert solution.stats["steps"] == 8


@pytest.mark.parametrize("fixture", RELEASED)
def test_xarray_reads_a_store_of_every_format(fixture):
    dataset = xarray.open_zarr(FIXTURES / fixture, chunks=None).drop_vars(["internal", "status"])
    expected = hb.load(FIXTURES / fixture).to_xarray()
    for name in "energy", "psi" if "psi" in dataset else "q":
        xarray.testing.assert_equal(dataset[name], expected[name])


@pytest.mark.parametrize("is_finished", [False, True])
def test_any_accident_to_any_file_of_a_sweep(tmp_path, is_finished):
    def sweep(store, function=jnp.sin):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*its members are computed again")
            axes = {"a": np.arange(8.0)}
            return hb.sweep(lambda a: function(a), axes, batch_size=2, store=store)

    random, store = np.random.default_rng(2), tmp_path / "store"
    whole = sweep(store)
    assert whole.values == pytest.approx(np.sin(np.arange(8.0)))
    sweep(tmp_path / "other", jnp.cos)
    if not is_finished:
        max(store.glob("*.npz")).unlink()
    own, others = files(store), {"foreign": files(tmp_path / "other")}
    for name in own:
        for contents in spoiled(name, own, others, random).values():
            if contents == own[name]:
                continue
            copy = shutil.copytree(store, tmp_path / "copy")
            put(copy, name, contents)
            assert is_right_or_named(sweep, whole, copy, name) == (name == "sweep.json")
            assert {x for x in own.items() if x[0] != name} <= files(copy).items()
            shutil.rmtree(copy)


def test_a_batch_that_only_looks_like_the_sweep_s_own(tmp_path):
    def sweep(store, function=np.sin):
        def member(a):
            shape = jax.ShapeDtypeStruct((2048,), float)
            return jax.pure_callback(function, shape, a + jnp.zeros(2048), vmap_method="sequential")

        return hb.sweep(member, {"a": [1.0, 2.0]}, batch_size=2, store=store).values

    whole, _ = sweep(tmp_path / "own"), sweep(tmp_path / "other", np.cos)
    ((path,), (other,)) = (list((tmp_path / x).glob("*.npz")) for x in ("own", "other"))
    own = path.read_bytes()
    # Format 1 had no id.
    np.savez(tmp_path / "old.npz", members=[0, 1], output_0=0 * whole)
    # With this type, a reader stops halfway through the array, and never reaches its checksum.
    narrowed = own.replace(b"'<f8'", b"'<f4'", 1)
    for contents in other.read_bytes(), (tmp_path / "old.npz").read_bytes(), narrowed:
        path.write_bytes(contents)
        with pytest.warns(UserWarning, match=f"{path.name} is damaged"):
            assert np.array_equal(sweep(tmp_path / "own"), whole)

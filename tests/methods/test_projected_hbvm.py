"""HBVM whose energy is conserved by projection, and when it is the default."""

import json

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ellipj

import hbvm_jax as hb
from hbvm_jax.solving import defaults
from tests.helpers import RING, distance, drift, final, slope

PROJECTED = hb.HBVM(8, 6, project=True)
PENDULUM = hb.MechanicalSystem(lambda q: 1 - jnp.cos(q))


def swing(speed, t):
    """The angle of a pendulum that starts at the bottom."""
    return 2 * np.arcsin(speed / 2 * ellipj(t, speed**2 / 4)[0])


def test_the_cost_follows_tol_and_the_energy_stays_at_round_off():
    ts, tols = np.linspace(0, 100, 41), (1e-3, 1e-5, 1e-12)
    runs = [hb.solve(PENDULUM, (0.0, 1.9), (0, 100), t_eval=ts, tol=tol) for tol in tols]
    assert [run.method for run in runs] == [repr(PROJECTED)] * 2 + ["HBVM(20, 8)"]
    for run, tol in zip(runs, tols, strict=True):
        assert distance(run.ys[0], swing(1.9, ts)) < 10 * tol
        assert drift(run) < 1e-14
    assert 8 * runs[0].stats["iterations"] < 20 * runs[2].stats["iterations"] / 4


def test_round_off_does_not_add_up():
    run = hb.solve(PENDULUM, (0.0, 1.9), (0, 30_000), tol=1e-4)
    assert run.stats["steps"] > 5000
    assert drift(run) < 4e-15


@pytest.mark.filterwarnings("ignore::hbvm_jax.AccuracyWarning")
@pytest.mark.parametrize("speed", [1e-3, 1e-6, 1e-9, 1e-30, 0.0])
def test_an_energy_whose_terms_cancel_does_no_harm(speed):
    run = hb.solve(PENDULUM, (0.0, speed), (0, 100), tol=1e-5)
    assert distance(run.ys[0][-1], swing(speed, 100)) <= 1e-4 * speed
    assert run.stats["steps"] < 300


def test_work_is_counted_and_momentum_is_kept():
    # The centre of two particles moves freely, and their distance d obeys d″ = −2d + 2 cos t.
    pair = hb.MechanicalSystem(lambda q, t: (q[0] - q[1]) ** 2 / 2 - (q[0] - q[1]) * jnp.cos(t))
    run = hb.solve(pair, ([1.0, -1.0], [0.5, 0.5]), (0, 50), tol=1e-5)
    q, p = final(run)
    assert run.method == repr(PROJECTED)
    assert distance(q, 25 + np.array([1, -1]) * np.cos(50)) < 1e-4
    assert abs(p.sum() - 1) < 1e-14
    assert drift(run) < 1e-13


@pytest.mark.slow
def test_a_costly_force_gets_few_nodes_at_every_tol():
    network = eqx.nn.MLP(2, "scalar", 32, 2, jnp.tanh, key=jax.random.key(0))
    system = hb.HamiltonianSystem(lambda q, p: (q**2 + p**2) / 2 + network(jnp.stack([q, p])))

    def solve(**options):
        return hb.solve(system, (1.0, 0.0), (0, 20), **options)

    truth, few_nodes = solve(h=0.1), "HBVM(12, 8, project=True)"
    for tol in 1e-9, 1e-14:
        assert (run := solve(tol=tol)).method == few_nodes
        assert distance(final(run), final(truth)) < 10 * tol
        assert drift(run) < 2e-15
    assert jax.eval_shape(lambda: solve(tol=1e-3)).method == repr(PROJECTED)
    assert jax.eval_shape(lambda tol: solve(tol=tol), 1e-3).method == few_nodes


@pytest.mark.parametrize(
    "options",
    [
        {"events": hb.Event(lambda t, y: y[0])},
        {"jumps": lambda t, y: y[0]},
        {"conserve": [lambda y: y[1] ** 2]},
    ],
    ids=["events", "surfaces", "conserve"],
)
def test_a_run_that_cannot_be_projected_keeps_many_nodes(options):
    found = jax.eval_shape(lambda: hb.solve(PENDULUM, (0.1, 1.0), (0, 1), tol=1e-3, **options))
    assert found.method == "HBVM(20, 8)"


def test_bad_uses_are_refused():
    with pytest.raises(ValueError, match="k > s"):
        hb.HBVM(6, 6, project=True)
    with pytest.raises(ValueError, match="give tol"):
        hb.solve(PENDULUM, (0.0, 1.0), (0, 1), h=0.1, method=PROJECTED)
    with pytest.raises(ValueError, match="leave out project"):
        hb.solve(hb.SemilinearWave(RING, jnp.square), (1.0, 0.0), (0, 1), method=PROJECTED)


@pytest.mark.slow
def test_the_gradient_meets_tol():
    found = jax.grad(lambda v: hb.solve(PENDULUM, (0.0, v), (0, 20), tol=1e-5).ys[0][-1])(1.5)
    assert found == pytest.approx(slope(lambda v: swing(v, 20), 1.5, 1e-5), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("is_earlier", [False, True])
def test_a_sweep_keeps_the_method_that_its_store_began_with(is_earlier, tmp_path):
    def sweep():
        def run(v):
            return hb.solve(PENDULUM, (0.0, v), (0, 5), tol=1e-4)

        return hb.sweep(run, {"v": [0.5, 1.0, 1.5]}, store=tmp_path, batch_size=1).values

    with defaults.only_unprojected(is_earlier):
        first = sweep()
    if is_earlier:
        manifest = json.loads((tmp_path / "sweep.json").read_text())
        del manifest["only_unprojected"], manifest["checksum"]
        (tmp_path / "sweep.json").write_text(json.dumps(manifest))
    for _ in range(2):
        max(tmp_path.glob("batch-*")).unlink()
        assert (again := sweep()).method == ("HBVM(20, 8)" if is_earlier else repr(PROJECTED))
        assert distance(again.ys, first.ys) == 0

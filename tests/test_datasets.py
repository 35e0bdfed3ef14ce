import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray

import hbvm_jax as hb
from tests.helpers import FIXTURES, RING, assert_same_result, distance, final, ripple


def through_a_file(result, tmp_path):
    dataset = result.to_xarray()
    dataset.to_netcdf(tmp_path / "result.nc", engine="h5netcdf")
    assert xarray.load_dataset(tmp_path / "result.nc", engine="h5netcdf").identical(dataset)
    loaded = hb.load(tmp_path / "result.nc")
    assert_same_result(result, loaded)
    return dataset, loaded


def test_a_wave(tmp_path):
    dataset, _ = through_a_file(ripple(), tmp_path)
    assert dataset.u.dims == dataset.v.dims == ("t", "x")
    assert distance((dataset.x.values, dataset.t.values), (RING.x, np.array([0, 1]))) == 0
    assert dataset.attrs.items() >= {"method": "HBVM(8, 4)", "h": 0.1, "format_version": 5}.items()
    assert dataset.attrs["hbvm_jax_version"] == hb.__version__


def test_a_complex_field_in_a_box(tmp_path):
    system = hb.Schrodinger(hb.FourierGalerkin([(0, 1), (2, 4)], (4, 6)), jnp.square)
    dataset, _ = through_a_file(hb.solve(system, 1 + 1j, (0, 0.1), h=0.05), tmp_path)
    assert (dataset.psi.dims, dataset.psi.dtype) == (("t", "x", "y"), complex)
    assert dataset.y[0] == 2


def test_pytree_states_continue_from_a_file(tmp_path):
    Pair = collections.namedtuple("Pair", "left right")
    system = hb.MechanicalSystem(lambda q: jnp.sum(q["pair"].left ** 2) + q["pair"].right ** 4)
    y0 = [{"pair": Pair([1.0, 2.0], 1.0)}] * 2
    dataset = hb.solve(system, y0, (0, 1), h=0.1).to_xarray()
    assert dataset.q_pair_left.dims == dataset.p_pair_left.dims
    dataset.to_netcdf(tmp_path / "ode.nc")
    rest = hb.solve(system, hb.load(tmp_path / "ode.nc"), (1, 2), h=0.1)
    assert distance(final(rest), final(hb.solve(system, y0, (0, 2), h=0.1))) == 0


def test_a_sweep_with_failures_and_times_that_differ(tmp_path):
    result = hb.sweep(
        lambda a, h: ripple((0, 10 * h), strength=a, h=h, throw=False),
        {"a": [1.0, np.nan], "h": [0.1, 0.2]},
    )
    dataset, loaded = through_a_file(result, tmp_path)
    assert dataset.u.dims == ("a", "h", "t", "x")
    assert dataset.t_values[0, :, 1].values.tolist() == [1, 2]
    assert "not finite" in dataset.status[1, 0].item()
    assert loaded.ok.tolist() == dataset.ok.values.tolist() == [[True, True], [False, False]]


def test_plain_outputs_and_names_that_collide(tmp_path):
    result = hb.sweep(
        lambda a, label: {"a": 2 * a, "rest": (jnp.arange(3), a > 1)},
        {"a": [1.0, 2], "label": ["x", "y"]},
    )
    dataset, loaded = through_a_file(result, tmp_path)
    assert dataset.a_.sel(a=2, label="y") == 4
    assert loaded.axes["label"].tolist() == ["x", "y"]


def test_a_vmapped_batch_of_observations(tmp_path):
    batch = jax.vmap(lambda a: ripple(strength=a, observe=lambda t, y: y[0].max()))(np.ones(3))
    assert through_a_file(batch, tmp_path)[0].observed.dims == ("member", "t")


def test_files_of_format_1_open():
    space = hb.FourierGalerkin((0, 2 * np.pi), 4)
    half = hb.load(FIXTURES / "solution-1.nc")
    rest = hb.solve(hb.Schrodinger(space, lambda rho: rho**2 / 2), half, (1, 2), h=0.125)
    assert half.ok
    assert np.isnan(list(half.error_estimate.values())).all()
    assert "not estimated" in repr(half)
    assert rest.error_estimate["time"] < 1e-12
    assert distance(final(half), np.exp(1j * (space.x - 2))) < 1e-14
    assert distance(final(rest), np.exp(1j * (space.x - 4))) < 1e-14

    result = hb.load(FIXTURES / "sweep-1.nc")
    assert result.ok.tolist() == [True, False]
    assert result.values.ys[0][0, -1] == pytest.approx(1)
    assert "not finite" in result.values.status[1].message
    for estimate in result.error_estimate, result.values.error_estimate:
        assert np.isnan(estimate["time"]).tolist() == [True, True]


def test_files_of_format_2_open():
    space = hb.FourierGalerkin((0, 2 * np.pi), 8)
    half = hb.load(FIXTURES / "solution-2.nc")
    system = hb.Schrodinger(space, lambda rho: rho**2 / 2)
    rest = hb.solve(system, half, (1, 2), h=0.25, method=hb.HBVM(4, 2))
    for solution, t in (half, 1), (rest, 2):
        error = distance(final(solution), np.exp(1j * (space.x - 2 * t)))
        assert error / 3 < solution.error_estimate["time"] < 10 * error
    # The estimate goes on from the stored one.
    assert rest.error_estimate["time"] == pytest.approx(2 * half.error_estimate["time"], rel=0.5)

    result = hb.load(FIXTURES / "sweep-2.nc")
    assert result.values == pytest.approx([0, -2])
    assert result.error_estimate["space"].tolist() == [0, 0]


def test_files_of_format_3_open_with_their_grid(tmp_path):
    space = hb.Product(hb.Radial(1, 6, 2, hb.Neumann(0)), hb.FourierGalerkin((0, 2 * np.pi), 4))
    half = hb.load(FIXTURES / "solution-3.nc")
    rest = hb.solve(hb.Schrodinger(space, lambda rho: rho**2 / 2), half, (1, 2), h=0.125)
    assert distance(final(rest), np.exp(1j * (space.grid[1] - 4))) < 1e-12
    for solution in half, rest:
        dataset, _ = through_a_file(solution, tmp_path)
        assert distance(dataset.x.values, (np.polynomial.legendre.leggauss(6)[0] + 1) / 2) < 1e-15
        mass = (abs(dataset.psi) ** 2 * dataset.x_weights * dataset.y_weights).sum(["x", "y"])
        assert mass.values == pytest.approx(2 * np.pi**2)


def test_files_of_format_4_open_with_their_events_and_ground_states():
    solution = hb.load(FIXTURES / "solution-4.nc")
    events = solution.events
    assert (events.count, events.which.tolist()) == (2, [0, 1, -1])
    assert events.ts == pytest.approx([np.pi / 2, np.pi, np.nan], nan_ok=True)
    assert events.ys[0][:2] == pytest.approx([0, -1])
    spring = hb.MechanicalSystem(lambda q: q**2 / 2)
    options = {"h": 0.25, "conserve": [spring.energy]}
    rest = hb.solve(spring, solution, (solution.status.time, 4), **options)
    assert distance(final(rest), (np.cos(4), -np.sin(4))) < 1e-14

    found = hb.load(FIXTURES / "sweep-4.nc").values
    assert isinstance(found, hb.GroundState)
    assert found.state[0] == pytest.approx([1, np.nan], nan_ok=True)
    assert "no lower bound" in found.status[1].message


def test_a_file_of_format_5_opens_with_the_states_to_continue_from():
    member = jax.tree.map(lambda x: x[1], hb.load(FIXTURES / "sweep-5.nc").values)
    assert member.ys == pytest.approx([0, 0])
    rest = hb.solve(hb.MechanicalSystem(lambda q: q), member, (2, 3), h=0.5)
    assert distance(final(rest), (-1.5, -2)) < 1e-14


@pytest.mark.parametrize("name", ["solution-1.nc", "solution-1-tol.nc", "solution-2.nc"])
def test_earlier_formats_gain_their_weights(name, tmp_path):
    dataset, _ = through_a_file(hb.load(FIXTURES / name), tmp_path)
    assert dataset.format_version == 5
    assert dataset.x_weights.values == pytest.approx(2 * np.pi / dataset.sizes["x"])


@pytest.mark.slow
def test_a_sweep_over_the_radius_keeps_each_grid(tmp_path):
    def run(radius):
        return hb.solve(hb.SemilinearWave(hb.Radial(radius, 5), jnp.square), (0, 0), (0, 1), h=1)

    result, again = (hb.sweep(run, {"radius": [1.0, 2.0]}, store=tmp_path / "s") for _ in range(2))
    assert_same_result(result, again)
    dataset, _ = through_a_file(result, tmp_path)
    assert dataset.x_weights.sum("x").values == pytest.approx([4 * np.pi / 3, 32 * np.pi / 3])
    assert distance(dataset.x_values.values[1], 2 * dataset.x_values.values[0]) < 1e-15


@pytest.mark.parametrize("name", ["solution-1.nc", "sweep-1.nc", "solution-2.nc", "solution-3.nc"])
def test_a_stored_file_is_read_by_the_names_of_its_dimensions(name):
    dataset = xarray.load_dataset(FIXTURES / name, engine="h5netcdf")
    assert_same_result(hb.load(dataset), hb.load(dataset.transpose()))


def square_sweep():
    """Every dimension has length two, so that no shape gives a transposition away."""
    system = hb.Schrodinger(hb.FourierGalerkin([(0, 1), (0, 2)], 2), jnp.square)

    def run(a, b):
        psi = a * jnp.array([[1, 2j], [3, 4]]) / 9
        return hb.solve(system, psi, (0, b), h=0.01, method=hb.SplitStep(2)), psi

    return hb.sweep(run, {"a": [1.0, 2.0], "b": [0.01, 0.011]})


def test_a_rearranged_dataset_is_read_rightly_or_refused():
    result = square_sweep()
    dataset = result.to_xarray()
    for seed in range(5):
        order = np.random.default_rng(seed).permutation(list(dataset.dims))
        assert_same_result(result, hb.load(dataset.transpose(*order)))
    row = hb.load(dataset.sel(a=2.0).transpose())
    assert list(row.axes) == ["b"]
    assert distance(row.values[0].ys, result.values[0].ys[1]) == 0
    for changed, reason in [
        (dataset.isel({"0_x": [1, 0]}), "reordered along '0_x'"),
        (dataset.isel({"0_y": [0]}), "part of its grid"),
        (dataset.isel({"0_t": 0}), "dimension of time"),
        (dataset.rename({"0_x": "north", "0_y": "east"}), "renamed"),
        (dataset.drop_vars("0_psi"), "no variable '0_psi'"),
    ]:
        with pytest.raises(ValueError, match=reason):
            hb.load(changed)


@pytest.mark.parametrize("engine", [None, "h5netcdf", "netcdf4"])
# netCDF4's wheels are built against an older NumPy.
@pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
def test_complex_results_pass_through_every_engine(tmp_path, engine):
    if engine == "netcdf4":
        pytest.importorskip("netCDF4")
    solution, path = hb.load(FIXTURES / "solution-2.nc"), tmp_path / "psi.nc"
    solution.to_xarray().assign_attrs(note="edited").to_netcdf(path, engine=engine)
    assert_same_result(solution, hb.load(path))
    assert_same_result(solution, hb.load(xarray.load_dataset(path, engine=engine)))


def test_netcdf_3_holds_real_results(tmp_path):
    solution = ripple()
    solution.to_xarray().to_netcdf(tmp_path / "wave.nc", engine="scipy")
    assert_same_result(solution, hb.load(tmp_path / "wave.nc"))


@pytest.mark.parametrize("method", [None, hb.HBVM(12, 6)], ids=repr)
def test_a_run_made_by_step_doubling_continues(method):
    space = hb.FourierGalerkin((0, 2 * np.pi), 4)
    system, half = (
        hb.Schrodinger(space, lambda rho: rho**2 / 2),
        hb.load(FIXTURES / "solution-1-tol.nc"),
    )
    rest = hb.solve(system, half, (3, 6), tol=1e-6, method=method)
    assert distance(rest.ys[0], half.ys[-1]) < 1e-15
    assert distance(final(rest), np.exp(1j * (space.x - 12))) < 1e-6
    assert abs(rest.energy_error[-1]) < 1e-14


def test_other_files_are_refused(tmp_path):
    (tmp_path / "cut.nc").write_bytes((FIXTURES / "solution-1.nc").read_bytes()[:500])
    with pytest.raises(OSError, match="not a whole netCDF"):
        hb.load(tmp_path / "cut.nc")
    with pytest.raises(ValueError, match="not made by `to_xarray`"):
        hb.load(xarray.Dataset())
    with pytest.raises(ValueError, match="upgrade"):
        hb.load(xarray.load_dataset(FIXTURES / "solution-1.nc").assign_attrs(format_version=8))

"""The datasets and pictures of the analyses, and their programs for a GPU."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import hbvm_jax as hb
from hbvm_jax.storage.trees import leaves_with_paths
from tests.helpers import FIXTURES, RING, assert_same_result


@pytest.fixture(scope="module")
def stored():
    """A sweep over two energies, of which the second has no orbit."""
    return hb.load(FIXTURES / "sweep-6.nc")


@pytest.fixture
def ax():
    yield plt.subplots()[1]
    plt.close("all")


def member(stored, name, index=0):
    return jax.tree.map(lambda x: x[index], stored.values[name])


def test_format_6_opens(stored):
    assert stored.ok.tolist() == [True, False]
    assert member(stored, "line").frequencies == pytest.approx([0, 5**0.5, 5**0.5])
    assert member(stored, "plane").modes[0].shape == (3, 6, 4)
    assert member(stored, "orbit").period == pytest.approx(7.543259412675)
    assert member(stored, "chaos").ts.tolist() == [0, 5, 10]
    assert "PeriodicOrbit, 1 ok, 1 failed" in str(stored)


def test_a_sweep_store_keeps_the_names_of_the_arrays(stored):
    paths = [path for path, _ in leaves_with_paths(stored.values["line"])]
    names = "status.code status.time grid[0] frequencies modes u v stable residual"
    assert paths == [f".{name}" for name in names.split()]


@pytest.mark.parametrize("name", ["line", "plane", "orbit", "chaos"])
def test_a_result_and_a_batch_come_back_from_their_files(stored, name, tmp_path):
    for result in member(stored, name), stored.values[name]:
        result.to_xarray().to_netcdf(tmp_path / "result.nc")
        assert_same_result(hb.load(tmp_path / "result.nc"), result)
    assert_same_result(
        hb.load(result.to_xarray().transpose().isel(member=1)), member(stored, name, 1)
    )
    assert str(member(stored, name)).startswith(type(result).__name__ + "\n  status")


def test_the_dimensions_have_names(stored):
    modes, chaos = (member(stored, name).to_xarray() for name in ("plane", "chaos"))
    assert modes.modes_u.dims == ("mode", "x", "y")
    assert modes.y.values == pytest.approx(np.arange(4) * np.pi / 4)
    assert modes.format_version == 6
    assert chaos.history.dims == ("t", "exponent")
    assert stored.to_xarray().orbit_multipliers.dims == ("energy", "orbit_multiplier")
    with pytest.raises(ValueError, match="part of its grid"):
        hb.load(modes.isel(x=slice(2)))


def test_a_ground_state_has_a_dataset():
    rest = hb.ground_state(hb.MechanicalSystem(lambda q: (q - 2) ** 2), 1.0)
    assert_same_result(hb.load(rest.to_xarray()), rest)


def test_modes_are_drawn_with_their_frequencies(stored, ax):
    line = member(stored, "line")
    hb.plot.modes(line, ax, index=[0, 2])
    assert [drawn.get_label() for drawn in ax.lines] == ["ω = 0", "ω = 2.236"]
    assert ax.lines[0].get_ydata() == pytest.approx(line.modes[0].imag)
    assert ax.lines[1].get_ydata() == pytest.approx(line.modes[2].real)
    assert hb.plot.modes(member(stored, "plane"), field="v").get_title() == "ω = 1"
    with pytest.raises(ValueError, match="below 3"):
        hb.plot.modes(line, ax, index=3)


def test_multipliers_are_drawn_around_the_unit_circle(stored, ax):
    orbit = member(stored, "orbit")
    hb.plot.multipliers(orbit, ax)
    assert ax.lines[0].get_xydata() @ [1, 1j] == pytest.approx(orbit.multipliers)
    assert ax.patches[0].radius == 1
    with pytest.raises(ValueError, match="nothing to draw"):
        hb.plot.multipliers(member(stored, "orbit", 1), ax)
    with pytest.raises(ValueError, match="one PeriodicOrbit"):
        hb.plot.multipliers(stored.values["orbit"], ax)


@pytest.mark.slow
def test_the_analyses_lower_for_cuda():
    def analyses(strength):
        pendulum = hb.MechanicalSystem(lambda q: -strength * jnp.cos(q))
        return (
            hb.normal_modes(hb.Schrodinger(RING, lambda rho: strength * rho**2), 1.0),
            hb.periodic_orbit(pendulum, (1.0, 0.0), 7.0),
            hb.lyapunov(pendulum, (1.0, 0.0), (0, 1)),
        )

    text = jax.jit(analyses).trace(1.0).lower(lowering_platforms=("cuda",)).as_text()
    assert "lapack" not in text

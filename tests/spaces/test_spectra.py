"""Random fields and power spectra, against sums over the modes that NumPy takes directly."""

import functools
import math

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray

import hbvm_jax as hb
from hbvm_jax.results.spectrum import Spectrum
from tests.helpers import FIXTURES, assert_same_result, finish, start_python

KEY = jax.random.key(0)
RING = hb.FourierGalerkin((0, 2 * np.pi), 8)
SPACES = {
    "even": RING,
    "odd stencil": hb.FiniteDifference((-1, 2), 7, order=4),
    "mixed": hb.Product(hb.FourierGalerkin((0, 3), 6, modes=2), hb.FiniteDifference((1, 8), 5)),
    "box": hb.FourierGalerkin([(0, 2), (0, 3), (-1, 4)], (3, 4, 6)),
}


def lorentzian(k):
    return 3 / (1 + k**2)


def volume(space):
    return math.prod(b - a for a, b in space.bounds)


def magnitudes(space):
    sides = zip(space.shape, space.bounds, strict=True)
    lines = [2 * np.pi * np.fft.fftfreq(n, (b - a) / n) for n, (a, b) in sides]
    return np.sqrt(sum(k**2 for k in np.meshgrid(*lines, indexing="ij")))


def noise(shape, dtype=float):
    real, imaginary = np.random.default_rng(1).normal(1, size=(2, *shape))
    return real + 1j * imaginary if dtype is complex else real


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        ("even", float),
        ("even", complex),
        ("odd stencil", float),
        ("mixed", complex),
        ("box", float),
    ],
)
def test_an_ensemble_has_the_stated_covariance_and_power(name, dtype):
    space = SPACES[name]
    count, axes, k = 4000, range(1, len(space.shape) + 1), magnitudes(space)

    @jax.jit
    def ensemble():
        keys = jax.random.split(KEY, count)
        u = jax.vmap(lambda key: space.random_field(key, lorentzian, dtype))(keys)
        return u, space.power_spectrum(u, bins=3).power

    u, measured = map(np.asarray, ensemble())
    assert u.dtype == dtype
    # Five standard errors of the mean square of a real Gaussian number.
    error, variance = 5 * math.sqrt(2 / count), lorentzian(k).sum() / volume(space)
    covariance = np.fft.ifftn(lorentzian(k)) * k.size / volume(space)
    first = u.reshape(count, -1)[:, 0].reshape(-1, *[1] * k.ndim)
    assert abs(np.mean(u * first.conj(), 0) - covariance).max() < error * variance
    np.testing.assert_allclose(np.mean(abs(u) ** 2, 0), variance, rtol=error)
    assert np.mean(u.real**4) / np.mean(u.real**2) ** 2 == pytest.approx(3, abs=0.3)
    if dtype is complex:
        assert abs(np.mean(u * first, 0)).max() < error * variance
    # This looks at each mode, and so at the mean and the Nyquist modes.
    powers = abs(np.fft.fftn(u, axes=axes)) ** 2 * volume(space) / k.size**2
    np.testing.assert_allclose(powers.mean(0), lorentzian(k), rtol=error)
    shells = np.minimum((3 * k / k.max() + 1e-9).astype(int), 2)
    expected = [lorentzian(k[shells == i]).mean() for i in range(3)]
    np.testing.assert_allclose(measured.mean(0), expected, rtol=error)


@pytest.mark.parametrize("space", SPACES.values(), ids=SPACES)
@pytest.mark.parametrize("dtype", [float, complex])
def test_shells_are_those_of_a_histogram_and_obey_parsevals_identity(space, dtype):
    u, k = noise(space.shape, dtype), magnitudes(space)
    edges = k.max() * np.array([0, 0.37, 0.71, 1.01])
    powers = abs(np.fft.fftn(u)) ** 2 * volume(space) / k.size**2
    modes, ks, totals = (np.histogram(k, edges, weights=w)[0] for w in (None, k, powers))
    spectrum = space.power_spectrum(u, edges)
    np.testing.assert_allclose(spectrum, [ks / modes, totals / modes], rtol=1e-13)
    integral = volume(space) * np.mean(abs(u) ** 2)
    assert np.sum(modes * spectrum.power) == pytest.approx(integral, rel=1e-13)


def test_the_default_shells_are_the_multiples_of_the_least_wavenumber():
    x = np.asarray(RING.x)
    k, power = RING.power_spectrum(3 + 2 * np.sin(x) + np.cos(4 * x))
    np.testing.assert_allclose(k, range(5), atol=1e-15)
    np.testing.assert_allclose(power, 2 * np.pi * np.array([9, 1, 0, 0, 1]), atol=1e-13)

    square = hb.FourierGalerkin([(0, np.pi)] * 2, 10)
    u, shells = noise(square.shape), np.rint(magnitudes(square) / 2).astype(int).ravel()
    k, power = jax.jit(square.power_spectrum)(u)
    modes = np.bincount(shells)
    np.testing.assert_allclose(k, np.bincount(shells, magnitudes(square).ravel()) / modes)
    assert np.sum(modes * power) == pytest.approx(np.pi**2 * np.mean(u**2), rel=1e-13)


def test_the_mean_is_alone_and_no_default_shell_is_empty_in_any_box():
    # This is a constant and a delta function, which has the same power in every mode.
    u = np.ones((12, 5, 9))
    u[1, 2, 3] += u.size

    def spectrum(sides):
        return hb.FourierGalerkin([(0, side) for side in sides], u.shape).power_spectrum(u)

    sides = 2.0 ** np.random.default_rng(0).integers(-5, 6, (200, 3))
    k, power = map(np.asarray, jax.jit(jax.vmap(spectrum))(sides))
    assert (k[:, 0] == 0).all()
    assert (np.diff(k) > 0).all()
    np.testing.assert_allclose(power, np.outer(sides.prod(1), [4] + [1] * 7))


def test_edges_on_modes_empty_shells_rows_and_failed_rows():
    # A delta function has the same power in every mode.
    space, delta = hb.FourierGalerkin((0, 0.7), 14), np.eye(14)[3]
    least, level = 2 * np.pi / 0.7, 0.7 / 14**2
    u = np.stack([delta, 2 * delta, np.nan * delta])[None]
    k, power = space.power_spectrum(u, least * np.array([1, 2, 2.2, 2.8, 3, 5, 6]))
    np.testing.assert_allclose(k / least, [1, 2, 2.5, 2.9, 3.5, 5.5])
    np.testing.assert_allclose(power[0], np.outer([1, 4, np.nan], [1, 1, 0, 0, 1, 1]) * level)


def test_old_keys_numbers_numpy_and_single_precision_give_the_same_field():
    field = np.asarray(RING.random_field(KEY, 2))
    assert abs(field - RING.random_field(jax.random.key(1), 2)).min() > 0
    np.testing.assert_array_equal(RING.random_field(jax.random.PRNGKey(0), 2.0), field)
    np.testing.assert_array_equal(RING.random_field(KEY, lambda k: 2 * np.exp(0 * k)), field)
    single = RING.random_field(KEY, lambda k: 2, jnp.float32)
    np.testing.assert_array_equal(single, field.astype(np.float32), strict=True)


def test_a_wide_shell_keeps_its_digits_in_float32():
    u = noise((512, 512)).astype(np.float32) - 1
    with jax.enable_x64(False):
        space = hb.FourierGalerkin([(0, 1)] * 2, 512)
        k, power = jax.jit(lambda u: space.power_spectrum(u, 1))(u)
        assert jax.eval_shape(lambda: space.random_field(KEY, 1, complex)).dtype == np.complex64
    assert k.dtype == power.dtype == np.float32
    assert power[0] * 512**2 == pytest.approx(np.mean(u.astype(float) ** 2), rel=2e-6)


def test_gradients_in_the_power_and_the_length_follow_from_scaling():
    def total(amplitude, length):
        space = hb.FourierGalerkin([(0, length), (0, 2 * length)], (4, 5))

        def power(k):
            return jnp.where((k == 0) | (k * length > 10), 0, amplitude / k**3)

        k, measured = space.power_spectrum(space.random_field(KEY, power))
        return jnp.sum(k * measured)

    # The sum is proportional to amplitude × length².
    value, slopes = jax.jit(jax.value_and_grad(total, (0, 1)))(2.0, 3.0)
    assert value > 0
    np.testing.assert_allclose(slopes, [value / 2, 2 * value / 3], rtol=1e-12)


@pytest.mark.parametrize(
    ("power", "message"),
    [
        (lambda k: 1 / k**2, r"inf at k = 0.*jnp.where\(k == 0"),
        (lambda k: jnp.sin(k) / k, "nan at k = 0"),
        (lambda k: 1 / (k - 2) ** 2, r"inf at \|k\| = 2,"),
        (lambda k: 2.5 - k, r"-0.5 at \|k\| = 3,.*jnp.maximum"),
        (-1, "not negative"),
        (1j, "dtype=complex"),
        (np.ones(5), "jnp.interp"),
        (lambda kx, ky: kx, "one argument"),
        (lambda k: 1 if k else 0, "jnp.where in place of `if`"),
    ],
)
def test_an_invalid_power_is_refused_also_under_jit(power, message):
    for transform in (lambda f: f), jax.jit:
        with pytest.raises((TypeError, ValueError), match=message):
            transform(lambda key: RING.random_field(key, power))(KEY)


def test_invalid_traced_values_are_refused_if_they_are_known_and_are_otherwise_nan():
    def singular(length):
        return hb.FourierGalerkin((0, length), 8).random_field(KEY, lambda k: 1 / k**2)

    def field(a):
        return RING.random_field(KEY, lambda k: a - k)

    with pytest.raises(ValueError, match="inf at k = 0"):
        jax.jit(singular)(1.0)
    with pytest.raises(ValueError, match="not negative"):
        jax.jvp(field, (3.0,), (1.0,))
    assert hb.sweep(field, {"a": [3.0, 4.0]}).ok.tolist() == [False, True]
    unsorted = jax.jit(lambda edges: RING.power_spectrum(np.ones(8), edges))(np.array([0.0, 3, 2]))
    assert np.isnan(unsorted).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: RING.random_field(0, 1), r"jax.random.key\(seed\)"),
        (lambda: RING.random_field(np.zeros((3, 2), np.uint32), 1), "jax.vmap"),
        (lambda: RING.random_field(KEY, 1, int), "float or complex"),
        (lambda: RING.power_spectrum(np.ones(7)), r"of shape \(8,\)"),
        (lambda: RING.power_spectrum(np.ones(8), 0), "at least 1"),
        (lambda: RING.power_spectrum(np.ones(8), 2.5), "integer"),
        (lambda: RING.power_spectrum(np.ones(8), [1]), "two edges"),
        (lambda: RING.power_spectrum(np.ones(8), [0, 2, 2]), "increase"),
    ],
)
def test_other_bad_arguments_are_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_spaces_with_boundaries_refuse():
    walls = hb.FiniteDifference((0, 1), 4, left=hb.Neumann(), right=hb.Neumann())
    bounded = [walls, hb.LegendreGalerkin((0, 1), 5), hb.Radial(1, 5), hb.Product(RING, walls)]
    for space, axis in zip(bounded, "xxry", strict=True):
        message = f"periodic.*boundary along {axis},.*Use FourierGalerkin"
        with pytest.raises(ValueError, match=message):
            space.random_field(KEY, 1)
        with pytest.raises(ValueError, match=message):
            space.power_spectrum(np.ones(space.shape))


# Datasets and pictures.

TIMES = np.linspace(0, 1, 5)


def klein_gordon(seed, length=2 * np.pi, **options):
    """A linear wave from rest. If the seed is odd, a force of NaN stops it at t = 0.6."""
    space = hb.FourierGalerkin((0, length), 8)

    def observe(t, state):
        u, v = map(space.power_spectrum, state)
        return {"u": u, "v": v, "wide": space.power_spectrum(jnp.stack(state), 2)}

    return hb.solve(
        hb.SemilinearWave(
            space, lambda u, t: u**2 / 2 * jnp.where(t * (seed % 2) > 0.6, jnp.nan, 1)
        ),
        (space.random_field(jax.random.key(seed), lorentzian), 0),
        (0, 1),
        t_eval=TIMES,
        h=0.01,
        method=hb.StormerVerlet(),
        observe=observe,
        throw=False,
        **options,
    )


AXES = {"length": [2 * np.pi, np.pi], "seed": [1, 2, 4]}


@functools.cache
def swept():
    return hb.sweep(klein_gordon, AXES)


def member(*index):
    return jax.tree.map(lambda x: x[index], swept().values)


def through_a_file(result, folder):
    result.to_xarray().to_netcdf(folder / "result.nc")
    return hb.load(folder / "result.nc")


def test_the_observed_power_of_a_linear_wave_oscillates_at_the_frequency_of_each_mode():
    k, power = member(0, 1).ys["u"]
    expected = power[0] * np.cos(np.sqrt(1 + k**2) * TIMES[:, None]) ** 2
    np.testing.assert_allclose(power, expected, atol=1e-3 * power.max())


@pytest.mark.parametrize("seed", [0, 1], ids=["failed", "whole"])
def test_k_is_a_coordinate_of_a_solution(seed, tmp_path):
    solution = member(0, seed)
    assert np.isnan(solution.ys["u"].k[-1]).all() == (seed == 0)
    dataset = solution.to_xarray()
    assert dataset.format_version == 7
    assert dataset.coords.keys() == {"t", "x", "x_weights", "k", "wide_k"}
    assert dataset.u_power.dims == dataset.v_power.dims == ("t", "k")
    assert dataset.wide_power.dims == ("t", "wide_power_dim_0", "wide_k")
    np.testing.assert_allclose(dataset.k, range(5))
    assert_same_result(through_a_file(solution, tmp_path), solution)
    assert_same_result(hb.load(dataset.transpose(*reversed([*dataset.dims]))), solution)
    part = hb.load(dataset.isel(t=[1, 4], k=[3, 2])).ys["v"]
    np.testing.assert_array_equal(part, np.array(solution.ys["v"])[:, [1, 4]][..., [3, 2]])


def test_k_differs_only_along_the_axis_of_a_sweep_that_changes_the_box(tmp_path):
    dataset = swept().to_xarray()
    assert dataset.u_power.dims == ("length", "seed", "t", "k")
    np.testing.assert_allclose(dataset.u_power.k_values, np.outer([1, 2], range(5)))
    assert_same_result(through_a_file(swept(), tmp_path), swept())
    assert_same_result(hb.load(dataset.isel(length=1, seed=0)).values, member(1, 0))


def test_a_sweep_that_returns_a_spectrum_has_a_coordinate_and_a_store(tmp_path):
    def spectrum(k):
        return RING.power_spectrum(RING.random_field(KEY, k))

    result = hb.sweep(spectrum, {"k": [1.0, -1.0, 4.0]}, store=tmp_path / "store")
    assert result.ok.tolist() == [True, False, True]
    power = result.to_xarray().power
    assert power.dims == ("k", "k_")
    np.testing.assert_allclose(power.k_, range(5))
    np.testing.assert_allclose(power.sel(k=4), 4 * power.sel(k=1))
    assert_same_result(through_a_file(result, tmp_path), result)
    assert_same_result(hb.sweep(spectrum, result.axes, store=tmp_path / "store"), result)


@pytest.mark.parametrize(
    ("k", "coordinates"),
    [
        ([1.0, 2.0], {"k"}),
        ([[1.0, 2.0], [1.0, 2.0 + 1e-15]], {"k", "k_values"}),
        ([[1.0, 2.0], [1.0, 2.1]], {"k_values"}),
        ([[np.nan, np.nan]] * 2, {"k_values"}),
        ([1.0, 2.0, 3.0], set()),
    ],
)
def test_any_wavenumbers_come_back_exactly(k, coordinates, tmp_path):
    spectrum = Spectrum(np.array(k), noise((2, 3, 2)))
    assert spectrum.to_xarray().coords.keys() == coordinates
    assert_same_result(through_a_file(spectrum, tmp_path), spectrum)


def test_a_file_of_format_7_opens():
    """The fixture has a cos 2x at rest at t = 0, in a massless wave that stops at t = 0.6."""
    result = hb.load(FIXTURES / "sweep-7.nc")
    k, power = result.values.ys
    np.testing.assert_allclose(k, np.broadcast_to([[1], [1], [np.nan]], k.shape) * np.arange(5))
    expected = np.pi / 2 * np.outer([1, 4], np.cos(2 * np.array([0, 0.5, np.nan])) ** 2)
    np.testing.assert_allclose(power[..., 2], expected, rtol=1e-6)
    assert result.to_xarray().event_power.dims == ("a", "event", "k")
    assert result.to_xarray().layout == xarray.load_dataset(FIXTURES / "sweep-7.nc").layout


@pytest.mark.slow
def test_a_run_store_keeps_spectra_through_a_failure(tmp_path):
    store = tmp_path / "run.zarr"
    klein_gordon(2, store=store, max_steps=30)
    failed = hb.load(store).to_xarray()
    assert failed.u_power.isnull().all("k").values.tolist() == [False, False, True, True, True]
    np.testing.assert_allclose(failed.u_power.k, range(5))
    resumed = klein_gordon(2, store=store, max_steps=1000)
    assert_same_result(hb.load(store).ys, resumed.ys)
    np.testing.assert_allclose(resumed.ys["u"], member(0, 1).ys["u"], atol=1e-12)
    with xarray.open_zarr(store) as dataset:
        np.testing.assert_allclose(dataset.v_power.k, [0, 1, 2, 3, 4])
        assert "k" in dataset.indexes
        np.testing.assert_array_equal(dataset.u_power.k_values, resumed.ys["u"].k)


def drawn(source, **options):
    ax = hb.plot.spectrum(source, **options)
    plt.close(ax.figure)
    assert ax.get_xscale() == ax.get_yscale() == "log"
    return {line.get_label(): line.get_xydata().T for line in ax.lines}


def test_the_picture_of_a_pair_and_of_a_solution():
    (curve,) = drawn(([0, 1, 2, 3], [5, 4, 0, 2])).values()
    assert curve.tolist() == [[1, 3], [4, 2]]
    solution = member(0, 0)
    assert [*drawn(solution)] == ["t = 0", "t = 0.25", "t = 0.5"]
    curves = drawn(solution, field="v", times=[0.3])
    np.testing.assert_array_equal(curves["t = 0.25"], np.array(solution.ys["v"])[:, 1, 1:])


def test_the_picture_of_a_sweep_averages_over_the_seeds_that_arrived():
    power, curves = swept().values.ys["u"].power, drawn(swept())
    assert [*curves] == ["length = 6.283, t = 1", "length = 3.142, t = 1"]
    expected = [[2, 4, 6, 8], power[1, 1:, -1, 1:].mean(0)]
    np.testing.assert_allclose(curves["length = 3.142, t = 1"], expected)
    assert len(drawn(swept(), average=())) == 4


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (swept, {"average": "length"}, "wavenumbers differ along length"),
        (swept, {"average": "mass"}, "the axes length, seed"),
        (swept, {"field": "w"}, "one of u, v, wide"),
        (lambda: swept().values, {}, "one Solution"),
        (lambda: hb.load(FIXTURES / "solution-4.nc"), {}, "observe="),
        (lambda: ([0, 1], [1, 0]), {}, "nothing to draw"),
        (lambda: ([0, 1], [1, 1]), {"times": [0]}, "needs a solution"),
    ],
)
def test_the_picture_refuses(source, options, message):
    with pytest.raises(ValueError, match=message):
        hb.plot.spectrum(source(), **options)


def check_a_sharded_run():
    from tests.stepping.test_devices import BOX, PLANE, compare, wave

    def case(space, a, **options):
        def observe(t, state):
            return space.power_spectrum(state[0] + 1j * state[1], 5)

        y0 = (lambda *x: space.random_field(KEY, lambda k: a * jnp.exp(-(k**2))), 0)
        settings = {"h": 0.05, "method": hb.SplitStep(2), "observe": observe}
        return wave(a, space, (0, 0.1), y0, **settings, **options)

    for space in PLANE, BOX:
        compare(functools.partial(case, space))
    u, mesh = noise(PLANE.shape), jax.make_mesh((7,), ("x",), (jax.sharding.AxisType.Explicit,))
    explicit = jax.device_put(u, jax.NamedSharding(mesh, jax.sharding.PartitionSpec("x")))
    np.testing.assert_allclose(PLANE.power_spectrum(explicit), PLANE.power_spectrum(u))


@pytest.mark.slow
def test_no_device_holds_a_whole_random_field_or_its_modes():
    code = "from tests.spaces.test_spectra import check_a_sharded_run\ncheck_a_sharded_run()"
    finish(start_python(code, JAX_NUM_CPU_DEVICES="7", JAX_NUMPY_RANK_PROMOTION="raise"))

"""Several fields, dispersion, damping and forcing in the named equations."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import hbvm_jax as hb
from tests.helpers import RING, distance, drift, final, slope

X, K = np.asarray(RING.x), np.fft.fftfreq(16, 1 / 16)
slow = pytest.mark.slow


@pytest.mark.slow
def test_a_real_and_a_complex_field_keep_their_names():
    def potential(u):
        return 5000 * u["heavy"] ** 2 + jnp.abs(u["light"]) ** 4 / 4

    wave, ts = np.exp(2j * X), np.linspace(0, 1, 3)
    y0 = {"heavy": 1.0, "light": wave}, {"heavy": 0, "light": np.sqrt(5) * 1j * wave}
    solution = hb.solve(hb.SemilinearWave(RING, potential), y0, (0, 1), t_eval=ts)
    assert distance(final(solution)[0]["light"], np.exp(np.sqrt(5) * 1j) * wave) < 1e-9
    assert distance(final(solution)[0]["heavy"], np.cos(100)) < 1e-9
    assert solution.stats["steps"] < 30

    dataset = solution.to_xarray()
    assert (dataset.u_heavy.dtype, dataset.v_light.dims) == (float, ("t", "x"))
    assert distance(hb.load(dataset).ys, solution.ys) == 0
    labels = [hb.plot.snapshots(solution, field=x).get_ylabel() for x in (None, "light", "v_heavy")]
    assert labels == ["u_heavy", "|u_light|", "v_heavy"]
    plt.close("all")


@slow
def test_the_derivative_at_a_vanishing_complex_field():
    wave = hb.SemilinearWave(RING, lambda u: 2 * jnp.abs(u) ** 2)
    gain = jax.jacfwd(lambda a: hb.solve(wave, (a + 0j, 0), (0, 1), h=0.25).ys[0][-1, 0].real)
    assert gain(0.0) == pytest.approx(np.cos(2), abs=1e-12)


@slow
def test_each_field_has_its_own_dispersion_and_ends():
    kdv = hb.KdV(RING, lambda u: u[0] ** 2, dispersion=(lambda k: k**4, jnp.abs))
    solution = hb.solve(kdv, (np.sin(2 * X), np.exp(3j * X)), (0, 0.5))
    assert distance(final(solution), (np.sin(2 * X + 18), np.exp(3j * X + 4.5j))) < 1e-9

    ends = hb.Dirichlet({"a": 1, "b": lambda t: 2j * t}), hb.Neumann({"a": 3, "b": 0})
    space = hb.FiniteDifference((0, 1), 9, 2, *ends)
    y0 = {"a": lambda x: 1 + 3 * x, "b": 0}, {"a": 0, "b": 2j}
    solution = hb.solve(hb.SemilinearWave(space, lambda u: 0.0), y0, (0, 1), h=0.25)
    assert distance(final(solution)[0], {"a": 1 + 3 * space.x, "b": 2j}) < 1e-13
    assert drift(solution) < 1e-12


@slow
@pytest.mark.parametrize(
    ("dispersion", "method"),
    [(lambda k: k**2 + k**3, hb.ExponentialHBVM(2, 2)), (lambda k: k**4 - 2, hb.SplitStep(2))],
    ids=["odd", "even"],
)
def test_a_linear_schrodinger_equation_is_exact_for_any_dispersion(dispersion, method):
    psi0 = np.cos(X) + np.exp(5j * X)
    system = hb.Schrodinger(RING, lambda rho: 0.0, dispersion=dispersion)
    solution = hb.solve(system, psi0, (0, 2), h=1.0, method=method)
    exact = np.fft.ifft(np.exp(-2j * dispersion(K)) * np.fft.fft(psi0))
    assert distance(final(solution), exact) < 1e-11


def driven(damping=0.5, forcing=None):
    """u = sin t·cos 2x solves it."""

    def matching(x, t):
        return (3 * jnp.sin(t) + damping * jnp.cos(t)) * jnp.cos(2 * x)

    forcing = matching if forcing is None else forcing
    return hb.SemilinearWave(RING, lambda u: 0.0, damping=damping, forcing=forcing)


@pytest.mark.parametrize(
    "options",
    [
        {"tol": 1e-11},
        pytest.param({"h": 0.25}, marks=slow),
        pytest.param({"h": 0.25, "method": hb.HBVM(8, 5, hb.Blended())}, marks=slow),
    ],
    ids=str,
)
def test_damping_of_any_strength_and_forcing(options):
    for damping in 0.5, 1000.0:
        solution = hb.solve(driven(damping), (0, np.cos(2 * X)), (0, 2), **options)
        assert distance(final(solution)[0], np.sin(2) * np.cos(2 * X)) < 1e-10
        assert solution.work[-1] == pytest.approx(1.5 * np.pi * np.sin(2) ** 2, rel=1e-9)
        assert drift(solution) < 1e-14 * (1 + damping)
        assert solution.stats["steps"] < 20


@pytest.mark.parametrize("damping", [30.0, 1000.0])
@pytest.mark.parametrize("tol", [1e-9, 1e-11])
def test_tol_holds_for_the_velocity_under_strong_damping(damping, tol):
    solution = hb.solve(driven(damping), (0, np.cos(2 * X)), (0, 10), tol=tol)
    assert distance(final(solution)[1], np.cos(10) * np.cos(2 * X)) < tol


def test_a_run_that_goes_on_under_another_damping_starts_afresh():
    def run(damping, y0, span):
        return hb.solve(driven(damping), y0, span, tol=1e-11)

    y0 = np.cos(X), 0
    half, whole = run(0.5, y0, (0, 1)), run(0.5, y0, (0, 2))
    assert distance(final(run(0.5, half, (1, 2))), final(whole)) == 0
    assert distance(final(run(2.0, half, (1, 2))), final(run(2.0, final(half), (1, 2)))) < 1e-14


@slow
def test_damped_condensates_in_2d_and_their_gradient():
    box = hb.FourierGalerkin([(0, 2 * np.pi)] * 2, (6, 4))
    wave = np.exp(1j * (2 * box.grid[0] - box.grid[1]))

    def ours(c):
        system = hb.Schrodinger(
            box,
            lambda rho: rho["up"] * rho["down"],
            dispersion={"up": lambda kx, ky: kx**2 - ky**2, "down": 0.0},
            damping={"up": 0.0, "down": c},
        )
        solution = hb.solve(system, {"up": wave, "down": 1}, (0, 1), max_steps=30)
        return solution.ys["up"][-1, 0, 0].real, solution

    def truth(c):
        return np.cos(3 + (1 - np.exp(-2 * c)) / (2 * c))

    (value, solution), gradient = jax.value_and_grad(ours, has_aux=True)(0.4)
    assert value == pytest.approx(truth(0.4), abs=1e-9)
    assert gradient == pytest.approx(slope(truth, 0.4), rel=1e-7)
    assert drift(solution) < 1e-13
    assert {"up", "down", "work"} <= set(solution.to_xarray())


@pytest.mark.parametrize(
    ("options", "y0", "message"),
    [
        ({}, ({"a": 0, "b": 0}, {"a": 0}), r"v has the entries \['a'\].*u\['a'\], u\['b'\]"),
        ({}, ({"a": 0, "b": X[:3]}, 0), r"initial u\['b'\] has shape"),
        ({}, ({}, {}), "empty"),
        ({"dispersion": lambda k: k**3}, ({"a": 0}, 0), r"real field u\['a'\] complex"),
        ({"dispersion": lambda k: 1j * k}, (0, 0), "dispersion of u must be real"),
        ({"dispersion": lambda kx, ky: kx}, (0, 0), r"one wavenumber for each axis: \(k\)"),
        ({"damping": {"b": 1}}, ({"a": 0}, 0), r"damping has the entries \['b'\]"),
        ({"damping": 1j}, (0, 0), "damping of u must be real"),
        ({"damping": lambda r: r}, (0, 0), "`r`.*only x, t"),
        ({"forcing": lambda t: jnp.exp(1j * t)}, (0, 0), "forcing is complex.*make u complex"),
    ],
)
def test_bad_input_names_the_field(options, y0, message):
    with pytest.raises((ValueError, TypeError), match=message):
        hb.solve(hb.SemilinearWave(RING, lambda u: 0.0, **options), y0, (0, 1))


def test_what_cannot_be_solved_is_refused():
    for method in hb.SplitStep(), hb.StormerVerlet():
        with pytest.raises(ValueError, match="work of damping or forcing"):
            hb.solve(driven(), (0, 0), (0, 1), h=0.1, method=method)
    drifting = hb.SemilinearWave(RING, jnp.abs, dispersion=lambda k: k**2 + k)
    with pytest.raises(ValueError, match="odd in k"):
        hb.solve(drifting, (1j, 0), (0, 1), h=0.1, method=hb.SplitStep())
    pulled = hb.FiniteDifference((0, 1), 8, left=hb.Dirichlet(1), right=hb.Neumann(0))
    with pytest.raises(ValueError, match="dispersion needs zero boundary values"):
        hb.solve(hb.SemilinearWave(pulled, jnp.cos, dispersion=jnp.abs), (0, 0), (0, 1))

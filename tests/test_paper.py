"""The published results of Brugnano, Frasca Caccia and Iavernaro, and where we depart from them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hbvm_jax as hb
from experiments.paper import table
from experiments.paper.common import DIFFERENCES, FOURIER
from hbvm_jax.methods import legendre
from tests.helpers import distance, drift, final, rates


# `make paper` checks the longer runs too.
@pytest.mark.parametrize("steps", [400, 800])
def test_table_1(steps):
    assert [f"{error:.4e}" for error in table.errors(steps)] == table.PUBLISHED[steps][::2]


@pytest.mark.parametrize(("grid", "centre"), [(DIFFERENCES, 6.2565), (FOURIER, 6.2424)])
def test_only_the_conserving_method_finds_the_double_pole(grid, centre):
    problem = hb.problems.get("sine-gordon", **grid)
    midpoint, conserving = (
        problem.solve(h=0.1, method=hb.HBVM(k, 1), t_eval=np.linspace(0, 100, 1001)) for k in (1, 5)
    )
    middle = grid["points"] // 2
    assert f"{drift(midpoint):.2e}" == "1.79e-02"
    assert final(midpoint)[0][middle] == pytest.approx(-6.10, abs=0.02)
    assert conserving.energy[0] == pytest.approx(16)
    assert drift(conserving) < 1e-13
    assert final(conserving)[0][middle] == pytest.approx(centre, abs=5e-5)


def test_the_update_needs_minus_signs():
    """For q″ = −q from (1, 0), the paper's equation for the coefficients is linear."""
    h, x = 0.1, legendre.integration_matrix(2)
    first, second = np.linalg.solve(np.eye(2) + h**2 * x @ x, [1, 0])
    change = np.array([h**2 * (first / 2 - x[1, 0] * second), h * first])
    printed, corrected, exact = [1, 0] + change, [1, 0] - change, np.array([np.cos(h), -np.sin(h)])
    spring = hb.MechanicalSystem(lambda q: q**2 / 2)
    ours = np.array(final(hb.solve(spring, (1, 0), (0, h), h=h, method=hb.HBVM(2, 2))))
    assert distance(ours, corrected) < 1e-15
    assert distance(corrected, exact) < 1e-7 < 0.1 < distance(printed, exact)


def test_the_paper_s_neumann_energy_is_not_conserved_and_ours_is():
    def flux(t):
        return jnp.sin(3 * t)

    space = hb.FiniteDifference((0, 4), 20, left=hb.Neumann(flux), right=hb.Neumann(0))
    wave, h, (dx,) = hb.SemilinearWave(space, lambda u: 1 - jnp.cos(u)), 0.1, space.spacing
    ts = np.linspace(0, 5, 51)
    solution = hb.solve(wave, (0, 0), (0, 5), h=h, method=hb.HBVM(8, 1), t_eval=ts)

    # Its auxiliary momentum has the rate φ(v₁ − Δx φ′), integrated here as HBVM(8, 1) would.
    nodes, weights = np.polynomial.legendre.leggauss(8)
    c, v = (nodes[None] + 1) / 2, np.asarray(solution.ys[1][:, :1])
    t, velocity = ts[:-1, None] + h * c, v[:-1] + c * np.diff(v, axis=0)
    rate = np.sin(3 * t) * (velocity - dx * 3 * np.cos(3 * t))
    augmented = solution.energy + dx * flux(ts) ** 2 / 2 + np.cumsum([0, *(h * rate @ weights / 2)])
    assert np.abs(augmented - augmented[0]).max() > 1e-3
    assert drift(solution) < 1e-14


@pytest.mark.slow
def test_the_paper_s_neumann_grid_is_first_order():
    def exact(x, t):
        return jnp.sin(2 * x - 2 * t + 1)

    def error(points, on_the_paper_s_grid):
        # Its points i/(N + 1) are the cell centres of an interval one cell shorter.
        inset = on_the_paper_s_grid / (2 * (points + 1))
        ends = [hb.Neumann(lambda t, x=x: jax.grad(exact)(x, t)) for x in (0.0, 1.0)]
        space = hb.FiniteDifference((inset, 1 - inset), points, 2, *ends)
        y0 = exact(space.x, 0.0), jax.jacfwd(exact, 1)(space.x, 0.0)
        solution = hb.solve(hb.SemilinearWave(space, lambda u: 0), y0, (0, 1), h=0.1)
        return distance(final(solution)[0], exact(space.x, 1.0))

    assert rates([error(32, True), error(64, True)]) == pytest.approx(1, abs=0.1)
    assert rates([error(32, False), error(64, False)]) == pytest.approx(2, abs=0.1)

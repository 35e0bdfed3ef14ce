"""What it costs to write an equation as a `HamiltonianField`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import hbvm_jax as hb

from .tables import header, row
from .timing import interleaved

POINTS = 64, 256, 2048


def sine_gordon(space: Any) -> hb.HamiltonianField:
    def energy(y: tuple[jax.Array, jax.Array]) -> jax.Array:
        u, v = y
        return space.integrate((v**2 + space.diff(u) ** 2) / 2 + 1 - jnp.cos(u))

    return hb.HamiltonianField(space, energy)


def schrodinger(space: Any) -> hb.HamiltonianField:
    def energy(psi: jax.Array) -> jax.Array:
        return space.integrate(jnp.abs(space.diff(psi)) ** 2 - jnp.abs(psi) ** 4) / 2

    return hb.HamiltonianField(space, energy, flow=lambda g: -1j * g)


def against_named() -> None:
    """By the same method, though a named Schrödinger equation gets splitting by default."""
    settings = {"method": hb.ExponentialHBVM(12, 8), "throw": False}
    header("problem", "named, ms", "as an energy, ms", "ratio", "eager ratio")
    for name, build in ("sine-gordon", sine_gordon), ("schrodinger-soliton", schrodinger):
        problem = hb.problems.get(name)
        runs = [
            lambda system=system, p=problem: hb.solve(system, p.y0, p.t_span, **settings)
            for system in (problem.system, build(problem.system.space))
        ]
        named, own, *eager = interleaved(*map(jax.jit, runs), *runs)
        ratios = f"{own / named:.2f}", f"{eager[1] / eager[0]:.2f}"
        row(name, f"{1e3 * named:.0f}", f"{1e3 * own:.0f}", *ratios)


def varying_coefficients() -> None:
    """Iterations a step, with the default method for a fixed step."""

    def iterations(points: int, order: int, ratio: float, h: float) -> str:
        space = hb.FourierGalerkin((0, 2 * np.pi), points)
        c = 1 + (ratio - 1) * (1 + np.sin(space.x)) / 2
        system = hb.HamiltonianField(
            space, lambda y: space.integrate(y[1] ** 2 + (c * space.diff(y[0], 0, order)) ** 2) / 2
        )
        solution = hb.solve(system, (np.exp(np.cos(space.x)), 0), (0, 20 * h), h=h, throw=False)
        return f"{solution.stats['iterations'] / 20:.0f}" if solution.ok else "fails"

    header("equation", "c from 1 to", "h", *(f"{points} points" for points in POINTS))
    for name, order, h in ("string", 1, 0.05), ("beam", 2, 0.005):
        for ratio in 2, 4, 10:
            row(name, ratio, h, *(iterations(points, order, ratio, h) for points in POINTS))

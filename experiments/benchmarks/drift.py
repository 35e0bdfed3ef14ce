"""A field's energy error over 10⁶ steps: a random walk, or a drift."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import hbvm_jax as hb
from hbvm_jax.systems import System

from .equations import focusing, sine_gordon
from .tables import header, row

STEPS, RUNS = np.geomspace(1e4, 1e6, 9).round(), 16


def cases() -> dict[str, tuple[System, Callable[[jax.Array], Any], float]]:
    """The system, its initial state from a number near one, and the step."""
    line, ring = hb.FourierGalerkin((-20, 20), 64), hb.FourierGalerkin((0, 2 * np.pi), 32)
    return {
        "sine-Gordon breather, 64 points": (
            hb.SemilinearWave(line, sine_gordon),
            lambda a: (0.0, 2 * a / jnp.cosh(a * line.x / 2)),
            0.1,
        ),
        "φ⁴ wave, 32 points": (
            hb.SemilinearWave(ring, lambda u: u**4 / 4),
            lambda a: (a * jnp.cos(ring.x), 0.0),
            0.1,
        ),
        "Schrödinger wave, 32 points": (
            hb.Schrodinger(ring, focusing),
            lambda a: a * (0.2 + jnp.cos(ring.x) / 2) + 0j,
            0.02,
        ),
    }


def relative_errors(name: str, size: jax.Array) -> jax.Array:
    system, y0, h = cases()[name]
    solution = hb.solve(system, y0(size), (0, h * STEPS[-1]), h=h, t_eval=h * STEPS)
    return solution.energy_error / jnp.abs(solution.energy)


def drift() -> None:
    header("field", "rms after 10⁴ steps", "after 10⁶", "exponent", "mean, a step")
    for name in cases():
        sizes = {"size": np.linspace(0.9, 1.1, RUNS)}
        errors = hb.sweep(partial(relative_errors, name), sizes).values
        typical, rates = np.sqrt(np.mean(errors**2, axis=0)), errors[:, -1] / STEPS[-1]
        exponent, _ = np.polyfit(np.log(STEPS), np.log(typical), 1)
        mean = f"{rates.mean():.1e} ± {rates.std(ddof=1) / np.sqrt(RUNS):.0e}"
        row(name, f"{typical[0]:.1e}", f"{typical[-1]:.1e}", f"{exponent:.2f}", mean)

"""The time and the memory of the analyses of stability, each in a new process."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

import hbvm_jax as hb

from .fresh import in_new_process
from .tables import header, row
from .timing import timed

Run = Callable[[], Any]


def _condensate(points: int, width: float = 8.0, beta: float = 50.0) -> Run:
    space = hb.FourierGalerkin([(-width, width)] * 2, points)
    gas = hb.Schrodinger(space, lambda rho, x, y: (x**2 + y**2) * rho + beta * rho**2)
    return functools.partial(hb.normal_modes, gas, hb.ground_state(gas, 1.0, 1.0))


def _star() -> hb.MechanicalSystem:
    return hb.MechanicalSystem(lambda q: q @ q / 2 + q[0] ** 2 * q[1] - q[1] ** 3 / 3)


def _orbit() -> Run:
    return functools.partial(hb.periodic_orbit, _star(), ([0.0, 0.0], [0.0, 0.45]), 7.0, 0.125)


def _breather() -> Run:
    wave = hb.SemilinearWave(hb.FourierGalerkin((-30, 30), 256), lambda u: 1 - jnp.cos(u))
    guess = 0.0, lambda x: 2.5 / jnp.cosh(0.6 * x)
    return functools.partial(hb.periodic_orbit, wave, guess, 2 * np.pi / 0.8)


def _exponents() -> Run:
    return functools.partial(hb.lyapunov, _star(), ([0.0, -0.25], [0.42, 0.0]), (0, 2000), 4)


CASES: dict[str, Callable[[], Run]] = {
    **{
        f"ten modes of a condensate, {n}²": functools.partial(_condensate, n)
        for n in (64, 128, 256)
    },
    "the same on 128², in a wide box": functools.partial(_condensate, 128, 16.0, 500.0),
    "an orbit of Hénon-Heiles": _orbit,
    "a breather on 256 points": _breather,
    "four exponents of Hénon-Heiles, to t = 2000": _exponents,
}


def _first_and_later(name: str) -> tuple[float, float]:
    run = CASES[name]()
    result, first = timed(run)
    if not result.ok:
        raise RuntimeError(f"{name} {result.status}")
    return first, timed(run)[1]


def stability() -> None:
    header("case", "first call, s", "later call, s", "peak GB")
    for name in CASES:
        (first, later), peak = in_new_process(_first_and_later, name)
        row(name, f"{first:.0f}", f"{later:.3g}", f"{peak:.2f}")

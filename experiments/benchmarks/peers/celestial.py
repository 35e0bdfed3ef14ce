"""Compiled integrators from celestial mechanics, on Kepler's problem in the plane.

Each has one function that sets a run up, and one that performs it.
"""

import functools
from typing import Any

import numpy as np

from ..equations import Pair


@functools.cache
def _compiled_taylor(tol: float, high_accuracy: bool) -> Any:
    import heyoka

    x, y, vx, vy = heyoka.make_vars("x", "y", "vx", "vy")
    pull = -((x**2 + y**2) ** -1.5)
    rates = [(x, vx), (y, vy), (vx, pull * x), (vy, pull * y)]
    return heyoka.taylor_adaptive(rates, [0.0] * 4, tol=tol, high_accuracy=high_accuracy)


def set_up_heyoka(y0: Pair, tol: float, high_accuracy: bool) -> Any:
    integrator = _compiled_taylor(tol, high_accuracy)
    integrator.time = 0.0
    integrator.state[:] = np.ravel(y0)
    return integrator


def by_heyoka(end: float, integrator: Any) -> np.ndarray:
    integrator.propagate_until(end)
    return integrator.state[:2].copy()


def set_up_ias15(y0: Pair, epsilon: float) -> Any:
    import rebound

    (x, y), (vx, vy) = np.asarray(y0).tolist()
    simulation = rebound.Simulation()
    simulation.add(m=1.0)
    simulation.add(m=0.0, x=x, y=y, vx=vx, vy=vy)
    simulation.N_active = 1
    simulation.integrator = "ias15"
    simulation.integrator.epsilon = epsilon
    return simulation


def by_ias15(end: float, simulation: Any) -> np.ndarray:
    simulation.integrate(end)
    return np.array(simulation.particles[1].xyz[:2])

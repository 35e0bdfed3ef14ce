"""A chain of unit length, released at rest and straight, at one radian from the vertical."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import hbvm_jax as hb

from .. import library
from ..harness import STEPS, Ladder, Outcome, Workload, against
from ..peers import rattle

GRAVITY, ANGLE, END, TARGET = 9.81, 1.0, 1.0, 1e-8
#: For each number of links, where the searches start: tol, and the steps of HBVM and of RATTLE.
STARTS = {10: (1e-5, 20, 60_000), 100: (1e-5, 200, 300_000)}


def potential(q: jax.Array) -> jax.Array:
    return GRAVITY * jnp.sum(q[:, 1])


def stretches(q: jax.Array) -> jax.Array:
    rods = jnp.diff(q, axis=0, prepend=jnp.zeros((1, 2)))
    return jnp.sum(rods**2, axis=1) - len(q) ** -2.0


def positions(angles: np.ndarray) -> np.ndarray:
    return np.cumsum(np.stack([np.sin(angles), -np.cos(angles)], axis=1), axis=0) / len(angles)


def in_angles(links: int) -> np.ndarray:
    """The final positions by Lagrange's equations for the angles, which have no constraints."""
    beyond = links - np.maximum(*np.indices((links, links)))

    def rate(t: float, y: np.ndarray) -> np.ndarray:
        angles, speeds = np.split(y, 2)
        between = angles[:, None] - angles[None]
        torques = (
            links * GRAVITY * beyond[0] * np.sin(angles) + beyond * np.sin(between) @ speeds**2
        )
        return np.append(speeds, -np.linalg.solve(beyond * np.cos(between), torques))

    start = np.repeat([ANGLE, 0.0], links)
    found = solve_ivp(rate, (0, END), start, "DOP853", rtol=1e-12, atol=1e-12)
    return positions(found.y[:links, -1])


def by_library(q: jax.Array, **options: Any) -> Outcome:
    system = hb.MechanicalSystem(potential, constraints=stretches)
    return library.outcome(hb.solve(system, (q, 0 * q), (0, END), throw=False, **options))


def chain(links: int) -> Workload:
    q, (tol, steps, rattles) = positions(np.full(links, ANGLE)), STARTS[links]
    default = partial(jax.jit(lambda q, tol: by_library(q, tol=tol)), q)

    def runner(method: hb.HBVM) -> Any:
        return partial(jax.jit(lambda q, steps: by_library(q, h=END / steps, method=method)), q)

    def peer(solve: rattle.Solver) -> Any:
        return partial(
            jax.jit(lambda q, n: rattle.chain(potential, q, 1 / links, END, solve, n)), q
        )

    many = [*STEPS, *(8 * n for n in STEPS[-24:])]
    ladders = [
        library.default_ladder(default, tol),
        *library.tuned_ladders(runner, {(12, 8): steps}, {}),
        Ladder("RATTLE", "Thomas", peer(rattle.by_thomas), many, rattles),
        Ladder("RATTLE", "LAPACK", peer(rattle.by_lapack), many, rattles),
    ]
    return Workload(TARGET, against(in_angles(links), default(1e-12), TARGET), ladders)

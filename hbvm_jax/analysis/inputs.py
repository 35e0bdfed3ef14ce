"""The checks of a system and its state that the analyses share."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from ..results import Solution
from ..solving.request import found_state
from ..systems import System
from ..systems.particles.canonical import CanonicalSystem
from ..systems.particles.particle_system import ParticleSystem, as_arrays
from ..tracing import arguments


def check_system(system: Any) -> None:
    if not isinstance(system, System):
        raise TypeError(f"system must be a system such as Schrodinger(...); got {system!r}.")
    if system.is_constrained:
        raise ValueError(
            "ground_state, normal_modes, periodic_orbit and lyapunov do not work with constraints. "
            "Write the system in coordinates that need none, such as the angles of its rods."
        )
    if isinstance(system, CanonicalSystem) and system.walls is not None:
        raise ValueError(
            "ground_state, normal_modes, periodic_orbit and lyapunov do not work with walls. Leave "
            "them out if the motion does not reach them, or use a steep potential in their place."
        )


def step_limit(max_steps: Any) -> np.int32:
    return np.int32(min(arguments.integer("max_steps", max_steps, 1), np.iinfo(np.int32).max))


def given_state(name: str, given: Any) -> PyTree:
    if isinstance(given, Solution):
        raise TypeError(
            f"{name} must be one state, and a Solution has one for each time. For the last, pass "
            "jax.tree.map(lambda y: y[-1], solution.ys)."
        )
    return found_state(name, given)


def staged_at_rest(system: System, guess: PyTree) -> tuple[System, PyTree]:
    """Stage the system at `guess`, which is either a whole state or a position.

    A guess with two entries could be either, so the likelier reading is tried first.
    """
    is_pair = isinstance(system, ParticleSystem) and len(system.names) == 2
    if not (system.separable or is_pair):
        return system.staged(guess)

    def as_position() -> tuple[System, PyTree]:
        if not isinstance(system, ParticleSystem):
            return system.staged((guess, 0.0))
        q = as_arrays("guess", guess)
        return system.staged((q, jax.tree.map(lambda x: np.zeros(x.shape), q)))

    if isinstance(guess, dict) or arguments.length(guess) != 2:
        return as_position()
    readings = [lambda: system.staged(guess), as_position]
    if eqx.is_array(guess) or (isinstance(guess, list) and all(map(_is_numbers, guess))):
        readings.reverse()
    try:
        return readings[0]()
    except (TypeError, ValueError, IndexError) as error:
        try:
            return readings[1]()
        except (TypeError, ValueError, IndexError):
            raise error from error.__cause__


def _is_numbers(node: Any) -> bool:
    if isinstance(node, list):
        return all(map(_is_numbers, node))
    return np.isscalar(node) or getattr(node, "ndim", None) == 0

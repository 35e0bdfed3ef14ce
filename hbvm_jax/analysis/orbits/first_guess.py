"""The nodes from which the search for an orbit starts, and their units."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...systems.system import Scalar
from ..phase_space import Vector
from .shooting import Nodes, Problem, Shooting

# The segments together have at most this many unknowns, unless one alone has more.
_UNKNOWNS, _MOST_SEGMENTS = 1024, 16


def count_segments(size: int) -> int:
    """A power of two."""
    return min(_MOST_SEGMENTS, 2 ** max((_UNKNOWNS // size).bit_length() - 1, 0))


def first_guess(problem: Problem, later_nodes: Nodes) -> Shooting:
    """Start from the `later_nodes` of a neighbouring orbit, or if they are NaN from the guess."""
    space, segments = problem.space, count_segments(problem.space.size)
    is_known = jnp.all(jnp.isfinite(later_nodes)) & (segments > 1)
    samples = _samples(problem, max(segments, 4), jnp.where(is_known, 0.0, problem.period))
    nodes = samples[:: len(samples) // segments]
    nodes = nodes.at[1:].set(jnp.where(is_known, later_nodes, nodes[1:]))

    times = problem.period * jnp.arange(segments) / segments
    units = jax.vmap(space.balanced_units, (0, 0, None))(nodes, times, 1 / problem.period)
    if problem.is_autonomous:
        size = Shooting(problem, nodes, units).extent(nodes, problem.period)
    else:
        size = jnp.max(jnp.linalg.norm(jnp.concatenate([nodes, samples]) / units[:1], axis=1))
    return Shooting(problem, nodes, units * jnp.where(size > 0, size, 1.0))


def _samples(problem: Problem, count: int, period: Scalar) -> Float[Array, "count n"]:
    """States at equal times along the solution from the guess.

    The second half comes from running backwards, so that an error in the guess grows for only half
    a period. A damped system cannot run backwards.
    """
    directions = jnp.array([1.0] if problem.space.is_damped else [1.0, -1.0])
    steps = count // len(directions)

    def run(direction: Scalar) -> Nodes:
        def advance(z: Vector, index: Scalar) -> tuple[Vector, Vector]:
            origin = jnp.where(direction > 0, 0.0, period)
            start, end = (origin + direction * period * i / count for i in (index, index + 1))
            reached, _ = problem.flow.inline(z, start, end)
            # After a collision the search may still recover from the last state that was reached.
            z = jnp.where(jnp.all(jnp.isfinite(reached)), reached, z)
            return z, z

        return jax.lax.scan(advance, problem.guess, jnp.arange(steps, dtype=period.dtype))[1]

    forwards, *backwards = jax.lax.map(run, directions)
    return jnp.concatenate([problem.guess[None], forwards[:-1], *(x[::-1] for x in backwards)])

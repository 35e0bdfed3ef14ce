"""A bare loop of RATTLE for a chain of equal rods and unit masses, which hangs from the origin.

See Hairer, Lubich and Wanner, Geometric Numerical Integration, VII.1.4. The peer is given all that
a chain allows. Its matrix is tridiagonal. The two half kicks between steps are merged, which leaves
the positions as they are and saves the solve for the velocities. And the tensions of the last step
are so good a guess that a single one of Newton's iterations meets the constraints to round-off.

`general` is the same loop for any constraints, which it knows only as a function.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

Solver = Callable[[Array, Array, Array, Array], Array]


def by_lapack(below: Array, diagonal: Array, above: Array, right: Array) -> Array:
    return jax.lax.linalg.tridiagonal_solve(below, diagonal, above, right[:, None])[:, 0]


def by_thomas(below: Array, diagonal: Array, above: Array, right: Array) -> Array:
    """Elimination without pivoting, which XLA can compile into the loop that surrounds it."""

    def eliminate(last: tuple[Array, Array], row: tuple[Array, ...]) -> Any:
        pivot = 1 / (row[1] - row[0] * last[0])
        reduced = row[2] * pivot, (row[3] - row[0] * last[1]) * pivot
        return reduced, reduced

    def substitute(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return (row[1] - row[0] * later,) * 2

    zero = jnp.zeros(())
    _, rows = jax.lax.scan(eliminate, (zero, zero), (below, diagonal, above, right))
    return jax.lax.scan(substitute, zero, rows, reverse=True)[1]


def chain(
    potential: Callable[[Array], Array],
    q: Array,
    length: float,
    end: float,
    solve: Solver,
    steps: Any,
) -> Array:
    """The positions at the time `end` of a chain that starts at rest."""
    h, masses_at_rod = end / steps, jnp.full(len(q), 2.0).at[0].set(1.0)

    def rods(q: Array) -> Array:
        return q - jnp.pad(q[:-1], ((1, 0), (0, 0)))

    def pull(old: Array, tensions: Array) -> Array:
        forces = tensions[:, None] * old
        return jnp.pad(forces[1:], ((0, 1), (0, 0))) - forces

    def advance(q: Array, shift: Array, tensions: Array, kick: Any) -> tuple[Array, Array, Array]:
        """`shift` is h times the velocity, and the `tensions` are multiplied by h²."""
        old = rods(q)
        shift += pull(old, tensions) - kick * h**2 * jax.grad(potential)(q)
        new = old + rods(shift)
        below = jnp.pad(jnp.sum(new[1:] * old[:-1], axis=1), (1, 0))
        above = jnp.pad(jnp.sum(new[:-1] * old[1:], axis=1), (0, 1))
        diagonal = masses_at_rod * jnp.sum(new * old, axis=1)
        more = solve(-below, diagonal, -above, (jnp.sum(new**2, axis=1) - length**2) / 2)
        shift += pull(old, more)
        return q + shift, shift, tensions + more

    first, shift, tensions = advance(q, jnp.zeros_like(q), jnp.zeros(len(q)), 0.5)
    state = first, shift, 2 * tensions
    return jax.lax.fori_loop(1, steps, lambda _, state: advance(*state, 1.0), state)[0]


def general(
    potential: Callable[[Array], Array],
    constraints: Callable[[Array], Array],
    q: Array,
    end: float,
    steps: Any,
) -> Array:
    """The positions at the time `end` of unit masses that start at rest."""
    h, shape = end / steps, q.shape

    def g(q: Array) -> Array:
        return constraints(q.reshape(shape))

    def advance(q: Array, shift: Array, tensions: Array, kick: Any) -> tuple[Array, Array, Array]:
        old = jax.jacrev(g)(q)
        shift -= tensions @ old + kick * h**2 * jax.grad(potential)(q.reshape(shape)).ravel()
        more = jnp.linalg.solve(jax.jacrev(g)(q + shift) @ old.T, g(q + shift))
        shift -= more @ old
        return q + shift, shift, tensions + more

    first, shift, tensions = advance(q.ravel(), jnp.zeros(q.size), 0 * constraints(q), 0.5)
    state = first, shift, 2 * tensions
    return jax.lax.fori_loop(1, steps, lambda _, x: advance(*x, 1.0), state)[0].reshape(shape)

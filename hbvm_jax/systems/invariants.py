"""The functions L that a user lists in `conserve`, and the test that they are true invariants.

A method would keep any function constant, and would then solve a different equation. So dL/dt = 0
is tested at the initial state and after every step. It is also tested at a point near the initial
state, because a symmetry of that state can make a false invariant look constant.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..parallel.placement import is_sharded
from ..results.status import Code
from ..tracing import arguments
from ..tracing.forward_mode import with_forward_mode
from ..tracing.staging import Staged
from ..tracing.transforms import batch_max, dots, epsilon, fraction, is_eager, real_dtype, replace
from .fields.field import FieldSystem
from .system import Dynamics, Modes, Scalar, System, Values

AnySystem = TypeVar("AnySystem", bound=System)

# A grid breaks symmetries by as much as its own error, which is tolerated up to this size.
_MOST_FROM_GRID = 1e-5


def with_invariants(system: AnySystem, conserve: Any, state: PyTree[Array], t: Any) -> AnySystem:
    """Attach the functions in `conserve` to the staged `system`, and refuse false invariants."""
    functions = [] if conserve is None else [conserve] if callable(conserve) else conserve
    if not isinstance(functions, list | tuple) or not all(map(callable, functions)):
        raise TypeError(f"conserve must be a list of functions of the state; got {conserve!r}.")
    if not functions:
        return system
    owners: list[int] = []

    def joined(state: PyTree) -> Float[Array, " invariants"]:
        parts = [_entries(function, state) for function in functions]
        owners.extend(i for i, part in enumerate(parts) for _ in range(len(part)))
        return jnp.concatenate(parts)

    staged = arguments.stage_function("A function in conserve", joined, state)
    system = replace(system, invariants=staged)
    if (
        is_eager((system, state, t))
        and not any(map(is_sharded, jax.tree.leaves(state)))
        and (false := np.asarray(_false_claims(system, state, t))).any()
    ):
        i = owners[int(np.argmax(false))]
        hint = " A field's momentum is conserved only on a grid that resolves it."
        raise ValueError(
            f"conserve[{i}], {arguments.summary(functions[i])}, is not an invariant of this "
            "equation: at the initial state or next to it, it is not finite or it changes along "
            f"the flow. Correct it, or leave it out.{hint * isinstance(system, FieldSystem)}"
        )
    return system


def invariants_at(system: Dynamics, t: Scalar, values: Values) -> Float[Array, " invariants"]:
    """Evaluate L from the `values` of a whole state."""
    function = cast(Staged, system.invariants)
    state = cast(System, system).state_from_values(values, t)
    return with_forward_mode(function, lambda: function(state))


def violation(system: System, y: Modes, t: Scalar) -> Int[Array, ""] | None:
    return None if system.invariants is None else _code(_changing(system, y, t))


def fault_near(system: System, y: Modes, t: Scalar) -> Int[Array, ""]:
    return _code(_changing_near(system, y, t))


def _entries(function: Callable[..., Any], state: PyTree) -> Float[Array, " entries"]:
    if not arguments.accepts(function, 1):
        raise TypeError(
            "Each function in conserve takes one argument, the whole state, such as the pair "
            f"(q, p); {arguments.summary(function)} does not."
        )
    leaves = [jnp.ravel(jnp.asarray(leaf)) for leaf in jax.tree.leaves(function(state))]
    if not sum(map(len, leaves)):
        raise TypeError(f"{arguments.summary(function)} in conserve must return a number.")
    parts = [
        x
        for leaf in leaves
        for x in ((leaf.real, leaf.imag) if jnp.iscomplexobj(leaf) else (leaf,))
    ]
    return jnp.concatenate([part.astype(real_dtype()) for part in parts])


@jax.jit
def _false_claims(system: System, state: PyTree, t: Scalar) -> Bool[Array, " invariants"]:
    return _changing_near(system, system.pack(state), t)


def _changing_near(system: System, y: Modes, t: Scalar) -> Bool[Array, " invariants"]:
    # The offset is small, so a symmetry that is only valid near the solution fails at second order.
    size = jnp.max(system.metric.magnitude(y))
    offset = epsilon() ** 0.4 * jnp.where(size > 0, size, 1.0) * system.metric.perturbation(y)
    changing = jax.vmap(lambda y: _beyond_rounding(system, y, t))(
        jnp.stack([y, system.nearest(y + offset, t)])
    )
    undefined = ~jnp.isfinite(invariants_at(system, t, system.to_values(y)))
    return jnp.any(changing, axis=0) | (undefined & jnp.all(jnp.isfinite(y)))


def _changing(system: System, y: Modes, t: Scalar) -> Bool[Array, " invariants"]:
    # The derivative of L along a randomly weighted y′ bounds the size of the terms of dL/dt from
    # below. It needs no gradients, so the full test only runs if this cheap one fails.
    rate = system.rate(y, t)
    directions = system.to_values(jnp.stack([rate, system.metric.noise(y) * rate]))
    _, slope = jax.linearize(functools.partial(invariants_at, system), t, system.to_values(y))
    along, across = jnp.abs(jax.vmap(slope)(jnp.array([1, 0], t.dtype), directions))
    suspect = along > _tolerance(system) * across
    closer_look = functools.partial(_beyond_rounding, system, y, t)
    return suspect & jax.lax.cond(batch_max(jnp.any(suspect)), closer_look, lambda: suspect)


def _beyond_rounding(system: System, y: Modes, t: Scalar) -> Bool[Array, " invariants"]:
    # Near an equilibrium, y′ is a difference of larger terms and inherits their round-off.
    signs = jnp.sign(system.metric.noise(y))
    _, cancelled = jax.jvp(lambda y: system.rate(y, t), (y,), (signs * y,))
    rate, terms = _rates(system, y, t, jnp.nan_to_num(cancelled, posinf=0, neginf=0))
    tolerance: Scalar | float = _tolerance(system)
    if isinstance(system, FieldSystem):
        position = system.position(y)
        *_, in_grid, size = system.grid_error(position, jnp.zeros_like(position), t)
        tolerance += jnp.minimum(fraction(in_grid, size), _MOST_FROM_GRID)
    return rate > tolerance * terms


def _rates(system: System, y: Modes, t: Scalar, extra: Modes) -> tuple[Array, Array]:
    """Return |dL/dt| and the size of its terms. `extra` is the size of those that cancel in y′."""

    def invariants(t: Scalar, y: Modes) -> Float[Array, " invariants"]:
        return invariants_at(system, t, system.to_values(y))

    # L depends explicitly on t if the boundary values do.
    explicit, gradients = jax.jacrev(invariants, (0, 1))(t, y)
    # The parts of a state, such as q and p, have different units, so each is measured separately.
    rate = system.rate(y, t)[None]

    def by_part(terms: Array) -> Float[Array, "invariants parts"]:
        sums = jnp.sum(terms, axis=range(2, terms.ndim))
        return jnp.sum(sums.reshape(len(sums), len(system.names), -1), axis=2)

    squares = by_part(gradients**2) * by_part(rate**2 + extra[None] ** 2)
    return jnp.abs(explicit + dots(gradients, rate)), jnp.sum(squares**0.5, axis=1)


def _tolerance(system: System) -> float:
    return epsilon() ** (0.65 if isinstance(system, FieldSystem) else 0.75)


def _code(changing: Bool[Array, " invariants"]) -> Int[Array, ""]:
    return jnp.where(jnp.any(changing), Code.NOT_INVARIANT, Code.OK).astype(jnp.int32)

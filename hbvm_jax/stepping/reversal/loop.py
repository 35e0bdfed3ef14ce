"""A `while_loop` whose derivative can be transposed.

Under differentiation the loop records its steps on a tape of fixed size. Its tangent is one linear
map, which goes through the records in order; its transpose goes through them backwards. `passes`
has all three. See Griewank and Walther, Evaluating Derivatives (2008), chapter 12.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree import unflatten
from jaxtyping import Array, PyTree

from ...methods.step import Flag
from ...tracing.linear import linear_map
from ...tracing.tags import ForwardOnly, tagged
from ...tracing.transforms import batch_max, size_in_bytes
from .linearized import Leaves, LinearizedStep, zeros_where
from .passes import Loop, Passes, Recording, stored
from .tape import Tape

# The tape has as many records as fit in these bytes, within these limits.
_BYTES, _FEWEST, _MOST = 2**26, 12, 160

# JAX's own error for reverse mode through a `while_loop` would name no remedy.
_NEEDS_BOUND = ForwardOnly(
    "Reverse mode can differentiate a derivative of a solve only with a bound on the number of "
    "steps. Pass max_steps=... to solve, or take the outer derivative in forward mode, as "
    "jax.hessian and jax.jvp(jax.grad(f), ...) do."
)


def run_loop(
    loop: Loop, constants: PyTree, state: PyTree, outputs: PyTree
) -> tuple[PyTree, PyTree]:
    """The last state, and `outputs` with the rows of all steps. `outputs` has no derivative."""
    is_array = jax.tree.map(eqx.is_array, constants)
    constants, static = eqx.partition(constants, is_array)
    (constants, kinds), (state, structure) = map(jax.tree.flatten, (constants, state))

    def flat(function: Any) -> Callable[..., Any]:
        def apply(constants: Leaves, state: Leaves, *rest: Any) -> Any:
            trees = eqx.combine(unflatten(kinds, constants), static), unflatten(structure, state)
            return function(*trees, *rest)

        return apply

    def step(constants: Leaves, state: Leaves) -> tuple[Leaves, Leaves, Array]:
        new, rows, indices = flat(loop.step)(constants, state)
        return jax.tree.leaves(new), jax.tree.leaves(rows), indices

    def stricter(constants: Leaves, state: Leaves) -> tuple[Leaves, ...]:
        constants, state = flat(loop.stricter)(constants, state)
        return jax.tree.leaves(eqx.filter(constants, is_array)), jax.tree.leaves(state)

    # A weak type would change in the first step, and have the step traced twice.
    state = [jnp.asarray(x, jnp.result_type(x)) for x in state]
    leaves, shape = jax.tree.flatten(outputs)
    flattened = Loop(*map(flat, loop))._replace(step=step, stricter=stricter)
    state, leaves = _run(constants, state, leaves, loop=flattened)
    return unflatten(structure, state), unflatten(shape, leaves)


@eqx.filter_custom_jvp
def _run(constants: Leaves, state: Leaves, outputs: Leaves, *, loop: Loop) -> tuple[Leaves, Leaves]:
    def step(carry: tuple[Leaves, Leaves]) -> tuple[Leaves, Leaves]:
        loop.notify(constants, carry[0], False)
        state, rows, indices = loop.step(constants, carry[0])
        return state, stored(carry[1], indices, rows)

    def goes_on(carry: tuple[Leaves, Leaves]) -> Flag:
        return batch_max(loop.goes_on(constants, carry[0]))

    return jax.lax.while_loop(goes_on, step, (state, outputs))


@_run.def_jvp
def _run_jvp(primals: Any, tangents: Any, *, loop: Loop) -> Any:
    constants, state, outputs = primals
    step = LinearizedStep(loop.step, (constants, state), tangents[:2])
    capacity = int(np.clip(_BYTES // size_in_bytes(step.record_shapes), _FEWEST, _MOST))
    tape, passes = Tape.starting(step.record_shapes, capacity), Passes(loop, step)
    tape, last, outputs = _forward_only(passes.record(constants, tape, state, outputs=outputs))

    like = eqx.filter((last, outputs), step.varying[1:])
    recording = Recording(constants, tape, loop.outcome(constants, last), *like)
    inputs = tangents[0], zeros_where(step.varying.state, state, tangents[1])
    (coefficients, known), (vector, given), (like, sought) = map(
        jax.tree.flatten, (recording, inputs, like)
    )

    def apply(function: Any, structure: Any, coefficients: Leaves, vector: Leaves) -> Leaves:
        result = function(unflatten(known, coefficients), *unflatten(structure, vector))
        return _forward_only(jax.tree.leaves(result))

    forwards = functools.partial(apply, passes.forwards, given)
    backwards = functools.partial(apply, passes.backwards, sought)
    changes = linear_map(forwards, backwards, coefficients, vector, like)
    return (last, outputs), unflatten(sought, changes)


@eqx.filter_custom_jvp
def _forward_only(tree: PyTree) -> PyTree:
    return tree


@_forward_only.def_jvp
def _forward_only_jvp(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[PyTree, PyTree]:
    return _forward_only(*primals), tagged(tangents[0], _NEEDS_BOUND)

"""One step of a loop, split into the part that computes a record and the linear part that reads it.

Everything here is a flat list of arrays. In a list of tangents, None stands for zero.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .tape import Record

Leaves = list[Any]
#: Takes the constants and the state. Returns the next state, the rows to save, and their indices.
FlatStep = Callable[[Leaves, Leaves], tuple[Leaves, Leaves, Array]]


class Varying(NamedTuple):
    """Which of the arrays have a tangent."""

    constants: list[bool]
    state: list[bool]
    rows: list[bool]


class LinearizedStep:
    """A record has the state before the step, the indices of its rows, and its other residuals."""

    def __init__(self, step: FlatStep, primals: tuple[Leaves, Leaves], tangents: Any) -> None:
        self._step, self.varying = step, _varying(step, primals, tangents)
        # One trace serves every loop, so that XLA compiles equal kernels for all, and only once.
        self.take = jax.jit(self._take)
        self.record_shapes = self.take.eval_shape(*primals)[2]

    def state_in(self, record: Record) -> Leaves:
        return record[: len(self.varying.state)]

    def indices_in(self, record: Record) -> Array:
        return record[len(self.varying.state)]

    def derivative(self, constants: Leaves, record: Record) -> Callable[[Leaves, Leaves], Any]:
        """The map from the tangents of the constants and the state to those of state and rows."""
        known = [*constants, *record]
        return jax.tree.unflatten(self._structure, [known[i] for i in self._places])

    def _take(self, constants: Leaves, state: Leaves) -> tuple[Leaves, Leaves, Record]:
        # The barriers keep the surrounding program from changing how the step rounds.
        constants, state = jax.lax.optimization_barrier((constants, state))

        def of_varying(some_constants: Leaves, some_state: Leaves) -> tuple[Any, Any]:
            inputs = eqx.combine(some_constants, constants), eqx.combine(some_state, state)
            results = self._step(*inputs)
            return eqx.filter(results[:2], self.varying[1:]), results

        point = eqx.filter((constants, state), self.varying[:2])
        _, linear, (new, rows, indices) = jax.linearize(of_varying, *point, has_aux=True)
        residuals, self._structure = jax.tree.flatten(linear)
        # A residual that is an input, such as a parameter of the energy, is not stored again.
        known = [*constants, *state, indices]
        known += {id(x): x for x in residuals if not any(x is y for y in known)}.values()
        self._places = [next(i for i, y in enumerate(known) if x is y) for x in residuals]
        return jax.lax.optimization_barrier((new, rows, known[len(constants) :]))


def zeros_where(mask: list[bool], like: Leaves, given: Leaves | None = None) -> Leaves:
    """Tangents for the arrays in `mask`: the `given` ones, and otherwise zeros."""
    triples = zip(mask, like, given or [None] * len(mask), strict=True)
    return [(jnp.zeros_like(x) if t is None else t) if m else None for m, x, t in triples]


def _varying(step: FlatStep, primals: tuple[Leaves, Leaves], tangents: Any) -> Varying:
    """Follow the `tangents` through further steps, until they reach no further array."""

    def present(leaves: Leaves) -> list[bool]:
        return [eqx.is_inexact_array(x) or isinstance(x, jax.ShapeDtypeStruct) for x in leaves]

    def derivative(primals: Any, masks: Any) -> Any:
        tangents = eqx.filter(
            eqx.filter_jvp(step, primals, eqx.filter(primals, masks))[1], eqx.is_inexact_array
        )
        return tangents[:2]

    constants, state = map(present, tangents)
    while True:
        found = jax.eval_shape(functools.partial(derivative, masks=(constants, state)), primals)
        reached, rows = map(present, found)
        if not any(new and not old for new, old in zip(reached, state, strict=True)):
            return Varying(constants, state, rows)
        state = [new or old for new, old in zip(reached, state, strict=True)]

"""The base class of the ordinary differential equations, and the flattening of their states."""

import abc
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ...tracing import arguments
from ...tracing.forward_mode import with_forward_mode
from ...tracing.staging import Staged
from ..system import Modes, Scalar, System, Values


class Flattening(eqx.Module):
    """The conversion between a pytree of arrays and one flat vector."""

    structure: Any = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    def __init__(self, tree: PyTree[Array]) -> None:
        self.structure = jax.tree.structure(tree)
        self.shapes = tuple(np.shape(leaf) for leaf in jax.tree.leaves(tree))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def flatten(self, tree: PyTree[Array]) -> Float[Array, " n"]:
        return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])

    def unflatten(self, vector: Float[Array, " n"]) -> PyTree[Array]:
        parts = jax.lax.split(vector, list(map(math.prod, self.shapes)))
        return self.structure.unflatten(map(jnp.reshape, parts, self.shapes))


class ParticleSystem(System):
    """A system with an energy written by the user. Its state is `(q, p)` unless overridden."""

    #: The `Flattening` of q, or None until the system has been staged with a state.
    flattening: Any = eqx.field(default=None, kw_only=True)

    @property
    def names(self) -> tuple[str, ...]:
        return ("q", "p")

    @property
    @abc.abstractmethod
    def function(self) -> Staged:
        """The user's energy, staged as a function of the flattened values and t."""

    def gradient(self, values: Values, t: Scalar) -> Values:
        # A call would count as a use of t, and the equation would no longer be autonomous.
        t = t if self.function.reads_last_argument else jnp.zeros_like(t)
        return _gradient(self.function, values, t)

    def value(self, values: Values, t: Scalar) -> Scalar:
        """Evaluate the user's energy function."""
        return with_forward_mode(self.function, lambda: self.function(values, t))

    def energies(self, y: Modes, t: Scalar) -> tuple[Scalar, Scalar]:
        energy = self.value(y, t)
        return energy, energy

    def power(self, values: Values, t: Scalar) -> Scalar | None:
        if not self.function.reads_last_argument:
            return None
        return jax.jvp(lambda t: self.value(values, t), (t,), (jnp.ones_like(t),))[1]

    def pack(self, state: PyTree) -> Modes:
        return jnp.stack([self.flattening.flatten(part) for part in state])

    def unpack(self, y: Modes) -> PyTree:
        return self.flattening.unflatten(y[0]), self.flattening.unflatten(y[1])


def as_arrays(name: str, tree: PyTree) -> PyTree[Array]:
    """Convert the leaves of `tree` to real arrays. A list of numbers becomes one array."""

    def is_array(node: Any) -> bool:
        return isinstance(node, list) and all(
            is_array(item) or getattr(item, "ndim", None) == 0 or np.isscalar(item) for item in node
        )

    return jax.tree.map(lambda leaf: arguments.numbers(name, leaf), tree, is_leaf=is_array)


def checked_state(state: PyTree) -> tuple[PyTree[Array], PyTree[Array]]:
    q, p = arguments.pair("y0", state, ("q", "p"))
    q, p = as_arrays("The initial q", q), as_arrays("The initial p", p)
    if Flattening(q).size == 0:
        raise ValueError("The initial q is empty: give at least one number.")
    if not eqx.tree_equal(Flattening(q), Flattening(p)):
        raise ValueError(
            "The initial q and p must have the same structure and shapes; got "
            f"{jax.tree.map(np.shape, q)} and {jax.tree.map(np.shape, p)}."
        )
    return q, p


def stage_energy(
    name: str, function: Callable[..., Any], flattening: Flattening, states: int
) -> Staged:
    """Stage a `function` of q, or of q and p, as a function of the flattened values and t."""
    timed = arguments.requested_names(name, function, states, ("t",))

    def flat(values: Values, t: Scalar) -> Scalar:
        parts = map(flattening.unflatten, values if states == 2 else [values])
        energy = arguments.energy_value(name, function(*parts, **({"t": t} if timed else {})))
        if energy.ndim:
            raise ValueError(f"{name} must return one number, not shape {energy.shape}: sum it.")
        return energy

    shape = (2, flattening.size) if states == 2 else (flattening.size,)
    return arguments.stage_function(name, flat, arguments.shaped(*shape), arguments.shaped())


# A step calls the force in dozens of places, which then share one trace and its derivatives.
@jax.jit
def _gradient(energy: Staged, values: Values, t: Scalar) -> Values:
    return with_forward_mode(energy, lambda: jax.grad(energy)(values, t))

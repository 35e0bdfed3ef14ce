"""Turn a Python function into a pytree: its program is static, its numbers are leaves.

`jax.jit` keys its cache on a function's identity. A fresh lambda therefore compiles again, and an
old one keeps the values that its globals had when it was first traced. Tracing on every call and
keying on the program avoids both, and exposes closed-over parameters to custom derivative rules.
"""

import enum
import functools
import hashlib
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend import core
from jax.sharding import AbstractMesh
from jaxtyping import Array, PyTree

from . import jaxprs


class Program:
    """A jaxpr without constants, equal to any other that performs the same operations."""

    def __init__(self, jaxpr: core.Jaxpr, outputs: PyTree[jax.ShapeDtypeStruct]) -> None:
        self.jaxpr = jaxpr
        self.outputs = outputs
        names, arrays = _contents(jaxpr)
        #: The names of all its primitives.
        self.primitives = names
        # A jitted function keeps its NumPy arrays to itself, and they can be changed in place.
        numbers = tuple(hashlib.sha256(array.tobytes()).digest() for array in arrays)
        self._key = (_describe(jaxpr), numbers, jax.tree.structure(outputs))
        self._hash = hash(self._key)

    @property
    def inputs(self) -> list[Any]:
        """Their types."""
        return [var.aval for var in self.jaxpr.invars]

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key


class Staged(eqx.Module):
    """A traced function. Call it with arguments shaped like those it was staged with."""

    constants: list[Array]
    program: Program = eqx.field(static=True)

    def __call__(self, *args: PyTree) -> PyTree:
        inputs = *self.constants, *jax.tree.leaves(args)
        outputs = jax.core.eval_jaxpr(self.program.jaxpr, [], *inputs)
        return jax.tree.unflatten(jax.tree.structure(self.program.outputs), outputs)

    def given(self, first: list[Any]) -> "Staged":
        """This function with its `first` arguments fixed."""
        return Staged([*self.constants, *first], self.program)

    @property
    def reads_last_argument(self) -> bool:
        jaxpr = self.program.jaxpr
        read = [*jaxpr.outvars, *(atom for eqn in jaxpr.eqns for atom in eqn.invars)]
        return any(atom is jaxpr.invars[-1] for atom in read)

    def fingerprint(self) -> str:
        """A digest of the program and its numbers that is the same in another process.

        It cannot see what a host callback computes.
        """
        digest = hashlib.sha256()
        for text in _portable((_describe(self.program.jaxpr), *self.constants)):
            digest.update(text)
        return digest.hexdigest()


def stage(function: Callable[..., PyTree], *args: PyTree) -> Staged:
    """Trace `function` at the shapes of `args`, and lift out every real number that it holds."""
    # Each equation records the mesh, and the program may be run under another.
    mesh = jax.sharding.get_abstract_mesh()
    with jax.sharding.use_abstract_mesh(mesh if mesh.manual_axes else AbstractMesh((), ())):
        # The fresh lambda defeats JAX's trace cache.
        traced, outputs = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*args)
    jaxpr, constants = jaxprs.split(traced)
    variables = list(jaxpr.constvars)

    def lift(atom: Any) -> Any:
        aval = atom.aval
        if not isinstance(atom, core.Literal) or not np.issubdtype(aval.dtype, np.inexact):
            return atom
        variables.append(core.Var(aval))
        constants.append(np.asarray(atom.val, aval.dtype))
        return variables[-1]

    # Exponents stay literal, so that XLA can turn u**2.0 into a product.
    eqns = [
        eqn if eqn.primitive.name == "pow" else eqn.replace(invars=[lift(a) for a in eqn.invars])
        for eqn in jaxpr.eqns
    ]
    outvars = [lift(atom) for atom in jaxpr.outvars]
    lifted = core.Jaxpr(
        [],
        [*variables, *jaxpr.invars],
        outvars,
        eqns,
        jaxpr.effects,
        jaxpr.debug_info.with_unknown_names(),
    )
    return Staged(constants, Program(lifted, outputs))


class _ByIdentity:
    """Stands for an unhashable object in a key, and keeps it alive so that its id stays its own."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and self.value is other.value


# JAX caches the jaxprs of jitted functions, so the large ones come back and are described once.
@functools.lru_cache(maxsize=128)
def _describe(jaxpr: core.Jaxpr) -> Hashable:
    """A key that is equal for two jaxprs only if they compute the same thing."""
    numbers: dict[core.Var, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return atom.aval, numbers.setdefault(atom, len(numbers))

    inputs = tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
    eqns = tuple(
        (
            eqn.primitive,
            tuple(map(name, [*eqn.invars, *eqn.outvars])),
            tuple((key, _describe_parameter(value)) for key, value in eqn.params.items()),
        )
        for eqn in jaxpr.eqns
    )
    return inputs, eqns, tuple(map(name, jaxpr.outvars))


@functools.lru_cache(maxsize=128)
def _contents(jaxpr: core.Jaxpr) -> tuple[frozenset[str], list[np.ndarray]]:
    """The names of the primitives, and the NumPy arrays that inner programs hold."""
    names, arrays = {eqn.primitive.name for eqn in jaxpr.eqns}, []
    for program in (inner for eqn in jaxpr.eqns for inner in jaxprs.inner_programs(eqn)):
        inner, constants = jaxprs.split(program)
        inner_names, inner_arrays = _contents(inner)
        names |= inner_names
        arrays += [np.asarray(x) for x in constants if not isinstance(x, jax.Array)] + inner_arrays
    return frozenset(names), arrays


def _describe_parameter(value: Any) -> Hashable:
    if jaxprs.is_program(value):
        # Equal values in another array at worst compile again.
        jaxpr, constants = jaxprs.split(value)
        return _describe(jaxpr), tuple(map(_ByIdentity, constants))
    if isinstance(value, tuple | list):
        return tuple(map(_describe_parameter, value))
    try:
        hash(value)
    except TypeError:
        return _ByIdentity(value)
    return value


def _portable(key: Any) -> Iterator[bytes]:
    """The parts of a key, without addresses."""
    if isinstance(key, _ByIdentity):
        key = key.value
    if isinstance(key, tuple):
        yield b"("
        for part in key:
            yield from _portable(part)
        yield b")"
    elif isinstance(key, jax.Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
        yield from _portable(jax.random.key_data(key))
    elif isinstance(key, jax.Array | np.ndarray | np.generic):
        yield np.asarray(key).tobytes()
    elif isinstance(
        key, str | bytes | int | float | complex | enum.Enum | np.dtype | core.Primitive
    ):
        yield f"{key!r},".encode()
    else:
        yield f"{type(key).__name__}{getattr(key, 'shape', '')},".encode()

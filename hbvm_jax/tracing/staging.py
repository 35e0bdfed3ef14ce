"""Stage a Python function: turn it into a pytree with a static program and numbers as leaves.

`jax.jit` keys its cache on the identity of a function. Without staging, each new lambda would
compile the solver again, which takes seconds, and an old one would keep the values that its globals
had when it was first traced. Tracing on every call and keying on the program avoids both. It also
exposes the parameters that a function closes over to custom derivative rules.

A part of a program that cannot be compared by value, such as a custom derivative rule, is compared
by identity. At worst the solver then compiles again.
"""

import functools
import hashlib
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend import core
from jax.sharding import AbstractMesh
from jaxtyping import Array, PyTree

from . import jaxprs
from .fingerprint import fingerprint
from .precision import highest_precision, with_precise_rules


class MutableArrayError(TypeError):
    """A staged function closes over a `jax.Ref`, which a pure program cannot do."""


class Program:
    """A jaxpr without constants. Two are equal if they perform the same operations."""

    def __init__(self, jaxpr: core.Jaxpr, outputs: PyTree[jax.ShapeDtypeStruct]) -> None:
        self.jaxpr = jaxpr
        self.outputs = outputs
        names, arrays = _contents(jaxpr)
        #: The names of all its primitives, including those of inner programs.
        self.primitives = names
        # The NumPy arrays inside a jitted function are not lifted, and may be changed in place.
        numbers = tuple(hashlib.sha256(array.tobytes()).digest() for array in arrays)
        self._key = (_describe(jaxpr), numbers, jax.tree.structure(outputs))
        self._hash = hash(self._key)

    @property
    def inputs(self) -> list[Any]:
        """The shapes and types of the inputs: first the lifted constants, then the arguments."""
        return [var.aval for var in self.jaxpr.invars]

    @property
    def size(self) -> int:
        """How many numbers its operations read, as a measure of its cost. A loop counts once."""
        operands = (atom for eqn in jaxprs.nested(self.jaxpr.eqns) for atom in eqn.invars)
        return sum(getattr(atom.aval, "size", 0) for atom in operands)

    def evaluate(self, inputs: list[Any]) -> list[Array]:
        return jax.core.eval_jaxpr(self.jaxpr, [], *inputs)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key


class Staged(eqx.Module):
    """A traced function. Call it with arguments shaped like those it was staged with."""

    constants: list[Array]
    program: Program = eqx.field(static=True)

    def __call__(self, *args: PyTree) -> PyTree:
        return self._apply(with_precise_rules(self.program.jaxpr, self.program.evaluate), args)

    def inline(self, *args: PyTree) -> PyTree:
        """Call the function with no wrapper around its operations, for code that reads them."""
        return self._apply(self.program.evaluate, args)

    def _apply(self, function: Callable[[list[Any]], list[Array]], args: PyTree) -> PyTree:
        outputs = function([*self.constants, *jax.tree.leaves(args)])
        return jax.tree.unflatten(jax.tree.structure(self.program.outputs), outputs)

    def given(self, first: list[Any]) -> "Staged":
        """Return this function with its `first` arguments fixed, like `functools.partial`."""
        return Staged([*self.constants, *first], self.program)

    @property
    def reads_last_argument(self) -> bool:
        """Whether the function may depend on its last argument, which is usually the time.

        This tells autonomous problems from others. Any use counts, even one that has no effect.
        """
        jaxpr = self.program.jaxpr
        read = [*jaxpr.outvars, *(atom for eqn in jaxpr.eqns for atom in eqn.invars)]
        return any(atom is jaxpr.invars[-1] for atom in read)

    def fingerprint(self) -> str:
        """A digest of the program and its numbers that is the same in another process."""
        return fingerprint(self.program.jaxpr, self.constants).digest

    @property
    def is_opaque(self) -> bool:
        """Whether a function with the same fingerprint may yet give other values."""
        return fingerprint(self.program.jaxpr, []).is_opaque

    def pullback(self) -> "Staged | None":
        """The reverse derivative, whose fingerprint shows the custom rules that this one's omits.

        It is None if the function has no such rules, or has no reverse derivative.
        """

        def derivative(*inputs: Array) -> list[Array]:
            real, other = eqx.partition(list(inputs), eqx.is_inexact_array)

            def function(real: list[Any]) -> list[Array]:
                outputs = self.program.evaluate(eqx.combine(real, other))
                return eqx.filter(outputs, eqx.is_inexact_array)

            outputs, pullback = jax.vjp(function, real)
            return pullback(outputs)

        if not self.program.primitives & jaxprs.RULES:
            return None
        try:
            return stage(derivative, *self.program.inputs)
        except (TypeError, ValueError, NotImplementedError):
            return None


def stage(function: Callable[..., PyTree], *args: PyTree) -> Staged:
    """Trace `function` at the shapes of `args`, and lift out every floating-point constant."""
    # Each equation records the mesh of devices, but the program may later run under another mesh.
    mesh = jax.sharding.get_abstract_mesh()
    mesh = mesh if mesh.manual_axes else AbstractMesh((), ())
    with jax.sharding.use_abstract_mesh(mesh), highest_precision():
        # The fresh lambda defeats JAX's trace cache.
        traced, outputs = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*args)
    if jaxprs.uses_mutable_array(traced):
        raise MutableArrayError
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
    """Compare an unhashable object by identity, and keep it alive so that its id is not reused."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and self.value is other.value


# JAX caches the jaxprs of jitted functions, so the same large ones recur in every call.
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
            jaxprs.name(eqn),
            tuple(map(name, [*eqn.invars, *eqn.outvars])),
            tuple(
                (key, _describe_parameter(value)) for key, value in jaxprs.parameters(eqn).items()
            ),
        )
        for eqn in jaxpr.eqns
    )
    return inputs, eqns, tuple(map(name, jaxpr.outvars))


@functools.lru_cache(maxsize=128)
def _contents(jaxpr: core.Jaxpr) -> tuple[frozenset[str], list[np.ndarray]]:
    """The names of the primitives, and the NumPy arrays that inner programs close over."""
    names, arrays = set(map(jaxprs.name, jaxpr.eqns)), []
    for program in (inner for eqn in jaxpr.eqns for inner in jaxprs.inner_programs(eqn)):
        inner, constants = jaxprs.split(program)
        inner_names, inner_arrays = _contents(inner)
        names |= inner_names
        arrays += [np.asarray(x) for x in constants if not isinstance(x, jax.Array)] + inner_arrays
    return frozenset(names), arrays


def _describe_parameter(value: Any) -> Hashable:
    if jaxprs.is_program(value):
        # A different array with equal values gives another key, which only costs a compilation.
        jaxpr, constants = jaxprs.split(value)
        return _describe(jaxpr), tuple(map(_ByIdentity, constants))
    if isinstance(value, tuple | list):
        return tuple(map(_describe_parameter, value))
    try:
        hash(value)
    except TypeError:
        return _ByIdentity(value)
    return value

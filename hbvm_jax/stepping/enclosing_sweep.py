"""What a `sweep` must know of the solves in the user's function: both ends of that exchange.

A sweep batches members of like cost, and takes over raising and showing progress. It cannot ask the
solves directly, because it calls only the user's function; and if that is jitted, JAX may reuse an
earlier trace without running any Python. Only the traced program is sure to arrive. So, while
`tracing` is set, `solve` passes the numbers that set its steps through `declare`, an identity that
stays in the program, and the sweep reads them back with `find_solves`.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from ..support.memory import size_in_bytes
from ..support.staging import Program

#: True while a sweep traces its function. It is part of `jit`'s cache key.
tracing = jax.make_user_context(default_value=False)

Axes = frozenset[int]


class SolveCall(NamedTuple):
    state_bytes: int
    throw: bool
    progress: bool
    #: 0 with fixed steps, and None if it is traced.
    tol: float | None


@dataclasses.dataclass(frozen=True)
class Solves:
    """All the solves of one traced function."""

    calls: list[SolveCall]
    #: The axes on which a number of steps depends.
    pacing: Axes
    #: The size of the function's largest array.
    peak_bytes: int

    @property
    def state_bytes(self) -> int:
        """Of the largest state, or of the largest array if nothing is solved."""
        return max((call.state_bytes for call in self.calls), default=self.peak_bytes)


_declared = core.Primitive("hbvm_solve")
_declared.def_impl(lambda x, call: x)
_declared.def_abstract_eval(lambda x, call: x)
ad.deflinear2(_declared, lambda cotangent, _, call: [cotangent])
batching.defvectorized(_declared)
mlir.register_lowering(_declared, lambda context, x, call: [x])


def declare(call: SolveCall, pace: PyTree[Array]) -> PyTree[Array]:
    """`pace` itself: the numbers that decide how many steps `call` takes."""
    return jax.tree.map(lambda x: _declared.bind(x, call=call), pace)


@functools.lru_cache(maxsize=32)
def find_solves(program: Program, axes: int) -> Solves:
    """The last inputs of `program` are the sweep's `axes`."""
    constants: list[Axes] = [frozenset()] * (len(program.jaxpr.invars) - axes)
    found = list(_equations(program.jaxpr, constants + [frozenset([i]) for i in range(axes)]))
    declared = [(eqn.params["call"], used) for eqn, used in found if eqn.primitive is _declared]
    results = [var.aval for eqn, _ in found for var in eqn.outvars if hasattr(var.aval, "dtype")]
    return Solves(
        calls=[call for call, _ in declared],
        pacing=frozenset().union(*(used for _, used in declared)),
        peak_bytes=max(map(size_in_bytes, results), default=0),
    )


def _equations(jaxpr: Any, inputs: list[Axes]) -> Iterator[tuple[Any, Axes]]:
    """Every equation, nested ones too, with the axes that it may depend on."""
    sources = dict(zip(jaxpr.invars, inputs, strict=True))
    for eqn in jaxpr.eqns:
        operands = [
            frozenset() if isinstance(atom, core.Literal) else sources.get(atom, frozenset())
            for atom in eqn.invars
        ]
        every: Axes = frozenset().union(*operands)
        sources.update(dict.fromkeys(eqn.outvars, every))
        yield eqn, every
        for inner in core.jaxprs_in_params(eqn.params):
            is_call = eqn.primitive.name == "jit" and len(inner.invars) == len(operands)
            yield from _equations(inner, operands if is_call else [every] * len(inner.invars))

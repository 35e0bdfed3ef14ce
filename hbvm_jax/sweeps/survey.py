"""Read from a traced function what its solves have marked: see `stepping.hints`."""

import dataclasses
import functools
from typing import Any

from jax.extend import core

from ..stepping import hints
from ..support.memory import size_in_bytes
from ..support.staging import Program

Sources = frozenset[int]


@dataclasses.dataclass
class Survey:
    #: The arguments on which a number of steps depends.
    pacing: set[int] = dataclasses.field(default_factory=set)
    #: The size of the largest state, or of the largest array if nothing is solved.
    state_bytes: int = 0
    #: The size of the largest array.
    peak_bytes: int = 0
    wants_progress: bool = False
    wants_throw: bool = False


@functools.lru_cache(maxsize=32)
def survey(program: Program, arguments: int) -> Survey:
    """The last `arguments` inputs of `program` are the axes."""
    jaxpr, found = program.jaxpr, Survey()
    constants: list[Sources] = [frozenset()] * (len(jaxpr.invars) - arguments)
    _follow(jaxpr, constants + [frozenset([index]) for index in range(arguments)], found)
    found.state_bytes = found.state_bytes or found.peak_bytes
    return found


def _follow(jaxpr: Any, inputs: list[Sources], found: Survey) -> None:
    """Carry forward which arguments each variable may depend on."""
    sources = dict(zip(jaxpr.invars, inputs, strict=True))
    for eqn in jaxpr.eqns:
        operands = [
            frozenset() if isinstance(atom, core.Literal) else sources.get(atom, frozenset())
            for atom in eqn.invars
        ]
        every: Sources = frozenset().union(*operands)
        sources.update(dict.fromkeys(eqn.outvars, every))
        sizes = [size_in_bytes(var.aval) for var in eqn.outvars if hasattr(var.aval, "dtype")]
        found.peak_bytes = max([found.peak_bytes, *sizes])

        name = eqn.params.get("name")
        found.wants_progress |= name == hints.PROGRESS
        found.wants_throw |= name == hints.THROW
        if name == hints.PACE:
            found.pacing |= every
        elif name == hints.STATE:
            size = size_in_bytes([atom.aval for atom in eqn.invars])
            found.state_bytes = max(found.state_bytes, size)
        else:
            for inner in core.jaxprs_in_params(eqn.params):
                is_call = eqn.primitive.name == "jit" and len(inner.invars) == len(operands)
                _follow(inner, operands if is_call else [every] * len(inner.invars), found)

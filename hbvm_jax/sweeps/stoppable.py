"""Evaluate a traced program so that its loops can be ended from outside.

XLA cannot cancel a program, and one that is left running holds the threads that the next program
needs, and crashes or hangs the process when it exits. A CPU program shares memory with NumPy, so
its loops can watch a flag.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt8

from ..tracing import jaxprs

# A loop reads another copy of the flag at each turn, or a compiler would read it only once.
_FLAG_COPIES = 64
# XLA shares the memory of a NumPy array only if it is aligned to this many bytes.
_ALIGNMENT = 64
# Scans up to this length, such as those over a method's stages, run to their end.
_SHORT_SCAN = 32


def new_flag() -> UInt8[np.ndarray, " copies"]:
    spare = np.zeros(_FLAG_COPIES + _ALIGNMENT, np.uint8)
    return spare[-spare.ctypes.data % _ALIGNMENT :][:_FLAG_COPIES]


def _may_last(eqn: Any) -> bool:
    return any(
        e.primitive.name == "while"
        or (e.primitive.name == "scan" and e.params["length"] > _SHORT_SCAN)
        for e in jaxprs.nested([eqn])
    )


def call_stoppably(flag: Array, program: Any, *inputs: Any) -> list[Any]:
    """Evaluate a jaxpr. Once `flag` is set its loops end early, and the results mean nothing."""
    return jaxprs.interpret(program, inputs, functools.partial(_apply, flag))


def _apply(flag: Array, eqn: Any, inputs: list[Any]) -> Sequence[Any]:
    name, params = eqn.primitive.name, eqn.params
    if _may_last(eqn):
        if name == "while":
            return _while(flag, eqn, inputs)
        if name == "scan" and params["length"]:
            return _scan(flag, eqn, inputs)
        # A branch for another platform must stay marked as such.
        if name == "cond" and not params.get("branches_platforms"):
            branches = [functools.partial(call_stoppably, flag, b) for b in params["branches"]]
            return jax.lax.switch(inputs[0], branches, *inputs[1:])
        if name in jaxprs.CALLS:
            return call_stoppably(flag, next(jaxprs.inner_programs(eqn)), *inputs)
    return jaxprs.bind(eqn, inputs)


def _loop(flag: Array, goes_on: Callable[..., Any], body: Callable[..., Any], state: Any) -> Any:
    """A `while_loop` that also ends at `flag`. Both functions take the turn and the state."""
    return jax.lax.while_loop(
        lambda c: goes_on(*c) & (flag.at[c[0] % _FLAG_COPIES].get(mode="promise_in_bounds") == 0),
        lambda c: (c[0] + 1, body(*c)),
        (jnp.zeros((), int), state),
    )[1]


def _while(flag: Array, eqn: Any, inputs: list[Any]) -> list[Any]:
    params, (for_test, for_body, carry) = eqn.params, jaxprs.while_operands(eqn, inputs)
    test = functools.partial(call_stoppably, flag, params["cond_jaxpr"], *for_test)
    body = functools.partial(call_stoppably, flag, params["body_jaxpr"], *for_body)
    if shape := params["cond_jaxpr"].out_avals[0].shape:
        # A loop under vmap runs until its last member ends, and holds the others still.
        def held(_: Array, state: list[Any]) -> list[Any]:
            (active,), axes = test(*state), range(len(shape))
            return [
                jax.lax.select(jax.lax.broadcast_in_dim(active, jnp.shape(old), axes), new, old)
                for new, old in zip(body(*state), state, strict=True)
            ]

        return _loop(flag, lambda _, state: test(*state)[0].any(), held, carry)
    return _loop(flag, lambda _, state: test(*state)[0], lambda _, state: body(*state), carry)


def _scan(flag: Array, eqn: Any, inputs: list[Any]) -> list[Any]:
    body, length = eqn.params["jaxpr"], eqn.params["length"]
    constants, carry, scanned = jaxprs.scan_operands(eqn, inputs)
    carried = len(carry)

    def advance(turn: Array, state: list[Any]) -> list[Any]:
        at = length - 1 - turn if eqn.params["reverse"] else turn
        rows = [jax.lax.dynamic_index_in_dim(x, at, keepdims=False) for x in scanned]
        new = call_stoppably(flag, body, *constants, *state[:carried], *rows)
        pairs = zip(state[carried:], new[carried:], strict=True)
        return new[:carried] + [jax.lax.dynamic_update_index_in_dim(*p, at, 0) for p in pairs]

    stacks = [jnp.zeros(var.aval.shape, var.aval.dtype) for var in eqn.outvars[carried:]]
    return _loop(flag, lambda turn, _: turn < length, advance, carry + stacks)

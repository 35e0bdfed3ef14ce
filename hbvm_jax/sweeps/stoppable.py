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
from jax.extend import core
from jaxtyping import Array, UInt8

# A loop reads another copy of the flag at each turn, or a compiler would read it only once.
_FLAG_COPIES = 64
# XLA shares the memory of a NumPy array only if it is aligned to this many bytes.
_ALIGNMENT = 64
# Scans up to this length, such as those over a method's stages, run to their end.
_SHORT_SCAN = 32
# Primitives that only call their jaxpr, once nothing is left to differentiate.
_CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2"}


def new_flag() -> UInt8[np.ndarray, " copies"]:
    spare = np.zeros(_FLAG_COPIES + _ALIGNMENT, np.uint8)
    return spare[-spare.ctypes.data % _ALIGNMENT :][:_FLAG_COPIES]


def _may_last(eqn: Any) -> bool:
    name = eqn.primitive.name
    if name == "while" or (name == "scan" and eqn.params["length"] > _SHORT_SCAN):
        return True
    return any(_may_last(e) for inner in core.jaxprs_in_params(eqn.params) for e in inner.eqns)


def call_stoppably(flag: Array, program: Any, *inputs: Any) -> list[Any]:
    """Evaluate a jaxpr. Once `flag` is set its loops end early, and the results mean nothing."""
    jaxpr, constants = getattr(program, "jaxpr", program), getattr(program, "consts", [])
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else values[atom]

    for eqn in jaxpr.eqns:
        with eqn.ctx.manager:
            outputs = _apply(flag, eqn, [read(atom) for atom in eqn.invars])
        values.update(zip(eqn.outvars, outputs, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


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
        if name in _CALLS:
            return call_stoppably(flag, params.get("call_jaxpr", params.get("jaxpr")), *inputs)
    outputs = eqn.primitive.bind(*inputs, **eqn.primitive.get_bind_params(params))
    return outputs if eqn.primitive.multiple_results else [outputs]


def _loop(flag: Array, goes_on: Callable[..., Any], body: Callable[..., Any], state: Any) -> Any:
    """A `while_loop` that also ends at `flag`. Both functions take the turn and the state."""
    return jax.lax.while_loop(
        lambda c: goes_on(*c) & (flag.at[c[0] % _FLAG_COPIES].get(mode="promise_in_bounds") == 0),
        lambda c: (c[0] + 1, body(*c)),
        (jnp.zeros((), int), state),
    )[1]


def _while(flag: Array, eqn: Any, inputs: list[Any]) -> list[Any]:
    params = eqn.params
    i, j = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    test = functools.partial(call_stoppably, flag, params["cond_jaxpr"], *inputs[:i])
    body = functools.partial(call_stoppably, flag, params["body_jaxpr"], *inputs[i:j])
    if shape := params["cond_jaxpr"].out_avals[0].shape:
        # A loop under vmap runs until its last member ends, and holds the others still.
        def held(_: Array, state: list[Any]) -> list[Any]:
            (active,), axes = test(*state), range(len(shape))
            return [
                jax.lax.select(jax.lax.broadcast_in_dim(active, jnp.shape(old), axes), new, old)
                for new, old in zip(body(*state), state, strict=True)
            ]

        return _loop(flag, lambda _, state: test(*state)[0].any(), held, inputs[j:])
    return _loop(flag, lambda _, state: test(*state)[0], lambda _, state: body(*state), inputs[j:])


def _scan(flag: Array, eqn: Any, inputs: list[Any]) -> list[Any]:
    body, length = eqn.params["jaxpr"], eqn.params["length"]

    # Releases of JAX describe the operands differently, but in all the scanned ones gain an axis.
    def unscanned(outer: list[Any], inner: list[Any]) -> int:
        return sum(a.aval.ndim == b.ndim for a, b in zip(outer, inner, strict=True))

    carried, j = unscanned(eqn.outvars, body.out_avals), unscanned(eqn.invars, body.in_avals)
    i = j - carried

    def advance(turn: Array, state: list[Any]) -> list[Any]:
        at = length - 1 - turn if eqn.params["reverse"] else turn
        rows = [jax.lax.dynamic_index_in_dim(x, at, keepdims=False) for x in inputs[j:]]
        new = call_stoppably(flag, body, *inputs[:i], *state[:carried], *rows)
        pairs = zip(state[carried:], new[carried:], strict=True)
        return new[:carried] + [jax.lax.dynamic_update_index_in_dim(*p, at, 0) for p in pairs]

    stacks = [jnp.zeros(var.aval.shape, var.aval.dtype) for var in eqn.outvars[carried:]]
    return _loop(flag, lambda turn, _: turn < length, advance, inputs[i:j] + stacks)

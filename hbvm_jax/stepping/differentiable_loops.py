"""The loops of a differentiated run. Each of their iterations attempts one step.

`run_taped` takes any number of steps, in a fixed amount of memory. But reverse mode cannot
differentiate its derivative once more. `run_bounded` needs a bound n on the steps, and is made of
`scan`s, which every transformation can pass. If it is long, it stores √n states and computes the
steps between them again: see Griewank and Walther, Evaluating Derivatives (2008), chapter 12.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ..methods.step import Flag
from ..results.status import Code
from ..tracing.transforms import DECISION, KEPT, batch_max, select, size_in_bytes
from .integrator import Integrator
from .loop_state import LoopState
from .loops import Monitor, Run
from .outputs import Index, Outputs, Saved
from .reversal.loop import run_loop
from .reversal.passes import Loop, stored
from .variation_plan import Reserve, with_variation

# Reverse mode stores about eight times the size of a step state for each step. If the step states
# of a run take more than this in all, the run is cut into chunks that the backward pass recomputes.
_BYTES_WITHOUT_CHECKPOINTS = 2**23
# Up to this size of a step state, the bounded loop calls its monitor only between chunks.
_BYTES_OF_LARGE_STEP = 2**14
# An attempt has room for one in so many of all outputs, within these limits.
_SHARE_OF_ROWS, _FEWEST_ROWS, _MOST_ROWS, _BYTES_OF_ROWS = 4, 4, 64, 2**16

#: The state, and the index of the next target.
Carry = tuple[LoopState, Index]
Indices = Int[Array, "*steps rows"]

_keep = jax.checkpoint_policies.save_only_these_names


class _Constants(NamedTuple):
    integrator: Integrator
    monitor: Monitor | None
    reserve: Reserve | None


def run_taped(
    integrator: Integrator, run: Run, monitor: Monitor | None, reserve: Reserve | None
) -> Run:
    """The run is repeated with the variation in `reserve` if a derivative turns out to need it."""

    def step(constants: _Constants, carry: Carry) -> tuple[Carry, Saved, Indices]:
        return _taped_attempt(constants.integrator, carry)

    def goes_on(constants: _Constants, carry: Carry) -> Flag:
        return _is_active(constants.integrator, carry)

    def outcome(_: _Constants, carry: Carry) -> Any:
        events = carry[0].current.events
        return carry[0].code, carry[1], events and (events.passed, events.stopped)

    def position(constants: _Constants, carry: Carry) -> Any:
        state = carry[0].current
        return state.t, state.h, state.steps, outcome(constants, carry)

    def suits(constants: _Constants, change: Carry) -> Flag:
        if constants.reserve is None:
            return jnp.bool_(True)
        return ~constants.reserve.is_needed(change[0].main.y + change[0].current.y)

    def stricter(constants: _Constants, carry: Carry) -> tuple[_Constants, Carry]:
        if constants.reserve is None:
            return constants, carry
        integrator, state = with_variation(constants.integrator, carry[0], *constants.reserve[:2])
        return constants._replace(integrator=integrator), (state, carry[1])

    def notify(constants: _Constants, carry: Carry, is_repeated: bool) -> None:
        if monitor is not None and (monitor.in_backward_pass or not is_repeated):
            _call_if_due(*constants[:2], carry, 1)

    loop = Loop(step, goes_on, position, outcome, suits, stricter, notify)
    constants = _Constants(integrator, monitor, reserve)
    (state, upcoming), saved = run_loop(loop, constants, run[:2], run.saved)
    return Run(state, upcoming, saved)


def run_bounded(integrator: Integrator, run: Run, attempts: int, monitor: Monitor | None) -> Run:
    size, rows = size_in_bytes(run.state.current), _rows(integrator, run.state)
    is_large, is_long = size > _BYTES_OF_LARGE_STEP, attempts * size > _BYTES_WITHOUT_CHECKPOINTS
    length = math.isqrt(attempts - 1) + 1 if is_long else attempts
    Output = tuple[Saved, Indices]

    def if_active(take: Any, carry: Carry, *steps: int) -> tuple[Carry, Output]:
        def skip(carry: Carry) -> tuple[Carry, Output]:
            nothing = integrator.blank_rows(run.state, rows), jnp.full(rows, len(run.saved.valid))
            return carry, jax.tree.map(lambda x: jax.lax.broadcast(x, steps), nothing)

        return jax.lax.cond(batch_max(_is_active(integrator, carry)), take, skip, carry)

    def attempt(carry: Carry) -> tuple[Carry, Output]:
        if is_large and monitor is not None and monitor.in_backward_pass:
            _call_if_due(integrator, monitor, carry, 1)
        carry, saved, indices = _attempt(integrator, carry)
        return carry, (saved, indices)

    def chunk(carry: Carry) -> tuple[Carry, Output]:
        if not is_large and monitor is not None and monitor.in_backward_pass:
            _call_if_due(integrator, monitor, carry, length)
        return jax.lax.scan(lambda x, _: if_active(attempt, x), carry, length=length)

    def run_chunk(run: Run, _: None) -> tuple[Run, None]:
        if monitor is not None and not monitor.in_backward_pass:
            monitor(integrator, run.state)
        if is_long:
            recomputed = jax.checkpoint(chunk, prevent_cse=False, policy=_keep(DECISION))
            carry, (saved, indices) = if_active(recomputed, run[:2], length)
        else:
            carry, (saved, indices) = chunk(run[:2])
        # The scatter has a cheap derivative if its indices are distinct, even the unused ones.
        unused = len(run.saved.valid) + jnp.arange(indices.size).reshape(indices.shape)
        indices = jnp.where(indices < len(run.saved.valid), indices, unused)
        return Run(*carry, stored(run.saved, indices, saved)), None

    run, _ = jax.lax.scan(run_chunk, run, length=-(-attempts // length))
    code = jnp.where(_is_active(integrator, run[:2]), jnp.int32(Code.MAX_STEPS), run.state.code)
    return run._replace(state=run.state._replace(code=code))


def _attempt(integrator: Integrator, carry: Carry) -> tuple[Carry, Saved, Indices]:
    """Attempt a step. Return the rows that it has saved too, with their indices."""
    (before, first), targets = carry, integrator.targets
    active, rows = _is_active(integrator, carry), _rows(integrator, before)
    outputs = Outputs(integrator.blank_rows(before, rows), first, first)
    state, outputs = integrator.advance(before, outputs, active, bounded=True)
    state, index = select(active, state.with_main_kept(), before), outputs.upcoming
    # If the rows are used up, the next attempt arrives again, by a step of length zero.
    reached, blank = active & state.arrived & outputs.has_room, integrator.blank_rows(state)
    judged, row = jax.lax.cond(
        batch_max(reached),
        lambda: integrator.save(state, targets.at(index)),
        lambda: (state, blank),
    )
    at_end = (index + 1 >= targets.saves) & (targets.at(index) == targets.end)
    judged = select(at_end, judged._replace(arrived=jnp.bool_(False)), judged.back_to_main())
    outputs, offsets = outputs.with_row(row, reached), jnp.arange(rows)
    indices = jnp.where(first + offsets < outputs.upcoming, first, targets.saves + 1) + offsets
    return (select(reached, judged, state), outputs.upcoming), outputs.saved, indices


_taped_attempt = jax.checkpoint(jax.jit(_attempt), prevent_cse=False, policy=_keep(DECISION, KEPT))


def _is_active(integrator: Integrator, carry: Carry) -> Flag:
    return (carry[0].code == Code.OK) & (carry[1] <= integrator.targets.saves)


def _rows(integrator: Integrator, state: LoopState) -> int:
    if not integrator.interpolates:
        return 1
    wanted = len(integrator.targets.times) // _SHARE_OF_ROWS + _FEWEST_ROWS
    affordable = max(_BYTES_OF_ROWS // size_in_bytes(state.current.y), _FEWEST_ROWS)
    return min(wanted, affordable, _MOST_ROWS)


def _call_if_due(integrator: Integrator, monitor: Any, carry: Carry, stride: int) -> None:
    """The loop comes here once in `stride` steps."""
    state = carry[0]
    is_due = batch_max(_is_active(integrator, carry) & (state.attempts % monitor.steps < stride))
    jax.lax.cond(is_due, lambda: monitor(integrator, state), lambda: None)

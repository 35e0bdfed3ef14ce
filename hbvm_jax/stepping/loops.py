"""The loops that take an `Integrator` through all its output times.

`run_open` takes as many steps as it needs, and can pause. Reverse mode cannot pass through such a
loop, so `differentiable_loops` has two others, which take the same steps.
"""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int

from ..methods.step import Flag
from ..tracing.transforms import batch_max, select, unless_alone
from .integrator import Integrator
from .loop_state import LoopState
from .outputs import Index, Outputs, Saved


class Monitor(eqx.Module):
    """Something that a loop calls now and then for its side effect, such as showing progress."""

    #: The number of attempted steps between two calls.
    steps: eqx.AbstractVar[Int[ArrayLike, ""]]
    #: Whether the monitor is called again when the backward pass recomputes a step.
    in_backward_pass: eqx.AbstractClassVar[bool]

    @abc.abstractmethod
    def __call__(self, integrator: Integrator, state: LoopState) -> None: ...


class Run(NamedTuple):
    """The part of a run that has been computed so far."""

    state: LoopState
    #: The index of the next target, which is an output time or the end time.
    upcoming: Int[Array, ""]
    saved: Saved

    @classmethod
    def starting(cls, integrator: Integrator, state: LoopState) -> "Run":
        rows = len(integrator.targets.times) - 1
        return cls(state, jnp.zeros((), int), integrator.blank_rows(state, rows))


def run_open(integrator: Integrator, run: Run, pause_at: Int[Array, ""] | None = None) -> Run:
    """Go on to the end, or until `pause_at` steps have been attempted or `run.saved` is full."""
    targets = integrator.targets
    Carry = tuple[LoopState, Index, Saved]

    def outputs_of(carry: Carry) -> Outputs:
        return Outputs(carry[2], targets.first, carry[1])

    def has_target(carry: Carry) -> Flag:
        upcoming = carry[1]
        is_left = (outputs_of(carry).has_room & (upcoming < targets.saves)) | (
            upcoming == targets.saves
        )
        return is_left if pause_at is None else is_left & ~batch_max(carry[0].attempts >= pause_at)

    def pending(carry: Carry) -> Flag:
        return integrator.pending(carry[0], targets.at(carry[1]))

    def take_steps(phase: Int[Array, ""], carry: Carry) -> Carry:
        def goes_on(carry: Carry) -> Flag:
            is_main = carry[0].on_main & integrator.has_room(carry[0], targets.at(carry[1]))
            return has_target(carry) & pending(carry) & (is_main | (phase == 1))

        def advance(carry: Carry) -> Carry:
            # The mask that `vmap` would make for itself would copy all saved states in each step.
            active = unless_alone(goes_on(carry))
            state, outputs = integrator.advance(carry[0], outputs_of(carry), active)
            return select(active, state, carry[0]), outputs.upcoming, outputs.saved

        state, upcoming, saved = jax.lax.while_loop(lambda x: batch_max(goes_on(x)), advance, carry)
        return state.with_main_kept(), upcoming, saved

    def reach_next_target(carry: Carry) -> Carry:
        # Phase 0 takes the main steps, and phase 1 the steps to the output time. One compiled loop
        # serves both, and the last main state is copied between the phases and not in each step.
        state, upcoming, saved = carry = jax.lax.fori_loop(0, 2, take_steps, carry)
        reached = jnp.bool_(True)
        if pause_at is not None:
            # A whole batch moves on to the next target together, which keeps `vmap` cheap.
            has_row = outputs_of(carry).has_room | (upcoming >= targets.saves)
            reached = ~batch_max(pending(carry)) & has_row
        target = targets.at(upcoming)
        judged, row = integrator.save(state, target)
        state = select(reached, judged, state)
        state = select(reached & (targets.at(upcoming + 1) != target), state.back_to_main(), state)
        outputs = outputs_of(carry).with_row(row, reached)
        return state, outputs.upcoming, outputs.saved

    start = run.state, run.upcoming, run.saved
    return Run(*jax.lax.while_loop(lambda x: batch_max(has_target(x)), reach_next_target, start))


def run_monitored(integrator: Integrator, run: Run, monitor: Monitor | None) -> Run:
    """Go on to the end in slices, and call `monitor` before each.

    A callback inside the loop over steps would keep XLA from compiling a small loop to one kernel.
    """
    if monitor is None:
        return run_open(integrator, run)

    def run_slice(run: Run) -> Run:
        monitor(integrator, run.state)
        return run_open(integrator, run, run.state.attempts + monitor.steps)

    def is_unfinished(run: Run) -> Flag:
        return batch_max(run.upcoming <= integrator.targets.saves)

    return jax.lax.while_loop(is_unfinished, run_slice, run)

"""The protocol of step size control, and fixed steps."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..methods.method import Method
from ..methods.step import Count, Flag, Interval, Memory, Step
from ..results.status import Code
from ..systems.system import Modes, Scalar, System
from ..tracing.transforms import epsilon, select
from .step_state import StepState


class Proposal(NamedTuple):
    end: Scalar
    length: Scalar
    #: Whether the length is the one that the method was prepared for.
    regular: Flag | bool


class Attempt(NamedTuple):
    #: The state at the end of the step, or at its start if it was rejected.
    state: StepState
    accepted: Flag
    #: This is OK unless the run cannot go on.
    code: Count
    step: Step


class Controller(eqx.Module):
    @abc.abstractmethod
    def first_history(self) -> dict[str, Array]:
        """`StepState.history` at the start of a run."""

    @abc.abstractmethod
    def propose(self, state: StepState) -> Proposal:
        """The next main step. It must depend on no output time, nor on the end of the run."""

    @abc.abstractmethod
    def slack(self, target: Scalar) -> Scalar:
        """The distance from `target` within which a step counts as having reached it."""

    @abc.abstractmethod
    def attempt(
        self,
        system: System,
        method: Method,
        state: StepState,
        interval: Interval,
        end: Scalar,
        cut: Flag,
    ) -> Attempt:
        """Try the proposed step, or one that is `cut` short to reach the time `end`."""

    def subdivided(self, state: StepState, interval: Interval) -> Interval:
        """`interval`, which starts at `state`, with its number of substeps if it has any."""
        return interval

    def step(
        self,
        system: System,
        method: Method,
        interval: Interval,
        y: Modes,
        compensation: Modes,
        memory: Memory,
    ) -> Step:
        """Take the step that `attempt` takes, without the error test."""
        return method.step(system, interval, y, compensation, memory)

    def halved(self, state: StepState, interval: Interval, wanted: Flag) -> tuple[StepState, Flag]:
        """Try half of the rejected `interval` next, if that is `wanted`. Say if it is refused."""
        return state, wanted

    def after_move(self, state: StepState) -> StepState:
        """Update the history after the time has moved by a few roundings without a step."""
        return state

    def unchecked_length(self, state: StepState) -> Scalar:
        """The length of the steps so far if they had no error test, and otherwise zero."""
        return jnp.zeros_like(state.h)


class FixedSteps(Controller):
    """Steps end at t₀ + n·h. A jump divides one step in two, and moves no other."""

    h: Scalar
    t0: Scalar

    def first_history(self) -> dict[str, Array]:
        return {"extra_nodes": jnp.zeros((), int), "was_cut": jnp.bool_(False)}

    def propose(self, state: StepState) -> Proposal:
        index, was_cut = state.steps - state.history["extra_nodes"], state.history["was_cut"]
        end = self.t0 + (index + 1).astype(state.h.dtype) * state.h
        return Proposal(end, jnp.where(was_cut, end - state.t, state.h), ~was_cut)

    def slack(self, target: Scalar) -> Scalar:
        rounding = 4 * epsilon() * jnp.maximum(jnp.abs(self.t0), jnp.abs(target))
        return jnp.minimum(rounding, self.h / 1000)

    def attempt(
        self,
        system: System,
        method: Method,
        state: StepState,
        interval: Interval,
        end: Scalar,
        cut: Flag,
    ) -> Attempt:
        step = method.step(system, interval, state.y, state.compensation, state.memory)
        new = state.after(step, interval.length, end)
        if interval.limits is not None:
            is_extra = jnp.abs(self.propose(state).end - end) > self.slack(end)
            is_extra &= interval.length != 0
            extra = state.history["extra_nodes"] + is_extra.astype(int)
            new = new._replace(history={"extra_nodes": extra, "was_cut": cut})
        else:
            new = new._replace(history=state.history | {"was_cut": jnp.bool_(False)})
        accepted = step.code == Code.OK
        return Attempt(select(accepted, new, state), accepted, step.code, step)

    def after_move(self, state: StepState) -> StepState:
        passed = (self.propose(state).end - state.t) * jnp.sign(state.h) <= self.slack(state.t)
        extra = state.history["extra_nodes"] - passed.astype(int)
        return state._replace(history={"extra_nodes": extra, "was_cut": jnp.bool_(True)})

    def unchecked_length(self, state: StepState) -> Scalar:
        return jnp.where(state.steps > 0, state.h, 0.0)

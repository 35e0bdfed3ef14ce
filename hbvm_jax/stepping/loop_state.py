"""What the loop carries from one attempted step to the next.

During output steps, the state after the last main step must be kept beside the current one. Most
of a state's bytes are its compensation and the method's predictor, and these gain nothing from a
step that is thrown away. So they are kept once: they lie in the current state, and belong to the
main one.
"""

from collections.abc import Collection
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from ..methods.step import Count, Flag, Memory
from ..results.status import Code
from ..systems.system import Modes
from ..tracing.transforms import select
from .events.log import Log
from .step_state import StepState


class LoopState(NamedTuple):
    #: Where the main steps go on after the output steps, without the arrays that it shares.
    main: StepState
    current: StepState
    #: Whether `current` is the end of a main step.
    on_main: Flag
    #: Whether an output step has ended on the target.
    arrived: Flag
    #: Whether interpolation has failed in the next main step, which then needs output steps.
    lands: Flag
    code: Count
    attempts: Int[Array, ""]
    rejected: Int[Array, ""]
    iterations: Int[Array, ""]
    log: Log | None

    @classmethod
    def at(
        cls, state: StepState, predictor: frozenset[str], code: Count, log: Log | None
    ) -> "LoopState":
        main, zero = _unshared(state, state.memory.keys() - predictor), jnp.zeros((), int)
        yes, no = jnp.bool_(True), jnp.bool_(False)
        return cls(main, state, yes, no, no, code, zero, zero, zero, log)

    @property
    def whole_main(self) -> StepState:
        memory = self.current.memory | self.main.memory
        return self.main._replace(compensation=self.current.compensation, memory=memory)

    @property
    def whole_current(self) -> StepState:
        """`current`, without a compensation that belongs to `main`. Any predictor will do."""
        compensation = jnp.where(self.on_main, self.current.compensation, 0.0)
        return self.current._replace(compensation=compensation)

    def starting_at(self, state: StepState) -> "LoopState":
        return self._replace(main=_unshared(state, self.main.memory), current=state)

    def moved_to(self, state: StepState, on_main: Flag) -> "LoopState":
        def shared(state: StepState) -> tuple[Modes, Memory]:
            predictor = {k: x for k, x in state.memory.items() if k not in self.main.memory}
            return state.compensation, predictor

        compensation, predictor = select(on_main, shared(state), shared(self.current))
        current = state._replace(compensation=compensation, memory=state.memory | predictor)
        return self._replace(current=current, on_main=on_main)

    def with_main_kept(self) -> "LoopState":
        """Call this between a main step and an output step."""
        current = _unshared(self.current, self.main.memory)
        return self._replace(main=select(self.on_main, current, self.main))

    def back_to_main(self) -> "LoopState":
        """Discard the output steps. A failed run stays where it failed."""
        yes, no = jnp.bool_(True), jnp.bool_(False)
        back = self._replace(current=self.whole_main, on_main=yes, arrived=no)
        return select(self.code == Code.OK, back, self)


def _unshared(state: StepState, own: Collection[str]) -> StepState:
    empty = jnp.zeros(0, state.y.dtype)
    return state._replace(compensation=empty, memory={name: state.memory[name] for name in own})

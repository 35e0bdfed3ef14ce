"""The state of a run between two steps, with all that the next step needs."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..methods.rounding import add_compensated
from ..methods.step import Count, Flag, Memory, Step
from ..systems.system import Modes, Scalar

#: The running sums for the errors in "time" and in "space", which `global_error` explains.
ErrorSums = dict[str, Float[Array, " sums"]]


class EventState(NamedTuple):
    #: The sign of each function, or 0 while it has not left zero.
    sides: Float[Array, " functions"]
    #: The number of events in the log. A run without `Impacts` leaves its terminal event out.
    passed: Count
    #: The time and the index of the event at which a step must end. The index is −1 for none.
    stop: Scalar
    terminal: Count
    stopped: Flag


class Impacts(NamedTuple):
    """What a run needs in order to go on from an event that has ended a step."""

    #: How often each function has ended a step, and the time at which it was last zero.
    counts: Int[Array, " functions"]
    times: Float[Array, " functions"]
    #: The events at the present time that have yet to be handled.
    due: Bool[Array, " functions"]
    #: The time of the last impact, and how many in a row have taken no time.
    since: Scalar
    repeats: Count
    #: Why the run cannot go on from the last impact. The outputs before that are still saved.
    code: Count


class Approach(NamedTuple):
    """How a run is closing in on a surface on which the force jumps."""

    #: Whether the next step must end by the time `limit`.
    is_limited: Flag
    limit: Scalar
    #: The index of the surface, or −1 if one is only suspected because of `failures` to converge.
    surface: Count
    failures: Count


class StepState(NamedTuple):
    t: Scalar
    y: Modes
    #: What rounding has dropped from `y`. It is fed back into the next step.
    compensation: Modes
    #: The Hamiltonian at the start, plus the work done since.
    expected_energy: Scalar
    energy_compensation: Scalar
    memory: Memory
    #: The signed length proposed for the next step.
    h: Scalar
    steps: Int[Array, ""]
    #: What the controller keeps from earlier steps.
    history: dict[str, Array]
    errors: ErrorSums
    #: A solution of the variational equation, while adaptive steps are being differentiated.
    tangent: Modes | None = None
    events: EventState | None = None
    approach: Approach | None = None
    impacts: Impacts | None = None

    @property
    def stopped(self) -> Flag:
        """Whether a terminal event has ended the run here."""
        return jnp.bool_(False) if self.events is None else self.events.stopped

    def after(self, step: Step, length: Scalar, end: Scalar) -> "StepState":
        y, compensation = step.added_to(self.y, self.compensation)
        steps = self.steps + (length != 0).astype(int)
        moved = self._replace(t=end, y=y, compensation=compensation, steps=steps)
        return moved._replace(memory=step.memory).with_work(step.work)

    def with_work(self, work: Scalar) -> "StepState":
        energy, dropped = add_compensated(self.expected_energy, self.energy_compensation, work)
        return self._replace(expected_energy=energy, energy_compensation=dropped)

    def energy_error(self, hamiltonian: Scalar) -> Scalar:
        return (hamiltonian - self.expected_energy) - self.energy_compensation

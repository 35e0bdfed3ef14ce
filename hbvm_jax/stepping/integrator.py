"""One attempted step towards an output time, and what is saved there. `loops` repeats them.

The main steps of a run never depend on the output times. The states at the times within an adaptive
step come from the method's interpolant. If it has none, or that is not accurate enough, each time
is reached by a shorter step from the start of the main one, which is called an output step. Its
result is saved, and the run goes on from the main steps. The end time is always reached so.

In a run with impacts, a main step is attempted before its output steps. Those then pass no impact,
where they would round differently from the main steps, and chaos would magnify the difference.
"""

import functools
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from ..methods.interpolant import Interpolant, Output
from ..methods.method import Method
from ..methods.step import Count, Flag, Interval, Step, code_unless, within
from ..results.status import Code
from ..systems import invariants
from ..systems.system import Scalar, System
from ..tracing.staging import Staged
from ..tracing.transforms import batch_max, select, without_derivative
from .adaptive import AdaptiveSteps
from .controller import Attempt, Controller, Proposal
from .events import walls
from .events.after_step import Cuts, after_step
from .events.event import StagedEvents
from .events.watch import Stepper
from .global_error import with_step
from .jumps import Jumps
from .loop_state import LoopState
from .outputs import Index, Outputs, Saved, Targets, interpolate
from .step_state import StepState


class Integrator(eqx.Module):
    system: System
    method: Method
    controller: Controller
    jumps: Jumps | None
    #: The functions of (t, state) that vanish where the force jumps.
    surfaces: Staged | None
    events: StagedEvents | None
    observe: Staged | None
    #: The user's time at which that of the loop is zero, or None if the equation reads the time.
    origin: Scalar | None
    t0: Scalar
    targets: Targets
    #: The value of `StepState.steps` at which the run gives up.
    last_step: Int[Array, ""] | None
    #: A direction as rough as any in which the initial fields can be differentiated, if known.
    initial_change: Float[Array, "*grid"] | None
    #: Whether the last state is saved wherever the run ends, which a terminal event may decide.
    saves_end: bool = eqx.field(static=True)
    #: Whether outputs come from the method's interpolant.
    interpolates: bool = eqx.field(static=True)

    @property
    def stepper(self) -> Stepper:
        return Stepper(self.system, self.method, self.controller)

    @property
    def has_impacts(self) -> bool:
        return self.events is not None and self.events.has_impacts

    def users_time(self, t: Float[Array, "*times"]) -> Float[Array, "*times"]:
        return t if self.origin is None else self.origin + t

    def pending(self, loop: LoopState, target: Scalar) -> Flag:
        """Whether another step is needed to reach `target`."""
        going = (loop.code == Code.OK) & ~loop.arrived & ~loop.current.stopped
        return going & (
            self._is_apart(loop.current, target) | self._has_last_impacts(loop.current, target)
        )

    def has_room(self, loop: LoopState, target: Scalar) -> Flag:
        """Whether the next step on the way to `target` need not be cut short for it."""
        state = loop.current
        return self._fits(state, self._next_step(state)[0].end, self._aim(loop, target))

    def advance(
        self, loop: LoopState, outputs: Outputs, active: Flag, *, bounded: bool = False
    ) -> tuple[LoopState, Outputs]:
        """Attempt one step towards the next target. The state is meaningless unless `active`.

        A target at the current time takes an output step too. Its length is zero, but it carries
        the derivative with respect to that time. Reverse mode needs inner loops to be `bounded`.
        """
        start, target = loop.whole_current, self.targets.at(outputs.upcoming)
        aim = self._aim(loop, target)
        active &= ~start.stopped
        (end, length, regular), cuts, limits = self._next_step(start)
        # A main step that does not fit before the aim gives way to an output step.
        apart, fits = self._is_apart(start, aim), active & self._fits(start, end, aim)
        fits |= active & self._has_last_impacts(start, aim)
        # Finished members of a batch take steps of length zero, which delay no other member.
        gap = jnp.where(active, aim - start.t, 0.0)
        gap = jnp.where(apart, gap, gap - jax.lax.stop_gradient(gap))
        end, length = select(fits, (end, length), (start.t + gap, gap))
        cut = cuts.jump | cuts.surface | cuts.stop | ~fits
        cuts = Cuts(*(flag & fits for flag in cuts))
        interval = Interval(start.t, length, limits, regular & ~cut, start.steps)
        interval = self.controller.subdivided(start, interval)

        state, accepted, code, step = self.controller.attempt(
            self.system, self.method, start, interval, end, cut
        )
        taken = accepted & apart & active
        state = state._replace(
            errors=with_step(self.system, self.method, start, interval, step, taken)
        )
        if self.jumps is not None:
            state = self._cross(state, interval, cuts.jump & accepted)
        attempt, log = Attempt(state, accepted, code, step), loop.log
        if self.surfaces is not None or self.events is not None:
            attempt, log = after_step(
                self.jumps,
                self.surfaces,
                self.events,
                self.stepper,
                start,
                interval,
                attempt,
                log,
                end=end,
                cuts=cuts,
                since=self.t0,
                active=active,
                recording=(loop.on_main & fits) | (aim == self.targets.end),
            )
        state, accepted, code, step = attempt
        if (violation := self._violation(state)) is not None:
            refused = accepted & (violation != Code.OK)
            state, code = select(refused, (start, violation), (state, code))
        if self.last_step is not None:
            spent = apart & ~start.stopped & (start.steps + loop.rejected >= self.last_step)
            state, code = select(spent, (start, jnp.int32(Code.MAX_STEPS)), (state, code))
        on_main, arrived, lands = loop.on_main & fits, accepted & ~fits, loop.lands
        if self.has_impacts:
            on_main |= loop.on_main & (aim == self.targets.end)
        if self.interpolates or self.has_impacts:
            passes, first = taken & accepted & (code == Code.OK) & ~lands, outputs.upcoming
            if self.interpolates:
                outputs, failed, is_done = self._interpolate(
                    start, interval, step, outputs, passes, bounded
                )
            else:
                failed = passes & self._is_before(target, end, start.h)
                is_done = ~failed
            # A step with outputs left over is taken again, after output steps or with new room.
            lands = failed | (lands & ~(accepted & on_main))
            state, on_main = select(is_done, (state, on_main), (start, loop.on_main))
            is_at_target = (aim == target) & (outputs.upcoming == first)
            arrived &= is_done & (is_at_target | (outputs.upcoming == self.targets.saves))
        if state.impacts is not None:
            code = jnp.where(code == Code.OK, state.impacts.code, code)
        loop = loop.moved_to(state, on_main)._replace(
            arrived=arrived | state.stopped,
            lands=lands,
            code=code,
            attempts=loop.attempts + 1,
            rejected=loop.rejected + (~accepted & (code == Code.OK)).astype(int),
            iterations=loop.iterations + step.iterations.astype(int),
            log=log,
        )
        return loop, outputs

    def save(self, loop: LoopState, target: Scalar) -> tuple[LoopState, Saved]:
        state, t = loop.current, time_for_energy(self.jumps, loop.current.t)
        values = self.system.state_at(
            walls.inside(self.system, self.users_time(state.t), state.y), state.t
        )
        (energy, error), h = self._energies(state), self.controller.unchecked_length(state)
        evidence = self.system, t, state.y, state.memory, h, error
        unstable = self.method.is_unstable(*jax.lax.stop_gradient(evidence))
        verdict = jnp.where(
            unstable, jnp.int32(Code.UNSTABLE), code_unless(jnp.isfinite(error), Code.NOT_FINITE)
        )
        code = jnp.where(loop.code == Code.OK, verdict, loop.code)
        valid = code == Code.OK
        if self.events is not None:
            valid &= self.saves_end | ~(state.stopped & self._is_apart(state, target))
            target = jnp.where(state.stopped, state.t, target)
        return loop._replace(code=code), Saved(self.row(target, values), energy, error, valid)

    def row(self, t: Scalar, state: PyTree) -> PyTree:
        """What is saved of the user's `state`."""
        return state if self.observe is None else self.observe(t, state)

    def limits_at(self, t: Scalar) -> tuple[Scalar, Scalar] | None:
        return None if self.jumps is None else self.jumps.piece(t).limits

    def blank_rows(self, loop: LoopState, rows: int | None = None) -> Saved:
        _, saved = jax.eval_shape(Integrator.save, self, loop, self.targets.end)
        leading = () if rows is None else (rows,)
        return jax.tree.map(lambda leaf: jnp.zeros((*leading, *leaf.shape), leaf.dtype), saved)

    def _aim(self, loop: LoopState, target: Scalar) -> Scalar:
        """The time that no step may pass: the end of the run, if a main step may pass `target`."""
        if not (self.interpolates or self.has_impacts):
            return target
        state, end = loop.current, self.targets.end
        is_between = self._is_apart(state, target) & self._is_before(target, end, state.h)
        return jnp.where(is_between & ~loop.lands, end, target)

    def _interpolate(
        self,
        start: StepState,
        interval: Interval,
        step: Step,
        outputs: Outputs,
        active: Flag,
        bounded: bool,
    ) -> tuple[Outputs, Flag, Flag]:
        """Save the outputs within `step`. Say whether one has failed, and whether all are saved."""
        system, end = self.system, interval.start + interval.length

        def is_inside(index: Index) -> Flag:
            t = self.targets.at(index)
            # A padded batch repeats its last time, and a derivative would need a step for each.
            is_at_end = ~self._is_before(end, t, start.h) & (index + 1 < self.targets.saves)
            return active & (self._is_before(t, end, start.h) | (bounded & is_at_end))

        def interpolant() -> Interpolant:
            controller = cast(AdaptiveSteps, self.controller)
            allowance = controller.allowance(system, interval, start.y, start.y + step.increment)
            return self.method.interpolant(system, interval, start.y, start.memory, step, allowance)

        def row(t: Scalar, output: Output) -> Saved:
            energy, error = self._energies(start.with_work(output.work)._replace(t=t, y=output.y))
            valid = output.is_accurate & jnp.isfinite(error)
            if walls.walls_of(system) is not None:
                valid &= jnp.all(walls.gaps(system, self.users_time(t), output.y) >= 0)
            return Saved(self.row(t, system.state_at(output.y, t)), energy, error, valid)

        outputs, failed = interpolate(
            interpolant, row, self.targets, is_inside, interval, outputs, bounded=bounded
        )
        return outputs, failed, ~is_inside(outputs.upcoming)

    def _energies(self, state: StepState) -> tuple[Scalar, Scalar]:
        """The energy to report, and its error."""
        energy, hamiltonian = self.system.energies(state.y, time_for_energy(self.jumps, state.t))
        if self.jumps is not None:
            # At a jump, the error is measured beyond it, but H is reported at the jump itself.
            energy, _ = self.system.energies(state.y, state.t)
        return energy, state.energy_error(hamiltonian)

    def _next_step(self, state: StepState) -> tuple[Proposal, Cuts, tuple[Scalar, Scalar] | None]:
        """The next main step, what has cut it short, and the times between which H is smooth."""
        proposal, never = self.controller.propose(state), jnp.bool_(False)
        if self.jumps is None:
            return proposal, Cuts(never, never, never), None

        def until(proposal: Proposal, time: Scalar, applies: Flag | bool) -> tuple[Proposal, Flag]:
            slack = self.controller.slack(proposal.end)
            cut = applies & ((time - proposal.end) * jnp.sign(state.h) <= slack)
            end, length = select(cut, (time, time - state.t), (proposal.end, proposal.length))
            return Proposal(end, length, proposal.regular), cut

        (jump, limits), at_surface, at_stop = self.jumps.piece(state.t), never, never
        proposal, at_jump = until(proposal, jump, True)
        if state.approach is not None:
            proposal, at_surface = until(proposal, state.approach.limit, state.approach.is_limited)
        if state.events is not None:
            proposal, at_stop = until(proposal, state.events.stop, state.events.terminal >= 0)
        cuts = Cuts(at_jump & ~at_surface & (proposal.end == jump), at_surface & ~at_stop, at_stop)
        return proposal, cuts, limits

    def _violation(self, state: StepState) -> Count | None:
        system, y, t = without_derivative((self.system, state.y, state.t))
        t = time_for_energy(self.jumps, t)
        codes = system.violation(y, t), invariants.violation(system, y, t)
        known = [code for code in codes if code is not None]
        return functools.reduce(jnp.maximum, known) if known else None

    def _cross(self, state: StepState, interval: Interval, crossing: Flag) -> StepState:
        """Pass the jump at the end of `interval`. The change in H there counts as work."""

        def crossed() -> StepState:
            before, after = within(interval.limits, state.t), time_for_energy(self.jumps, state.t)
            work = (
                self.system.energies(state.y, after)[1] - self.system.energies(state.y, before)[1]
            )
            memory = self.method.restart(self.system, after, state.y, state.memory)
            return select(crossing, state._replace(memory=memory).with_work(work), state)

        return jax.lax.cond(batch_max(crossing), crossed, lambda: state)

    def _has_last_impacts(self, state: StepState, target: Scalar) -> Flag | bool:
        """Whether events are waiting at the end of the run, which must not be left unhandled."""
        if state.impacts is None:
            return False
        return jnp.any(state.impacts.due) & (target == self.targets.end)

    def _fits(self, state: StepState, end: Scalar, target: Scalar) -> Flag:
        overshoot = (end - target) * jnp.sign(state.h)
        return self._is_apart(state, target) & (overshoot <= self.controller.slack(target))

    def _is_apart(self, state: StepState, target: Scalar) -> Flag:
        return self._is_before(state.t, target, state.h)

    def _is_before(self, t: Scalar, later: Scalar, h: Scalar) -> Flag:
        return (later - t) * jnp.sign(h) > self.controller.slack(later)


def time_for_energy(jumps: Jumps | None, t: Scalar) -> Scalar:
    """`t`, or a time just beyond it if H jumps there."""
    return t if jumps is None else within(jumps.piece(t).limits, t)

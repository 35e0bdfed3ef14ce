"""Apply the surfaces in `jumps` and the events to an attempted step, in the right order."""

from typing import NamedTuple, cast

from ...methods.step import Flag, Interval
from ...systems.system import Scalar
from ...tracing.staging import Staged
from ...tracing.transforms import select
from ..controller import Attempt
from ..jumps import Jumps
from ..step_state import StepState
from . import crossing, impacts, watch
from .event import StagedEvents
from .log import Log


class Cuts(NamedTuple):
    """Whether a step was cut short to end at a time in `jumps`, a surface or an event."""

    jump: Flag
    surface: Flag
    stop: Flag


def after_step(
    jumps: Jumps | None,
    surfaces: Staged | None,
    events: StagedEvents | None,
    stepper: watch.Stepper,
    start: StepState,
    interval: Interval,
    attempt: Attempt,
    log: Log | None,
    *,
    end: Scalar,
    cuts: Cuts,
    since: Scalar,
    active: Flag,
    recording: Flag,
) -> tuple[Attempt, Log | None]:
    """Reject a step that crosses a surface, look for events, then pass the surface or the event.

    A step across a surface has used the wrong force, so it must be rejected before its events are
    recorded.
    """
    step = stepper, start, interval
    if surfaces is not None:
        attempt, found = crossing.refuse_crossing(surfaces, *step, end, attempt, active)
    if events is not None and log is not None:
        attempt, log = watch.look_for_events(
            events, *step, attempt, log, since=since, active=active, recording=recording
        )
    if surfaces is not None:
        attempt = crossing.close_in(surfaces, *step, attempt, found, cuts.surface)
    if events is not None and log is not None and events.ends_step.any():
        reached, arrived = attempt.state, cuts.stop & attempt.accepted
        if events.has_impacts:
            limits = cast(Jumps, jumps).piece(reached.t).limits
            reached, log = impacts.go_on(events, stepper, start.y, reached, log, limits, arrived)
        else:
            reached = watch.stop(events, stepper, reached, interval.limits, arrived)
        attempt = attempt._replace(state=select(start.stopped, start, reached))
    return attempt, log

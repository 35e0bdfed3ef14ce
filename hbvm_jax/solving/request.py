"""The arguments of `solve`, checked on the host and made into one pytree."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ..methods.method import Method
from ..parallel import Decomposition
from ..results import GroundState, PeriodicOrbit, Solution
from ..results.accuracy import user_stacklevel
from ..results.labels import Labels
from ..results.status import Code
from ..runtime import memory
from ..stepping.events.event import StagedEvents, stage_events, stage_surfaces
from ..stepping.events.walls import walls_of
from ..systems.fields.curvatures import with_larger_linear_part
from ..systems.fields.field import FieldSystem
from ..systems.fields.initial_change import initial_change
from ..systems.invariants import with_invariants
from ..systems.system import Scalar, System
from ..tracing import arguments
from ..tracing.staging import Staged
from ..tracing.transforms import concrete, epsilon, is_traced, real_dtype, size_in_bytes
from .checkpoint import Checkpoint
from .continuation import continuation
from .defaults import FIXED_STEP_METHOD, choose_method, default_tol, fitted_to
from .devices import check_modes
from .times import checked_times, rounding_of

# This many attempts let a step pass one surface. A run that passes more per step needs max_steps.
_ATTEMPTS_AT_SURFACE = 10
# An interpolant may double the working memory, which a very large grid cannot spare.
_MOST_BYTES_TO_INTERPOLATE = 2**25


class Begun(NamedTuple):
    """What a run store says of the run that has begun in it."""

    method: str | None = None
    is_format_1: bool = False


class Request(eqx.Module):
    system: System
    method: Method
    state: PyTree[Array]
    #: How a traced `state` changes with what it is computed from, if that is known.
    initial_change: Float[Array, "*grid"] | None
    span: Float[Array, "2"]
    ts: Float[Array, " saves"]
    #: What the working precision has dropped from the start, the output times and the end.
    rounding: Float[Array, " saves+2"] | None
    #: Either h or tol, as `labels.control` says.
    setting: Scalar
    atol: Scalar | None
    h_max: Scalar
    jumps: Float[Array, " jumps"] | None
    #: The entries of `jumps` that are functions and not times.
    surfaces: Staged | None
    events: StagedEvents | None
    observe: Staged | None
    max_steps: Int[Array, ""] | None
    #: The checkpoint of the run to continue, if that had the same kind of system, space and steps.
    checkpoint: Checkpoint | None
    #: The time that the run to continue has reached.
    reached: Scalar | None
    same_method: bool = eqx.field(static=True)
    labels: Labels = eqx.field(static=True)
    #: Whether the user has given the output times.
    has_times: bool = eqx.field(static=True)
    decomposition: Decomposition = eqx.field(static=True)

    @property
    def length(self) -> Scalar:
        """The time from the start to the end, with its sign."""
        return _length(self.span, self.rounding)

    @property
    def saves_end(self) -> bool:
        """Whether a terminal event moves the last output time."""
        return self.records_events and not self.has_times

    @property
    def records_events(self) -> bool:
        """Whether the user has given events. Walls are sought like them, but are not recorded."""
        return self.events is not None and bool(self.events.directions)

    @property
    def has_impacts(self) -> bool:
        return self.events is not None and self.events.has_impacts

    @property
    def interpolates(self) -> bool:
        """Whether the outputs within a step come from the method's interpolant."""
        is_wanted = self.has_times and self.labels.control == "tol"
        fits = size_in_bytes((self.state, self.row)) <= _MOST_BYTES_TO_INTERPOLATE
        return is_wanted and fits and self.method.traits(self.system).interpolates

    @property
    def is_watched(self) -> bool:
        """Whether events or surfaces are sought within the steps."""
        return self.events is not None or self.surfaces is not None

    @property
    def cuts_steps(self) -> bool:
        """Whether a main step may have to end early."""
        stops = self.events is not None and bool(self.events.ends_step.any())
        return stops or self.jumps is not None or self.surfaces is not None

    @property
    def row(self) -> PyTree:
        """The shapes of what is saved at one output time."""
        return self.state if self.observe is None else self.observe.program.outputs

    def most_attempts(self) -> int | None:
        """A bound on the attempted steps, if one is known, rounded up so that it seldom changes."""
        span, h, limit = (concrete(x) for x in (self.span, self.setting, self.max_steps))
        jumps = 0 if self.jumps is None else len(self.jumps)
        bounds = [] if self.max_steps is None or limit is None else [int(limit)]
        if (
            self.labels.control == "h"
            and span is not None
            and h is not None
            and not self.has_impacts
        ):
            length = _length(span, None if self.rounding is None else concrete(self.rounding))
            steps = math.ceil(abs(length) / h) + 1 + jumps
            if self.surfaces is None:
                bounds.append(steps + (0 if self.events is None else 1))
            elif not bounds:
                bounds.append(_ATTEMPTS_AT_SURFACE * steps)
        if not bounds:
            return None
        # A step to an output time may have to be repeated too.
        repeats = _ATTEMPTS_AT_SURFACE if self.surfaces else 1 if self.events is None else 2
        repeats += self.has_impacts
        return 2 ** (min(bounds) - 1).bit_length() + (repeats + self.interpolates) * (
            len(self.ts) + 1
        )


def make_request(
    system: System,
    y0: PyTree | Solution | GroundState | PeriodicOrbit,
    t_span: Any,
    *,
    h: Any,
    tol: Any,
    atol: Any,
    h_max: Any,
    jumps: Any,
    events: Any,
    max_events: int | None,
    conserve: Any,
    method: Method | None,
    t_eval: Any,
    observe: Callable[..., PyTree] | None,
    max_steps: int | None,
    decomposition: Decomposition,
    begun: Begun,
) -> Request:
    if real_dtype() != np.float64:
        _warn_of_float32()
    control, setting = _step_setting(h, tol)
    if method is not None:
        _check_method(method, system)
    span, ts = checked_times(t_span, t_eval)
    earlier_method = y0.method if isinstance(y0, Solution) else None
    has_surfaces = any(map(callable, jumps if isinstance(jumps, list | tuple) else [jumps]))
    may_project = events is None and conserve is None and not has_surfaces
    may_project &= walls_of(system) is None

    def method_for(system: System) -> Method:
        if method is not None or control == "h":
            return fitted_to(system, FIXED_STEP_METHOD if method is None else method)
        known = 0.0 if is_traced(setting) else float(setting)
        began_with = begun.method or earlier_method
        return choose_method(system, span, began_with, known if may_project else None)

    if decomposition.grid:
        _require_room_for_state(system, y0, method_for(system), decomposition)

    space = system.space if isinstance(system, FieldSystem) else None
    kind = type(system).__name__, "" if space is None else space.kind, control
    checkpoint = reached = None
    if isinstance(y0, Solution):
        y0, checkpoint, reached = continuation(y0, kind, span, decomposition)
    y0 = found_state("y0", y0)
    system, state = system.staged(y0)
    state = system.checked_start(state, span[0])
    change = None
    if space is not None and control == "tol" and decomposition.mesh is None and is_traced(state):
        change = initial_change(y0, space)
    method = method_for(system)
    traits = method.traits(system)
    if isinstance(system, FieldSystem):
        if traits.solves_linear_part:
            # Fixed steps and early stores keep the modes that earlier releases chose for them.
            unit_tension = control == "h" or begun.is_format_1
            system = with_larger_linear_part(system, span, unit_tension=unit_tension)
        check_modes(system.space, decomposition)
    system = with_invariants(system, conserve, state, span[0])
    if system.invariants is not None and not traits.conserves_invariants:
        raise ValueError(
            f"{method!r} cannot preserve the functions in conserve: use HBVM, ExponentialHBVM or "
            "SplitStep(project=True), or leave the method out."
        )
    times, surfaces = _jumps(jumps, state)
    staged_events = stage_events(events, max_events, system, state)
    labels = Labels(
        system=kind[0],
        space=kind[1],
        method=repr(method),
        control=control,
        names=system.names,
        shape=() if space is None else space.shape,
        observed=observe is not None,
    )
    staged = None if observe is None else _stage_observer(observe, state)
    limit: Any = max_steps
    if max_steps is not None and not _is_traced_count(max_steps):
        limit = np.asarray(arguments.integer("max_steps", max_steps, 1))
    return Request(
        system=system,
        method=method,
        state=state,
        initial_change=change,
        span=span,
        ts=ts,
        rounding=rounding_of(t_span, t_eval),
        setting=setting,
        atol=_absolute_tolerance(atol, control),
        h_max=_longest_step(h_max, control),
        jumps=times,
        surfaces=surfaces,
        events=staged_events,
        observe=staged,
        max_steps=limit,
        checkpoint=checkpoint,
        reached=reached,
        same_method=earlier_method == labels.method,
        labels=labels,
        has_times=t_eval is not None,
        decomposition=decomposition,
    )


def _is_traced_count(value: Any) -> bool:
    """A traced limit stops a run too, but gives a derivative no bound to size its loops by."""
    return is_traced(value) and np.shape(value) == () and np.issubdtype(value.dtype, np.integer)


def _require_room_for_state(
    system: System, y0: Any, method: Method, decomposition: Decomposition
) -> None:
    """Refuse a grid that is far too large before its initial state is computed."""
    field = math.prod(decomposition.grid) // decomposition.shards * real_dtype().itemsize
    least = memory.least_working_bytes(field, method.traits(system).unknowns)
    available = memory.memory_for(decomposition, (system, y0))
    memory.require_working_memory(decomposition, least, available)


def _step_setting(h: Any, tol: Any) -> tuple[str, Any]:
    if h is not None and tol is not None:
        raise ValueError("Give one of h and tol: h for fixed steps, or tol for adaptive steps.")
    if h is not None:
        return "h", arguments.positive("h", h)
    tol = arguments.positive("tol", default_tol() if tol is None else tol)
    known = concrete(tol)
    if known is not None and known < epsilon():
        raise ValueError(f"tol = {known:g} is below {real_dtype()} round-off, {epsilon():.1e}.")
    return "tol", tol


def _absolute_tolerance(atol: Any, control: str) -> Any:
    if atol is None:
        return None
    if control == "h":
        raise ValueError(
            "atol is for adaptive steps, and h fixes the steps: leave one of them out."
        )
    atol = arguments.numbers("atol", atol)
    if atol.ndim or ((known := concrete(atol)) is not None and known < 0):
        raise ValueError(f"atol must be one number that is not negative; got {atol}.")
    return atol


def _length(span: Any, rounding: Any) -> Any:
    return span[1] - span[0] + (0.0 if rounding is None else rounding[-1] - rounding[0])


def _check_method(method: Method, system: System) -> None:
    """A method that suits no state of this system is reported before any fault in the state."""
    if not isinstance(method, Method):
        raise TypeError(f"method must be a method such as HBVM(12, 6); got {method!r}.")
    fitted_to(system, method)


def _longest_step(h_max: Any, control: str) -> Any:
    if h_max is not None and control == "h":
        raise ValueError(
            "h_max limits adaptive steps, and h fixes the steps: leave one of them out."
        )
    return arguments.positive("h_max", np.inf if h_max is None else h_max, allow_infinite=True)


def _jumps(jumps: Any, state: PyTree[Array]) -> tuple[Any, Staged | None]:
    """Divide `jumps` into times and surfaces."""
    jumps = [jumps] if callable(jumps) else jumps
    if not isinstance(jumps, list | tuple) or not any(map(callable, jumps)):
        return None if jumps is None else _jump_times(jumps), None
    surfaces = stage_surfaces("jumps", list(filter(callable, jumps)), state, single=False)
    return _jump_times([jump for jump in jumps if not callable(jump)]), surfaces


def _jump_times(jumps: Any) -> Any:
    times = arguments.numbers("jumps", jumps, allow_infinite=True)
    if times.ndim > 1:
        raise ValueError(f"jumps must be a list of times; got shape {times.shape}.")
    return times.reshape(-1) if times.size else None


def found_state(name: str, given: Any) -> PyTree:
    """The state of a ground state or of a periodic orbit. Anything else is returned as it is."""
    if not isinstance(given, GroundState | PeriodicOrbit):
        return given
    code = concrete(given.status.code)
    if code is not None and not np.isin(code, (Code.OK, Code.MASS_EXCHANGED)).all():
        source = "ground_state" if isinstance(given, GroundState) else "periodic_orbit"
        raise ValueError(f"{name} is the result of a {source} that {given.status!r}")
    return given.state


def _stage_observer(observe: Callable[..., PyTree], state: PyTree[Array]) -> Staged:
    if not callable(observe):
        raise TypeError(f"observe must be a function of (t, state); got {observe!r}.")
    return arguments.stage_function("observe", observe, arguments.shaped(), state)


# The cache makes this warn once. Python's own filter is reset whenever a library edits the filters.
@functools.cache
def _warn_of_float32() -> None:
    warnings.warn(
        "JAX is in float32, so the energy is conserved only to about 1e-6. For float64, run "
        'jax.config.update("jax_enable_x64", True) before making any array.',
        stacklevel=user_stacklevel(),
    )

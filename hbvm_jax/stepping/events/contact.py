"""How a solution stands to the zeros of the event functions, at the moment of an impact."""

import functools
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name

from ...methods.step import Count, Flag, within
from ...systems.system import Modes, Scalar, System
from ...tracing.staging import Staged
from ...tracing.transforms import DECISION, epsilon, largest
from ..step_state import EventState, Impacts, StepState
from .departure import Flags
from .samples import PerFunction
from .surfaces import MARGIN, FromOrigin, Limits, Series, quotient, rounding, surface_of, value_at

#: A flight must be this many roundings high and long for the search to be sure of finding its end.
RESOLVED = MARGIN**2


class Contact(NamedTuple):
    """Each function g with its first two derivatives as the run proceeds, and their round-off."""

    value: PerFunction
    speed: PerFunction
    curvature: PerFunction
    noise: PerFunction
    speed_noise: PerFunction
    curvature_noise: PerFunction
    #: The uncertainty in the time at which each function is zero.
    blur: PerFunction

    @classmethod
    def at(
        cls, function: Staged, system: System, series: Series, h: Scalar, origin: Modes
    ) -> "Contact":
        """`h` is a signed step size, and the state was computed as `origin` plus an increment."""
        g, (t, y, rate, acceleration) = functools.partial(value_at, function, system), series
        value, *slopes = series.expansion(g, jnp.zeros_like(t))
        speed, curvature = (jnp.where(jnp.isfinite(x), x, 0.0) for x in slopes)
        sizes = jnp.stack([jnp.maximum(jnp.abs(y), jnp.abs(origin)), rate, acceleration])
        noise, *others = jax.vmap(lambda x: rounding(lambda y: g(t, y), y, x))(sizes)
        if isinstance(function, FromOrigin):
            _, explicit = jax.jvp(lambda t: g(t, y), (t,), (epsilon() * function.origin,))
            noise += jnp.where(jnp.isfinite(explicit), jnp.abs(explicit), 0.0)
        tick = epsilon() * (jnp.abs(t) + jnp.abs(h))
        blur = jnp.minimum(quotient(noise, jnp.abs(speed), 0.0), epsilon() ** 0.5 * jnp.abs(h))
        noise += tick * jnp.abs(speed)
        return cls(value, jnp.sign(h) * speed, curvature, noise, others[0], others[1], blur + tick)

    @property
    def is_zero(self) -> Flags:
        return jnp.abs(self.value) <= MARGIN * self.noise

    @property
    def heading(self) -> PerFunction:
        """The sign of each speed, or 0 if that is lost in round-off."""
        return jnp.where(jnp.abs(self.speed) > MARGIN * self.speed_noise, jnp.sign(self.speed), 0)

    def enters(self, directions: PerFunction) -> Flags:
        """Whether each function is passing through zero in its direction, if it has one."""
        return self.is_zero & (directions * self.heading > 0)

    def shortest_flight(self) -> PerFunction:
        """The duration of the lowest parabola that round-off leaves visible."""
        by_height = jnp.sqrt(quotient(8 * RESOLVED * self.noise, jnp.abs(self.curvature), 0.0))
        return by_height + RESOLVED * self.blur

    def is_pressed(self, side: PerFunction) -> Flags:
        """Whether a function on this `side` is drawn back to zero before it has clearly left."""
        is_drawn = side * self.curvature < -MARGIN * self.curvature_noise
        is_slow = 2 * jnp.abs(self.speed) <= jnp.abs(self.curvature) * self.shortest_flight()
        return self.is_zero & is_drawn & is_slow


def comes_to_rest(
    function: Staged,
    system: System,
    series: Series,
    directions: PerFunction,
    before: Contact,
    after: Contact,
    h: Scalar,
    which: Count,
) -> Flag:
    """Whether an impact has stopped a crossing, and the next one is too close to be resolved."""
    side = jnp.where(directions == 0, -jnp.sign(before.speed), -directions)
    # A solution that only grazes the surface does not show from which side it has come.
    is_known = (directions != 0) | ~before.is_pressed(-jnp.sign(before.curvature))
    is_stopped = side * after.speed >= -MARGIN * before.speed_noise
    # At a multiple zero, the derivatives alone would mislead.
    delay = 2 * jnp.sign(h) * after.shortest_flight()[which]
    later, _ = series.along(surface_of(function, system, which), delay)
    return (is_known & is_stopped & after.is_pressed(side) & (side * later < 0))[which]


def onto_zero(
    function: Staged, system: System, state: StepState, series: Series, limits: Limits, wanted: Flag
) -> StepState:
    """Follow the `series` to the zero, which the search finds only to the round-off of a step.

    The next flight may be far smaller than that step.
    """
    surface = surface_of(function, system, cast(EventState, state.events).terminal)
    delay, h = series.delay_to(surface), jax.lax.stop_gradient(state.h)
    t, change = series.t + delay, series.change(delay)
    wanted &= jnp.abs(surface(t, series.y + change)) < jnp.abs(surface(series.t, series.y))
    # At grazing incidence the delay is longer. The series must hold, and pass no other impact.
    missed = system.rate(series.y + change, within(limits, t)) - series.rate
    error, size = largest(delay * (missed - delay * series.acceleration), series.y)
    is_in_flight = (delay * h < 0) & ((t - cast(Impacts, state.impacts).since) * h > 0)
    is_short = jnp.abs(delay) <= epsilon() ** (1 / 3) * jnp.abs(h)
    wanted &= is_short | (is_in_flight & (error <= epsilon() * size))
    power = system.power(system.to_values(system.position(series.y)), within(limits, series.t))
    work = delay * (0.0 if power is None else power)
    # The time must not pass a jump in H, whose work would then be missed or counted twice.
    changes = jnp.where(within(limits, t) == t, delay, 0.0), change, work
    changes = jax.tree.map(lambda x: jnp.where(wanted, x, 0.0), changes)
    delay, change, work = checkpoint_name(changes, DECISION)
    return state._replace(t=state.t + delay, y=state.y + change).with_work(work)

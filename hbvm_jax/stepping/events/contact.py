"""How a solution stands to the zeros of the event functions, at the moment of an impact."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...methods.step import Count, Flag
from ...systems.system import Modes, Scalar, System
from ...tracing.staging import Staged
from ...tracing.transforms import epsilon
from .surfaces import MARGIN, FromOrigin, Series, quotient, rounding, value_at

PerFunction = Float[Array, " functions"]
Flags = Bool[Array, " functions"]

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

    def of(self, which: Count) -> "Contact":
        return Contact(*(x[which] for x in self))

    def shortest_flight(self) -> PerFunction:
        """The duration of the lowest parabola that round-off leaves visible."""
        by_height = jnp.sqrt(quotient(8 * RESOLVED * self.noise, jnp.abs(self.curvature), 0.0))
        return by_height + RESOLVED * self.blur

    def is_pressed(self, side: Array) -> Flag:
        """Whether a function on this `side` is drawn back to zero before it has clearly left."""
        is_drawn = side * self.curvature < -MARGIN * self.curvature_noise
        is_slow = 2 * jnp.abs(self.speed) <= jnp.abs(self.curvature) * self.shortest_flight()
        return self.is_zero & is_drawn & is_slow

"""The first step size and the absolute tolerance of an adaptive run, in whatever units it has.

The time scale is 1/ω, where ω² is the ratio of y″ to y′ in the norm that the Hessian of H defines.
Only a run in which no force varies takes its time scale from the length of the run. So a run that
is stopped and continued takes the same steps as a whole one.

Compare the choice in Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations I, II.4,
which needs all components to be of similar size.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ..systems.metric import Sizes
from ..systems.system import Modes, Scalar, System
from ..tracing.transforms import epsilon, largest, times
from .step_size import shortest_step
from .tolerance import resolved_phase

# The first step is this share of the one that suits a harmonic oscillation, and at most 1/ω.
_CAUTION = 0.3
# A motion that turns by less than this angle in the whole run counts as free flight.
_LEAST_PHASE = 1e-3
# A motion below 1/_RIPPLE² of the state is a ripple. Its first step may be _RIPPLE² times as long.
_RIPPLE = 8
# The first step of free flight lies between these shares of the run.
_FREE_FLIGHT = 1e-6, 1 / 16
# A force that depends on time is sampled this often, in batches of at most this many numbers.
_SAMPLES, _NUMBERS_IN_BATCH = 32, 2**15


def first_step(
    system: System, t: Scalar, y: Modes, length: Scalar, tol: Scalar, order: int
) -> tuple[Scalar, Sizes]:
    """The first step of a run of this signed `length`, and the round-off of the forces to come."""
    # A phase that turns uniformly needs no short steps.
    turning = system.rotation(y, t)

    def gradient(y: Modes) -> Modes:
        return system.energy_gradient(y, t) - (0.0 if turning is None else times(turning, y))

    def rate(y: Modes, t: Scalar = t) -> Modes:
        return system.rate(y, t) - (0.0 if turning is None else system.flow(times(turning, y)))

    (motion, jacobian), (_, hessian) = jax.linearize(rate, y), jax.linearize(gradient, y)
    later, drift = None, jnp.zeros_like(y)
    if not system.is_autonomous(y, t):
        later = _largest_in_time(lambda fraction: rate(y, t + fraction * length), y)
        _, drift = jax.jvp(lambda t: rate(y, t), (t,), (jnp.ones_like(t),))
        drift = jnp.where(jnp.isfinite(drift), drift, 0.0)
    direction = motion if later is None else jnp.where(jnp.any(motion != 0), motion, later)
    linear = jacobian, hessian
    frequency, acceleration = _frequency(system, y, direction, drift, *linear)
    span, sizes = jnp.abs(length), system.metric.sizes
    oscillates = frequency * span > _LEAST_PHASE
    scale = 1 / jnp.where(oscillates, frequency, 1.0)
    h = jnp.where(
        oscillates,
        scale * jnp.minimum(_CAUTION * resolved_phase(tol, order), 1.0),
        _free_flight(sizes(y), sizes(motion), acceleration, span),
    )
    # The arithmetic is no longer accurate this close to underflow.
    least = jnp.full_like(sizes(y), jnp.finfo(y.dtype).tiny / epsilon())
    if later is not None:
        # A force that is stiff, or that damping opposes, acts for less time than the motion takes.
        zeros = jnp.zeros_like(y)
        fastest = jnp.maximum(frequency, _frequency(system, zeros, later, zeros, *linear)[0])
        response = span / jnp.maximum(fastest * span, 1.0)
        impulse = epsilon() * response * later
        noise = sizes(impulse) + response * sizes(jacobian(impulse))
        least = jnp.maximum(least, jnp.where(jnp.isfinite(noise), noise, 0.0))
    return jnp.maximum(h, jnp.finfo(y.dtype).tiny ** 0.5), least


def among_obstacles(h: Scalar, t: Scalar, length: Scalar) -> Scalar:
    """The first step of a run with impacts, for which `first_step` has proposed `h`.

    The spacing of the obstacles is not known in advance, so the steps grow until they meet them.
    """
    return jnp.minimum(h, jnp.maximum(_FREE_FLIGHT[0] * jnp.abs(length), 64 * shortest_step(t)))


def _frequency(
    system: System,
    y: Modes,
    motion: Modes,
    drift: Modes,
    jacobian: Callable[[Modes], Modes],
    hessian: Callable[[Modes], Modes],
) -> tuple[Scalar, Sizes]:
    """ω, or zero if there is none; and the sizes of y″. The norm's terms count without signs.

    `motion` is y′, and `drift` is its partial derivative by the time.
    """

    def differentiate(v: Modes, is_first: jax.Array) -> tuple[Modes, tuple[Scalar, Sizes]]:
        # Squares of the user's numbers could overflow. A power of two scales them without rounding.
        size = jnp.ldexp(jnp.ones((), v.dtype), jnp.frexp(*largest(v))[1])
        unit = v / size
        norm = size * jnp.sqrt(system.metric.inner(jnp.abs(unit), jnp.abs(hessian(unit))))
        following = jnp.where(is_first, motion, size * jacobian(unit) + drift)
        return following, (norm, system.metric.sizes(v))

    found: tuple[jax.Array, jax.Array] = jax.lax.scan(differentiate, y, jnp.arange(3) == 0)[1]
    norms, sizes = found
    # A norm of zero gives no frequency.
    state, speed = jnp.where(norms[:2] > 0, norms[:2], jnp.inf)
    frequency = norms[2] / speed
    # A fast motion that is only a ripple on the state is the less urgent, the smaller it is.
    urgency = _RIPPLE * jnp.where(norms[0] > 0, jnp.sqrt(norms[2] / state), jnp.inf)
    frequency = jnp.clip(urgency, frequency / _RIPPLE**2, frequency)
    return jnp.where(jnp.isfinite(frequency), frequency, 0.0), sizes[2]


def _free_flight(size: Sizes, speed: Sizes, acceleration: Sizes, span: Scalar) -> Scalar:
    """A part of the time in which a component changes by its own size, if the run lasts so long."""
    first, second = (
        jnp.where(x > 0, size / jnp.where(x > 0, x, 1.0), jnp.inf) for x in (speed, acceleration)
    )
    scales = jnp.fmin(first, jnp.sqrt(second))
    longest = jnp.max(jnp.where(scales < span, scales, 0.0))
    least, most = (share * span for share in _FREE_FLIGHT)
    return jnp.where(longest > 0, jnp.clip(longest / 4, least, most), most)


def _largest_in_time(rate: Callable[[Scalar], Modes], y: Modes) -> Modes:
    """The largest magnitude of each entry of `rate`, over fractions of the run."""
    # Multiples of the golden ratio cannot all fall on the zeros of a periodic force.
    fractions = jnp.asarray(np.arange(1, _SAMPLES + 1) * (np.sqrt(5) - 1) / 2 % 1, y.dtype)
    batch = np.gcd(_SAMPLES, 2 ** (_NUMBERS_IN_BATCH // y.size).bit_length())

    def include(most: Modes, fractions: jax.Array) -> tuple[Modes, None]:
        rates = jnp.abs(jax.vmap(rate)(fractions))
        return jnp.maximum(most, jnp.max(jnp.where(jnp.isfinite(rates), rates, 0.0), axis=0)), None

    return jax.lax.scan(include, jnp.zeros_like(y), fractions.reshape(-1, batch))[0]

"""The error of an HBVM step, from its defect.

The step's polynomial σ misses the equation by f(σ) − σ′ ≈ d·P_s, the first Legendre term that was
left out. The flow Φ of the linearised equation carries that to the end of the step, and only its
own coefficient of P_s survives the integral: the local error is about h·Φ_s·d. Both factors have
order s. Φ_s has two sources, and the larger is taken:

- A constant Jacobian A gives c·(hA)^s, where c is the coefficient of P_s in t^s/s!.
- A Jacobian that varies is about as smooth as the force, whose coefficients are at hand.

The defect is sampled once, at Lobatto nodes. They include the ends and lie between the Gauss nodes,
so no kink escapes both rules, and their difference measures the error of the quadrature.
"""

import math
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..support.transforms import epsilon, times
from ..systems.field import FieldSystem
from ..systems.system import Dynamics, Modes, Scalar
from .convergence import Root
from .legendre import integration_matrix, lobatto
from .method import ErrorEstimate, Interval
from .stages import Rows, StageEquation

# Coefficients of the force below this many roundings of the largest are noise.
_NOISE = 8


class Defect(NamedTuple):
    #: The coefficients 0, …, s of the force that is not linear; then the error of the first.
    force: Float[Array, "s+2 ..."]
    #: The coefficient of P_s in the state, if the method drops the linear force on it.
    state: Modes | None
    energy: Scalar
    energy_noise: Scalar


def measure_defect(equation: StageEquation, root: Root, s: int) -> Defect:
    system, h, gauss = equation.system, equation.h, equation.rule
    rule = lobatto(max(len(gauss.offsets), s + 1), s + 1)
    rates, kept = root.value[:s], root.byproduct[:s]
    values = system.to_values(rates)
    force = equation.projected_gradient(equation.stages(values, rule), rule)

    # Only two rows are transformed: the change in energy can be summed over the grid.
    power = system.inner_of_values(values, force[:s]) - system.inner(rates, kept)
    first, last = system.to_modes(force[::s])
    if equation.source is not None:
        source = cast(Rows, equation.projected_source(rule))
        power += system.inner(rates, source[:s] - equation.source[:s])
        kept, first, last = kept + equation.source[:s], first + source[0], last + source[s]
    work = equation.work(values, gauss)
    energy = h * power + (equation.work(values, rule) - work)

    reach = jnp.sum(jnp.abs(h * values[:2]), axis=0)
    if not system.semilinear:
        reach += jnp.abs(equation.position[0]) / 4
    terms = system.inner_of_values(reach, jnp.sum(jnp.abs(force[:2]), axis=0)) + jnp.abs(work)
    # Transforms and long sums round more.
    noise = (4 if system.semilinear else 2) * epsilon() * terms
    state = equation.truncated(root.value, root.byproduct) if system.semilinear else None
    return Defect(
        jnp.concatenate([kept, last[None], (first - kept[0])[None]]), state, energy, noise
    )


def estimate_error(
    system: Dynamics, interval: Interval, y: Modes, shift: Scalar | None, defect: Defect
) -> ErrorEstimate:
    h, s = interval.length, len(defect.force) - 2
    sizes = system.magnitude(defect.force, leading=1)
    noise = _NOISE * epsilon() * jnp.max(sizes[:-1], axis=0)
    smoothness = _smoothness(sizes[:-1], noise)
    # Whatever is noise does not count.
    signal = 1 - _ratio(noise, sizes[s - 1 :])

    def effect(force: Modes, earlier: Modes) -> Modes:
        """Of a force over the step. If separable, q′ misses the integral of the term before."""
        if not system.separable:
            return h * system.flow(force)
        return -h * jnp.stack(
            [h * integration_matrix(s + 1)[s, s - 1].item() * system.flow(earlier), force]
        )

    earlier, last, missed = (
        times(x, row) for x, row in zip(signal, defect.force[s - 1 :], strict=True)
    )
    kick, quadrature = effect(last, earlier), effect(missed, missed)
    if system.semilinear:
        error = _carried_by_modes(cast(FieldSystem, system), h, y, shift, kick, smoothness, defect)
    else:
        error = _carried_by_jacobian(system, interval, y, kick, smoothness, s)
    error = system.magnitude(error + jnp.abs(quadrature))

    variation = jnp.abs(h) * jnp.maximum(jnp.max(sizes[1:], axis=0) - noise, 0.0)
    if defect.state is not None:
        variation += error / epsilon()
    elif system.separable and not system.semilinear:
        variation = jnp.abs(h) * system.flow(variation)
    return ErrorEstimate(error, variation, jnp.abs(defect.energy), defect.energy_noise)


def _smoothness(sizes: Float[Array, "s+1 ..."], noise: Float[Array, "..."]) -> Float[Array, "..."]:
    """The last coefficient of the force, relative to its variation."""
    s = len(sizes) - 1
    first = 1 if s >= 4 else 0
    before, last = _ratio(sizes[-2:], jnp.max(sizes[first:], axis=0) + noise)
    if s == 1:
        return last
    # One coefficient may vanish by symmetry; the one before predicts it.
    return jnp.maximum(last, before ** ((s - first) / (s - first - 1)) / 4)


def _carried_by_modes(
    system: FieldSystem,
    h: Scalar,
    y: Modes,
    shift: Scalar | None,
    kick: Modes,
    smoothness: Scalar,
    defect: Defect,
) -> Modes:
    s = len(defect.force) - 2
    squares = system.linear_part(0.0 if shift is None else shift).squared_frequencies()
    phase = jnp.abs(h) * jnp.sqrt(squares)
    response = jnp.minimum(phase * _leading_coefficient(s) ** (1 / s), 1.0) ** s
    error = times(jnp.maximum(response, smoothness), jnp.abs(kick))
    if defect.state is None:
        return error
    # A mode that holds only round-off need not be followed. One that does is at worst lost.
    noise = jnp.full_like(y, epsilon() * jnp.max(jnp.abs(y)))
    if system.separable:
        noise = noise.at[1].add(times(jnp.sqrt(squares), noise[0]))
    amplitude = jnp.maximum(jnp.abs(defect.state) - noise, 0.0)
    return error + times(jnp.minimum(phase * jnp.maximum(response, smoothness), 2 * s), amplitude)


def _carried_by_jacobian(
    system: Dynamics,
    interval: Interval,
    y: Modes,
    kick: Modes,
    smoothness: Float[Array, "..."],
    s: int,
) -> Modes:
    _, jacobian = jax.linearize(lambda y: system.rate(y, interval.time(0.0)), y)
    factor = interval.length * _leading_coefficient(s) ** (1 / s)
    carried = jax.lax.fori_loop(0, s, lambda _, v: factor * jacobian(v), kick)
    # Motion that the step does not resolve answers a force less, the faster it is.
    gain = jnp.max(jnp.abs(carried)) / jnp.maximum(jnp.max(jnp.abs(kick)), jnp.finfo(y.dtype).tiny)
    unresolved = jnp.abs(kick) / jnp.where(jnp.isfinite(gain), gain ** (1 / s), 1.0)
    resolved = jnp.maximum(jnp.abs(carried), times(smoothness, jnp.abs(kick)))
    return jnp.where(gain <= 1, resolved, unresolved)


def _leading_coefficient(s: int) -> float:
    """Of P_s in t^s/s!."""
    return 1 / math.perm(2 * s, s) / math.sqrt(2 * s + 1)


def _ratio(a: Float[Array, "..."], b: Float[Array, "..."]) -> Float[Array, "..."]:
    """a/b, at most one, with the trailing axes aligned."""
    a, b = jnp.broadcast_arrays(a, b)
    return jnp.where(a < b, a / jnp.where(a < b, b, 1.0), 1.0)

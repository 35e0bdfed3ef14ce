"""The equal substeps of an adaptive step. The last is compared with two of half its length.

That is Richardson's estimate of the local error: see Hairer, Nørsett and Wanner, Solving Ordinary
Differential Equations I, II.4.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...systems.system import Modes, Scalar
from ...tracing.transforms import batch_max, real_dtype, select
from ..legendre import integrals, mix
from ..step import Count, Interval
from .flows import Flows, State
from .schemes import Scheme, Work

Carry = TypeVar("Carry")

MOST_SUBSTEPS = 16
# The degree of the dense output, on which events are sought.
_DEGREE = 8


class Substeps(NamedTuple):
    end: Modes
    work: Work
    #: How `end` would change if the last substep were taken in two halves.
    difference: Modes
    #: The angle by which the solution turns in that substep, apart from its global phases.
    phase: Scalar


def take_substeps(scheme: Scheme[State], interval: Interval, y: Modes, count: Count) -> Substeps:
    h = interval.length / count.astype(y.dtype)

    def part(offset: Scalar, length: Scalar) -> Interval:
        return Interval(interval.start + offset * h, length, interval.limits)

    first = scheme.initial_state(interval, y)
    base, work = equal_substeps(scheme, interval, h, count - 1, first, MOST_SUBSTEPS - 1)

    def last(
        states: tuple[State, State], row: Float[Array, "2"]
    ) -> tuple[tuple[State, State], tuple]:
        """Take the first half, the second half or the whole. Carry the previous result too."""
        offset, length = row[0], row[1] * h
        start, here = select(offset > 0, states[1], base), part(count - 1 + offset, length)
        tables = jax.lax.optimization_barrier(scheme.propagators(length))
        state, work = scheme.advance(start, tables, here, unroll=scheme.unrolls)
        # Only the second half's angle is used, but a `cond` would cost a copy of the state.
        angle = _turning_angle(scheme.flows, base, start, state)
        return (states[1], state), (work, angle)

    rows = jnp.array([[0, 0.5], [0.5, 0.5], [0, 1]], y.dtype)
    (finer, whole), (works, angles) = jax.lax.scan(last, (base, base), rows)
    # The run continues from the whole substep, because the errors of equal substeps largely cancel.
    end = scheme.modes_of(whole)
    return Substeps(end, work + works[2], scheme.modes_of(finer) - end, 2 * angles[1])


def equal_substeps(
    scheme: Scheme[State], interval: Interval, h: Scalar, count: Count, state: State, most: int
) -> tuple[State, Work]:
    """Take `count` substeps of length `h`, at `most` so many, from the start of `interval`."""
    # Without the barrier, XLA computes the propagators again in every substep.
    propagators = jax.lax.optimization_barrier(scheme.propagators(h))

    def substep(index: Count, carry: tuple[State, Work]) -> tuple[State, Work]:
        here = Interval(interval.start + index.astype(h.dtype) * h, h, interval.limits)
        state, work = scheme.advance(carry[0], propagators, here, unroll=scheme.unrolls)
        return state, carry[1] + work

    return _bounded_loop(substep, count, most, (state, jnp.zeros(2, h.dtype)))


def polynomial_through(
    scheme: Scheme[State], interval: Interval, y: Modes, increment: Modes
) -> Float[Array, "rows ..."]:
    """The dense output, from Chebyshev points. One step of the scheme leads to each next point."""
    points = (1 - np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)) / 2

    def to_next_point(state: State, fractions: Float[Array, "2"]) -> tuple[State, Modes]:
        offset, h = interval.length * fractions
        part = Interval(interval.start + offset, h, interval.limits)
        state, _ = scheme.advance(state, scheme.propagators(h), part, unroll=False)
        return state, scheme.modes_of(state) - y

    inner = jnp.asarray(np.column_stack([points[:-2], np.diff(points[:-1])]), y.dtype)
    _, changes = jax.lax.scan(to_next_point, scheme.initial_state(interval, y), inner)
    with jax.ensure_compile_time_eval():
        fit = np.linalg.inv([integrals(jnp.asarray(c), _DEGREE) for c in points[1:]])
    return mix(fit, jnp.concatenate([changes, increment[None]]))


def _bounded_loop(
    body: Callable[[Count, Carry], Carry], count: Count, most: int, carry: Carry
) -> Carry:
    """A `fori_loop` that can be differentiated in reverse mode although `count` is traced."""

    @jax.checkpoint
    def masked_step(carry: Carry, index: Count) -> tuple[Carry, None]:
        def taken(carry: Carry) -> Carry:
            return select(index < count, body(index, carry), carry)

        return jax.lax.cond(index < batch_max(count), taken, lambda carry: carry, carry), None

    return jax.lax.scan(masked_step, carry, jnp.arange(most, dtype=count.dtype))[0]


def _turning_angle(flows: Flows[State], first: State, middle: State, last: State) -> Scalar:
    """hω for three states that are h apart. It saturates at two radians.

    Each coordinate gives the ratio of its second difference to its first. For an oscillation those
    of u and u_t are tan ωt and cot ωt times hω, so their geometric mean needs no units.
    """
    first, middle, last = jax.lax.stop_gradient((first, middle, last))
    points = (flows.coordinates(state, middle) for state in (first, middle, last))

    def norm(x: Array) -> Scalar:
        return jnp.sqrt(jnp.sum(x.real**2 + x.imag**2))

    tiny = np.finfo(real_dtype()).tiny
    ratios = [
        norm(a - 2 * b + c) / (norm(c - a) / 2 + flows.least_motion * norm(b) + tiny)
        for a, b, c in zip(*points, strict=True)
    ]
    return jnp.minimum(jnp.prod(jnp.stack(ratios)) ** (1 / len(ratios)), 2.0)

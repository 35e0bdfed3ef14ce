"""Equal substeps of a scheme, with the last checked against two of half its length.

That is Richardson's estimate of the local error: Hairer, Nørsett and Wanner, Solving Ordinary
Differential Equations I, II.4.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...systems.system import Modes, Scalar
from ...tracing.transforms import batch_max, fraction, select
from ..legendre import integrals, mix
from ..method import Count, Interval
from .schemes import Scheme, Work

Carry = TypeVar("Carry")

MOST_SUBSTEPS = 16
# Of the polynomial through a step, on which events are sought.
_DEGREE = 8


class Substeps(NamedTuple):
    end: Modes
    work: Work
    #: What two halves of the last substep would add to `end`.
    difference: Modes
    #: The angle by which the solution turns in that substep.
    phase: Scalar


def take_substeps(scheme: Scheme, interval: Interval, y: Modes, count: Count) -> Substeps:
    def part(index: Count, length: Scalar) -> Interval:
        return Interval(interval.start + index.astype(y.dtype) * length, length, interval.limits)

    # Without the barriers XLA computes the propagators again in every substep.
    h = interval.length / count.astype(y.dtype)
    propagators = jax.lax.optimization_barrier(scheme.propagators(h))

    def substep(index: Count, carry: tuple[Any, Any, Work]) -> tuple[Any, Any, Work]:
        _, state, work = carry
        new, more = scheme.advance(state, propagators, part(index, h), unroll=scheme.unrolls)
        return state, new, work + more

    first = scheme.entered(interval, y)
    base, whole, work = _repeated(substep, count, (first, first, jnp.zeros(2, y.dtype)))
    # This waits for the loop, so that the two sets of propagators can share their memory.
    h = jnp.where(jnp.isnan(work[0]), work[0], h)
    halves = jax.lax.optimization_barrier(scheme.propagators(h / 2))

    def half(state: Any, index: Count) -> tuple[Any, Scalar]:
        new, _ = scheme.advance(state, halves, part(index, h / 2), unroll=False)
        return new, _bend(*map(scheme.flows.coordinates, (state, new, whole)))

    finer, bends = jax.lax.scan(half, base, 2 * (count - 1) + jnp.arange(2, dtype=count.dtype))
    # The run goes on from the whole substep, because much of the error of equal substeps cancels.
    end = scheme.left(whole)
    return Substeps(end, work, scheme.left(finer) - end, 2 * bends[0])


def polynomial_through(
    scheme: Scheme, interval: Interval, y: Modes, increment: Modes
) -> Float[Array, "rows ..."]:
    """`Method.dense_output`, from Chebyshev's points, with one substep from each to the next."""
    points = (1 - np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)) / 2

    def onward(state: Any, fractions: Float[Array, "2"]) -> tuple[Any, Modes]:
        offset, h = interval.length * fractions
        part = Interval(interval.start + offset, h, interval.limits)
        state, _ = scheme.advance(state, scheme.propagators(h), part, unroll=False)
        return state, scheme.left(state) - y

    inner = np.column_stack([points[:-2], np.diff(points[:-1])]).astype(y.dtype)
    _, changes = jax.lax.scan(onward, scheme.entered(interval, y), inner)
    with jax.ensure_compile_time_eval():
        fit = np.linalg.inv([integrals(jnp.asarray(c), _DEGREE) for c in points[1:]])
    return mix(fit, jnp.concatenate([changes, increment[None]]))


def _repeated(body: Callable[[Count, Carry], Carry], count: Count, carry: Carry) -> Carry:
    """A `fori_loop` that reverse mode can pass through, though `count` is traced."""

    @jax.checkpoint
    def if_wanted(carry: Carry, index: Count) -> tuple[Carry, None]:
        def taken(carry: Carry) -> Carry:
            return select(index < count, body(index, carry), carry)

        return jax.lax.cond(index < batch_max(count), taken, lambda carry: carry, carry), None

    return jax.lax.scan(if_wanted, carry, jnp.arange(MOST_SUBSTEPS, dtype=count.dtype))[0]


def _bend(first: list[Array], middle: list[Array], last: list[Array]) -> Scalar:
    """The angle between the chords from one state to the next, up to two radians."""
    points = list(zip(*jax.lax.stop_gradient((first, middle, last)), strict=True))

    def norm(parts: list[Array]) -> Scalar:
        return jnp.sqrt(sum(jnp.sum(x.real**2 + x.imag**2) for x in parts))

    chord = norm([b - a for a, b, _ in points])
    return 2 * fraction(norm([a - 2 * b + c for a, b, c in points]), 2 * chord)

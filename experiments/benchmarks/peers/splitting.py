"""Blanes and Moan's splitting of order 6, as bare loops."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

import hbvm_jax as hb

from ..equations import Equation, Field, Pair, Schrodinger, Wave


def _weights() -> tuple[float, list[tuple[float, float]]]:
    """The kick that opens the run, and the drift and the kick of each stage."""
    (first, *kicks), drifts = hb.BlanesMoan(6).weights()
    # The last kick of one step and the first of the next are one.
    kicks[-1] += first
    return first, list(zip(drifts, kicks, strict=True))


FIRST_KICK, STAGES = _weights()


def _advance(
    stage: Callable[[Any, Any, Any], Any],
    propagator: Callable[[float], Any],
    state: Any,
    steps: Any,
) -> Any:
    """Apply `stage(state, propagator(drift), kick)` at every stage of every step."""
    # Without the barriers XLA computes the propagators again in every step.
    distinct = {drift: propagator(drift) for drift in dict(STAGES)}

    # Unrolled stages are faster in 1D, and a loop over them is faster in 2D and 3D.
    if jax.tree.leaves(state)[0].ndim == 1:
        distinct = jax.lax.optimization_barrier(distinct)

        def step(_: int, state: Any) -> Any:
            for drift, kick in STAGES:
                state = stage(state, distinct[drift], kick)
            return state

    else:
        rows = [(distinct[drift], kick) for drift, kick in STAGES]
        table = jax.lax.optimization_barrier(jax.tree.map(lambda *parts: jnp.stack(parts), *rows))

        def step(_: int, state: Any) -> Any:
            return jax.lax.scan(lambda state, row: (stage(state, *row), None), state, table)[0]

    return jax.lax.fori_loop(0, steps, step, state)


def plain(equation: Wave, y0: Pair, steps: Any) -> Field:
    h = equation.end / steps

    def stage(state: Pair, drift: Any, kick: Any) -> Pair:
        u, v = state
        u += drift * h * v
        return u, v + kick * h * equation.acceleration(u)

    u, v = y0
    start = u, v + FIRST_KICK * h * equation.acceleration(u)
    return _advance(stage, lambda drift: drift, start, steps)[0]


def exact_flows(equation: Equation, y0: Any, steps: Any) -> Field:
    """Each drift is the exact flow of the linear part, so the grid does not limit the step."""
    return (_wave if isinstance(equation, Wave) else _split_step_fourier)(equation, y0, steps)


def _wave(equation: Wave, y0: Pair, steps: Any) -> Field:
    h, shape, squares = equation.end / steps, equation.space.shape, equation.squared_wavenumbers()

    def rotation(drift: float) -> Pair:
        angle = drift * h * np.sqrt(squares)
        return jnp.cos(angle), drift * h * jnp.sinc(angle / np.pi)

    def force(q: Complex[Array, "*modes"]) -> Complex[Array, "*modes"]:
        return jnp.fft.rfftn(equation.force(jnp.fft.irfftn(q, shape)))

    def stage(state: Pair, turn: Pair, kick: Any) -> Pair:
        (q, p), (cosine, sine) = state, turn
        q, p = cosine * q + sine * p, cosine * p - squares * sine * q
        return q, p + kick * h * force(q)

    q, p = map(jnp.fft.rfftn, y0)
    q, _ = _advance(stage, rotation, (q, p + FIRST_KICK * h * force(q)), steps)
    return jnp.fft.irfftn(q, shape)


def _split_step_fourier(equation: Schrodinger, psi0: Field, steps: Any) -> Field:
    h, squares = equation.end / steps, equation.squared_wavenumbers()

    def kicked(psi: Field, kick: Any) -> Field:
        return psi * equation.turn(-kick * h * equation.frequency(psi))

    def stage(psi: Field, propagator: Field, kick: Any) -> Field:
        return kicked(jnp.fft.ifftn(propagator * jnp.fft.fftn(psi)), kick)

    psi = _advance(
        stage, lambda drift: equation.turn(-drift * h * squares), kicked(psi0, FIRST_KICK), steps
    )
    # The last step has also made the first kick of a step that never comes.
    return kicked(psi, -FIRST_KICK)

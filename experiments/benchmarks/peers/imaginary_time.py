"""Ground states by Strang's splitting in imaginary time, as a bare loop on a real field.

Both halves of a step use the density of the normalised state. The fixed point is then off by a
series in dt², where the usual form is off by dt.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ..equations import Field, Schrodinger, squared_wavenumbers


def frequency(equation: Schrodinger) -> Callable[[Field], Field]:
    """f′(ρ)."""
    return jax.grad(lambda rho: jnp.sum(equation.potential(rho, *equation.space.grid)))


def relax(equation: Schrodinger, psi: Field, dt: jax.Array, steps: jax.Array) -> Field:
    """At a mass of one."""
    space, slope = equation.space, frequency(equation)
    decay = jnp.exp(-dt * squared_wavenumbers(space, np.fft.rfftfreq))

    def step(_: int, psi: Field) -> Field:
        half = jnp.exp(-dt / 2 * slope(psi**2))
        psi = half * jnp.fft.irfftn(decay * jnp.fft.rfftn(half * psi), psi.shape)
        return psi * jax.lax.rsqrt(space.integrate(psi**2))

    return jax.lax.fori_loop(0, steps, step, psi)


def with_shrinking_steps(
    equation: Schrodinger, psi: Field, dts: jax.Array, steps: jax.Array
) -> Field:
    return jax.lax.scan(lambda psi, x: (relax(equation, psi, *x), None), psi, (dts, steps))[0]


def with_extrapolation(
    equation: Schrodinger, psi: Field, dts: jax.Array, steps: jax.Array
) -> Field:
    """Richardson's, to dt = 0. Each level starts from what the earlier ones predict for it."""
    levels: list[Field] = []

    def predicted(dt: jax.Array | float) -> Field:
        known = range(len(levels))
        weights = (
            math.prod((dt**2 - dts[j] ** 2) / (dts[i] ** 2 - dts[j] ** 2) for j in known if j != i)
            for i in known
        )
        return sum(weight * level for weight, level in zip(weights, levels, strict=True))

    for dt, count in zip(dts, steps, strict=True):
        levels.append(relax(equation, predicted(dt) if levels else psi, dt, count))
    return predicted(0.0)

"""Exponential Runge-Kutta methods for the KdV equation."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import hbvm_jax as hb

from ..equations import Field


def kdv_symbols(space: hb.FourierGalerkin) -> tuple[np.ndarray, np.ndarray]:
    """L and g in û′ = L û + g·FFT(u²)."""
    wavenumbers = 2 * np.pi * np.fft.rfftfreq(space.shape[0], space.spacing[0])
    wavenumbers[-1] = 0
    return 1j * wavenumbers**3, -3j * wavenumbers


def by_etdrk4(space: hb.FourierGalerkin, u0: Field, duration: float, steps: Any) -> Field:
    """Cox and Matthews' method, with coefficients averaged over a whole complex circle."""
    (linear, slope), h = kdv_symbols(space), duration / steps
    z = h * linear[:, None] + np.exp(2j * np.pi * (np.arange(32) + 0.5) / 32)[None]
    grow = jnp.exp(z)
    weights = [
        (jnp.exp(z / 2) - 1) / z,
        (grow * (4 - 3 * z + z**2) - 4 - z) / z**3,
        2 * (grow * (z - 2) + 2 + z) / z**3,
        (grow * (4 - z) - 4 - 3 * z - z**2) / z**3,
    ]
    whole, half, inner, first, middle, last = jax.lax.optimization_barrier(
        [jnp.exp(h * linear), jnp.exp(h * linear / 2), *(h * slope * w.mean(1) for w in weights)]
    )

    def square(v: Array) -> Array:
        return jnp.fft.rfft(jnp.fft.irfft(v) ** 2)

    def step(_: int, v: Array) -> Array:
        nv = square(v)
        a = half * v + inner * nv
        na = square(a)
        nb = square(half * v + inner * na)
        nc = square(half * a + inner * (2 * nb - nv))
        return whole * v + first * nv + middle * (na + nb) + last * nc

    return jnp.fft.irfft(jax.lax.fori_loop(0, steps, step, jnp.fft.rfft(u0)))


def by_rkstiff(space: hb.FourierGalerkin, u0: Field, duration: float, steps: int) -> np.ndarray:
    """Its fifth-order exponential method."""
    from rkstiff.etd5 import ETD5

    linear, slope = kdv_symbols(space)
    solver = ETD5(linear, lambda v: slope * np.fft.rfft(np.fft.irfft(v) ** 2))
    v = np.fft.rfft(u0)
    for _ in range(steps):
        v = solver.step(v, duration / steps)
    return np.fft.irfft(v)

"""The solvers to beat, each as lean as it can be written: no checks, and only the end state."""

import dataclasses
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import scipy.integrate
from jaxtyping import Array, Complex, Float

import hbvm_jax as hb

Field = Float[Array, "*grid"]
State = tuple[Field, Field]


@dataclasses.dataclass(frozen=True)
class SineGordon:
    """u_tt = Δu − factor·sin u, on the library's grid."""

    space: hb.FourierGalerkin
    end: float
    factor: Any = 1.0

    def potential(self, u: Field) -> Field:
        return self.factor * (1 - jnp.cos(u))

    def force(self, u: Field) -> Field:
        return -jax.grad(lambda u: jnp.sum(self.potential(u)))(u)

    def squared_wavenumbers(self) -> np.ndarray:
        (*full, last), shape = self.space.spacing, self.space.shape
        lines = [*map(np.fft.fftfreq, shape, full), np.fft.rfftfreq(shape[-1], last)]
        return sum((2 * np.pi * line) ** 2 for line in np.ix_(*lines))

    def acceleration(self, u: Field) -> Field:
        laplacian = jnp.fft.irfftn(-self.squared_wavenumbers() * jnp.fft.rfftn(u), u.shape)
        return laplacian + self.force(u)


def by_diffrax(
    acceleration: Callable[[Field], Field],
    y0: State,
    end: float,
    tol: Any,
    solver: Any,
    **options: Any,
) -> Field:
    # One array is faster than a pair.
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, args: jnp.stack([y[1], acceleration(y[0])])),
        solver,
        0.0,
        end,
        None,
        jnp.stack(y0),
        stepsize_controller=diffrax.PIDController(rtol=tol, atol=tol),
        **{"max_steps": None, "throw": False, **options},
    )
    return solution.ys[-1, 0]


def by_scipy(equation: SineGordon, y0: State, tol: float) -> np.ndarray:
    """NumPy's transforms, because a call into JAX for each evaluation would be slower."""
    squares, shape = equation.squared_wavenumbers(), equation.space.shape
    axes = range(len(shape))

    def rate(t: float, y: np.ndarray) -> np.ndarray:
        u, v = y.reshape(2, *shape)
        laplacian = np.fft.irfftn(-squares * np.fft.rfftn(u), shape, axes)
        return np.append(v, laplacian - equation.factor * np.sin(u))

    stepper = scipy.integrate.DOP853(
        rate, 0, np.ravel(y0), equation.end, rtol=max(tol, 3e-14), atol=tol
    )
    while stepper.status == "running":
        stepper.step()
    return stepper.y.reshape(2, *shape)[0]


def by_blanes_moan(equation: SineGordon, y0: State, steps: Any) -> Field:
    (first, *kicks), drifts = hb.BlanesMoan(6).weights()
    h = equation.end / steps
    # The last kick of one step and the first of the next are one.
    kicks[-1] += first

    def step(_: int, state: State) -> State:
        u, v = state
        for drift, kick in zip(drifts, kicks, strict=True):
            u += drift * h * v
            v += kick * h * equation.acceleration(u)
        return u, v

    u, v = y0
    return jax.lax.fori_loop(0, steps, step, (u, v + first * h * equation.acceleration(u)))[0]


def by_blanes_moan_exact_linear(equation: SineGordon, y0: State, steps: Any) -> Field:
    """Each drift is the exact flow of u_tt = Δu, so the grid does not limit the step."""
    (first, *kicks), drifts = hb.BlanesMoan(6).weights()
    h, shape, squares = equation.end / steps, equation.space.shape, equation.squared_wavenumbers()
    kicks[-1] += first
    angles = [drift * h * np.sqrt(squares) for drift in drifts]
    sines = [drift * h * jnp.sinc(a / np.pi) for drift, a in zip(drifts, angles, strict=True)]
    # Without the barrier XLA computes the rotations again in every step.
    rotations = jax.lax.optimization_barrier(list(zip(map(jnp.cos, angles), sines, strict=True)))

    def force(q: Complex[Array, "*modes"]) -> Complex[Array, "*modes"]:
        return jnp.fft.rfftn(equation.force(jnp.fft.irfftn(q, shape)))

    def step(_: int, state: State) -> State:
        q, p = state
        for (cosine, sine), kick in zip(rotations, kicks, strict=True):
            q, p = cosine * q + sine * p, cosine * p - squares * sine * q
            p += kick * h * force(q)
        return q, p

    q, p = map(jnp.fft.rfftn, y0)
    return jnp.fft.irfftn(
        jax.lax.fori_loop(0, steps, step, (q, p + first * h * force(q)))[0], shape
    )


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

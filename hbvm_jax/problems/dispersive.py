"""Problems for the Schrödinger and KdV equations."""

import jax.numpy as jnp
from jaxtyping import Array

from ..methods import HBVM
from ..systems import KdV, Schrodinger
from .grid import Grid
from .problem import Problem, following


def focusing(rho: Array) -> Array:
    return -(rho**2)


def cubic(u: Array) -> Array:
    return -(u**3)


def schrodinger_soliton(grid: Grid, speed: float = 1.0) -> Problem:
    """iψ_t + ψ_xx + 2|ψ|²ψ = 0: a travelling soliton."""

    def psi(x: Array, t: Array) -> Array:
        phase = speed * x / 2 + (1 - speed**2 / 4) * t
        return (jnp.cos(phase) + 1j * jnp.sin(phase)) / jnp.cosh(x - speed * t)

    system = Schrodinger(grid.build((-30, 30), 384, psi), focusing)
    return following(psi, system, (-5, 5), 0.1, HBVM(12, 6))


def schrodinger_breather(grid: Grid) -> Problem:
    """iψ_t + ψ_xx + 2|ψ|²ψ = 0: the bound pair of solitons from 2 sech x, of period π/4."""

    def psi(x: Array, t: Array) -> Array:
        top = jnp.cosh(3 * x) + 3 * jnp.exp(8j * t) * jnp.cosh(x)
        bottom = jnp.cosh(4 * x) + 4 * jnp.cosh(2 * x) + 3 * jnp.cos(8 * t)
        return 4 * jnp.exp(1j * t) * top / bottom

    system = Schrodinger(grid.build((-24, 24), 1024, psi), focusing)
    return following(psi, system, (0, 2), 0.0125, HBVM(12, 6))


def kdv_soliton(grid: Grid, speed: float = 4.0) -> Problem:
    """u_t + 6uu_x + u_xxx = 0: one soliton."""

    def u(x: Array, t: Array) -> Array:
        return speed / 2 / jnp.cosh(jnp.sqrt(speed) / 2 * (x - speed * t)) ** 2

    return following(u, KdV(grid.build((-20, 20), 256), cubic), (-1, 1), 0.025, HBVM(9, 6))


def kdv_two_solitons(grid: Grid) -> Problem:
    """u_t + 6uu_x + u_xxx = 0: a soliton of speed 16 overtakes one of speed 4."""

    def u(x: Array, t: Array) -> Array:
        top = 3 + 4 * jnp.cosh(2 * x - 8 * t) + jnp.cosh(4 * x - 64 * t)
        return 12 * top / (3 * jnp.cosh(x - 28 * t) + jnp.cosh(3 * x - 36 * t)) ** 2

    return following(u, KdV(grid.build((-25, 25), 768), cubic), (-0.5, 0.5), 0.005, HBVM(12, 8))

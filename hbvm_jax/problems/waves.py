"""Problems for the semilinear wave equation."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..methods import HBVM
from ..systems import SemilinearWave
from ..tracing import arguments
from .grid import Grid, with_velocity
from .problem import Problem


def one_minus_cosine(u: Array) -> Array:
    return 1 - jnp.cos(u)


def double_well(u: Array) -> Array:
    return (1 - u**2) ** 2 / 4


def sine_gordon(grid: Grid, gamma: float = 1.0) -> Problem:
    """Sine-Gordon: a breather for γ > 1, the double pole at γ = 1, a kink-antikink for γ < 1."""
    gamma = arguments.positive("gamma", gamma)

    def u(x: Array, t: Array) -> Array:
        amplitude = t / gamma * _sinc_of_root((1 - gamma**-2) * t**2)
        return 4 * jnp.arctan(amplitude / jnp.cosh(x / gamma))

    space = grid.build((-20, 20), 256, u)
    y0 = 0.0, jax.jit(lambda x: 4 / gamma / jnp.cosh(x / gamma))(space.x)
    system = SemilinearWave(space, one_minus_cosine)
    return Problem(system, y0, (0, 100), 0.5, HBVM(12, 6), exact=with_velocity(u, space.x))


def _sinc_of_root(z: Array) -> Array:
    """sin √z / √z: an entire function, which joins the three kinds of soliton smoothly."""
    small = jnp.abs(z) < 1e-2
    root = jnp.sqrt(jnp.where(small, 1.0, jnp.abs(z)))
    # Beyond 300 the square of sinh overflows, and the arctangent has long since saturated.
    far = jnp.where(z > 0, jnp.sin(root), jnp.sinh(jnp.minimum(root, 300.0))) / root
    return jnp.where(small, 1 - z / 6 * (1 - z / 20 * (1 - z / 42 * (1 - z / 72))), far)


def sine_gordon_ring(grid: Grid, radius: float = 3.0) -> Problem:
    """Sine-Gordon in 2D: a ring soliton at rest, which contracts and bounces."""
    space = grid.build([(-14, 14)] * 2, 256)
    u0 = 4 * jnp.arctan(jnp.exp(radius - jnp.hypot(*space.grid)))
    return Problem(SemilinearWave(space, one_minus_cosine), (u0, 0.0), (0, 10), 0.25, HBVM(8, 5))


def klein_gordon(grid: Grid, mass: float = 1.0) -> Problem:
    """Klein-Gordon, f = m²u²/2: three travelling waves that disperse."""

    def u(x: Array, t: Array) -> Array:
        waves = (jnp.cos(n * x - jnp.sqrt(n**2 + mass**2) * t) / n for n in (1, 2, 3))
        return sum(waves, jnp.zeros(()))

    space = grid.build((-np.pi, np.pi), 64, u)
    exact = with_velocity(u, space.x)
    system = SemilinearWave(space, lambda u: mass**2 * u**2 / 2)
    return Problem(system, exact(0), (0, 20), 0.25, HBVM(6, 6), exact=exact)


def _kink(x: Array, t: Array, speed: float) -> Array:
    return jnp.tanh((x - speed * t) / jnp.sqrt(2 * (1 - speed**2)))


def phi4(grid: Grid, speed: float = 0.2) -> Problem:
    """φ⁴, f = (1 − u²)²/4: a kink and an antikink collide."""

    def u(x: Array, t: Array) -> Array:
        return _kink(x + 6, t, speed) - _kink(x - 6, t, -speed) - 1

    space = grid.build((-30, 30), 384, lambda x, t: u(x, 0 * t))
    return Problem(SemilinearWave(space, double_well), with_velocity(u, space.x)(0), (0, 80), 0.5)


def phi4_kink(grid: Grid, speed: float = 0.5) -> Problem:
    """φ⁴: one travelling kink, between Dirichlet ends."""

    def u(x: Array, t: Array) -> Array:
        return _kink(x, t, speed)

    space = grid.build((-10, 10), 511, u, boundary="dirichlet")
    if not space.ends:
        raise ValueError("A single kink is not periodic: use Dirichlet or Neumann ends.")
    exact = with_velocity(u, space.x)
    return Problem(SemilinearWave(space, double_well), exact(-10), (-10, 10), 0.25, exact=exact)

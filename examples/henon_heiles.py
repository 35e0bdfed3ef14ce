"""A Poincaré section of the Hénon-Heiles system, with each orbit's largest Lyapunov exponent."""

import jax
import jax.numpy as jnp
import numpy as np

import hbvm_jax as hb
from experiments.figures import panels, save

jax.config.update("jax_enable_x64", True)

ENERGY, LEG, LEGS = 1 / 8, 50.0, 80


def potential(q: jax.Array) -> jax.Array:
    x, y = q
    return (x**2 + y**2) / 2 + x**2 * y - y**3 / 3


system = hb.MechanicalSystem(potential)
section = hb.Event(lambda t, state: state[0][0], direction=1)


def leg(state: jax.Array) -> tuple[jax.Array, hb.Events]:
    solution = hb.solve(system, tuple(state), (0, LEG), events=section, max_events=12)
    return jnp.stack(solution.ys)[:, -1], solution.events


def orbit(y: jax.Array, p_y: jax.Array) -> tuple[hb.Events, jax.Array]:
    """From x = 0. A tangent vector goes along, and is scaled back after each leg."""

    def advance(carry: tuple[jax.Array, jax.Array], _: None) -> tuple[tuple, tuple]:
        state, tangent, events = jax.jvp(leg, carry[:1], carry[1:], has_aux=True)
        growth = jnp.linalg.norm(tangent)
        return (state, tangent / growth), (events, jnp.log(growth))

    q = jnp.array([0, y])
    p = jnp.array([jnp.sqrt(2 * (ENERGY - potential(q)) - p_y**2), p_y])
    _, (events, logs) = jax.lax.scan(
        advance, (jnp.stack([q, p]), jnp.full((2, 2), 0.5)), length=LEGS
    )
    return events, jnp.cumsum(logs) / times


times = LEG * np.arange(1, LEGS + 1)
starts = [(y, 0) for y in (-0.35, -0.25, -0.15, 0.02, 0.1, 0.2, 0.55, 0.6)]
starts += [(0, p_y) for p_y in (-0.3, -0.27, 0.27, 0.3)]
events, exponents = jax.jit(jax.vmap(orbit))(*np.transpose(starts))
print("Lyapunov exponents:", np.round(exponents[:, -1], 4))

q, p = events.ys
energies = jnp.sum(p**2, axis=-1) / 2 + potential(jnp.moveaxis(q, -1, 0))
assert not events.dropped.any()
assert jnp.nanmax(abs(energies - ENERGY)) < 1e-14
# On a torus the estimate falls like ln(t)/t.
assert exponents[:, -1].min() < 0.002
assert exponents[:, -1].max() > 0.015

figure, (left, right) = panels(2)
for y, p_y, exponent in zip(q[..., 1], p[..., 1], exponents, strict=True):
    colour = "C1" if exponent[-1] > 0.005 else "C0"
    left.plot(y.ravel(), p_y.ravel(), ".", color=colour, markersize=1.2)
    right.loglog(times, exponent, color=colour)
left.set(xlabel="$y$", ylabel="$p_y$", title="x = 0 at H = 1/8: tori in blue, chaos in orange")
right.set(xlabel="$t$", title="the estimate of the largest Lyapunov exponent")
save(figure, "henon-heiles")

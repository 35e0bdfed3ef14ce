"""Learn the potential of a wave equation, as a network, from trajectories."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

import hbvm_jax as hb

from . import figures

jax.config.update("jax_enable_x64", True)

STEPS = 2000
space = hb.FourierGalerkin((0, 2 * np.pi), 16)
starts = np.array([c + a * np.sin(space.x) for c, a in [(0, 3.5), (2, 1.5), (-2, 1.5)]])


def truth(u: Array) -> Array:
    return 1 - jnp.cos(u) + u**2 / 20


def trajectories(potential: Callable, method: hb.HBVM) -> Float[Array, "starts times points"]:
    wave = hb.SemilinearWave(space, potential)
    options = {"h": 0.25, "method": method, "t_eval": np.linspace(0, 1, 5)}
    return jax.vmap(lambda u: hb.solve(wave, (u, 0), (0, 1), **options).ys[0])(starts)


data = trajectories(truth, hb.HBVM(12, 6))
optimiser = optax.adam(optax.cosine_decay_schedule(0.05, STEPS))


@eqx.filter_jit
def descend(network: eqx.nn.MLP, state: optax.OptState) -> tuple[eqx.nn.MLP, optax.OptState, Array]:
    def misfit(network: eqx.nn.MLP) -> Array:
        return jnp.mean((trajectories(network, hb.HBVM(4, 3)) - data) ** 2)

    loss, gradient = eqx.filter_value_and_grad(misfit)(network)
    updates, state = optimiser.update(gradient, state)
    return eqx.apply_updates(network, updates), state, loss


network = eqx.nn.MLP("scalar", "scalar", 16, 2, jnp.tanh, key=jax.random.key(0))
state, losses = optimiser.init(eqx.filter(network, eqx.is_array)), []
for _ in range(STEPS):
    network, state, loss = descend(network, state)
    losses.append(loss)

# Trajectories fix the potential only up to a constant.
u = jnp.linspace(-3.5, 3.5, 201)
learned = jax.vmap(network)(u) - network(u[100])
error = jnp.abs(learned - truth(u)).max()
print(f"largest error of the potential on [-3.5, 3.5]: {error:.4f}")

figure, (left, right) = figures.panels()
left.plot(u, truth(u), linewidth=4, alpha=0.4, label="true")
left.plot(u, learned, "--", label="learned")
left.set(xlabel="u", ylabel="f(u) − f(0)")
left.legend()
right.semilogy(losses)
right.set(xlabel="step of Adam", ylabel="mean squared misfit")
figures.save(figure, "learn-potential")
if error > 0.01 * truth(u).max():
    raise SystemExit("The learned potential is off by more than 1%.")

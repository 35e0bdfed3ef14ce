# %% [markdown]
# # Fitting a potential through the solver
#
# Whatever the potential closes over can be differentiated. We watch a wave in the double
# sine-Gordon potential $f(u) = a(1 - \cos u) + b(1 - \cos 2u)$, and recover $a$ and $b$.

# %%
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax

import hbvm_jax as hb

jax.config.update("jax_enable_x64", True)

space = hb.FourierGalerkin((-10, 10), points=64)


def potential(u, weights):
    return weights[0] * (1 - jnp.cos(u)) + weights[1] * (1 - jnp.cos(2 * u))


def simulate(weights):
    wave = hb.SemilinearWave(space, lambda u: potential(u, weights))
    y0 = (0.0, lambda x: 3 / jnp.cosh(x))
    return hb.solve(wave, y0, (0, 3), h=0.25, t_eval=jnp.linspace(0, 3, 7)).ys[0]


truth = jnp.array([1.0, 0.3])
data = simulate(truth) + 0.05 * jax.random.normal(jax.random.key(0), (7, 64))

# %% [markdown]
# `jax.grad` needs no setting: the solver differentiates its solved stage equations.

# %%
optimiser = optax.adam(optax.cosine_decay_schedule(0.1, 150))


@jax.jit
def descend(weights, state):
    gradient = jax.grad(lambda weights: jnp.mean((simulate(weights) - data) ** 2))(weights)
    updates, state = optimiser.update(gradient, state)
    return optax.apply_updates(weights, updates), state


weights = guess = jnp.array([0.5, 0.0])
state = optimiser.init(weights)
for _ in range(150):
    weights, state = descend(weights, state)
assert jnp.allclose(weights, truth, atol=0.02)
weights

# %%
u = jnp.linspace(-jnp.pi, jnp.pi, 200)
plt.plot(u, potential(u, truth), linewidth=5, alpha=0.3, label="true")
plt.plot(u, potential(u, weights), "--", label="fitted")
plt.plot(u, potential(u, guess), ":", label="first guess")
plt.gca().set(xlabel="u", ylabel="f(u)")
plt.legend()
plt.show()

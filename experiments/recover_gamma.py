"""Recover γ from noisy samples of a sine-Gordon breather, by descent through the solver."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

import hbvm_jax as hb

from . import figures

jax.config.update("jax_enable_x64", True)

TRUTH, GUESS, NOISE = 1.3, 1.7, 0.2
TS, SENSORS = np.linspace(0, 8, 33), np.array([112, 128, 140])


def readings(gamma: Float[Array, ""]) -> Float[Array, "times sensors"]:
    problem = hb.problems.get("sine-gordon", gamma=gamma)
    return problem.solve(t_span=(0, 8), t_eval=TS, observe=lambda t, y: y[0][SENSORS]).ys


# The samples come from the exact solution, so that the solver is not checked against itself.
exact = jax.vmap(hb.problems.get("sine-gordon", gamma=TRUTH).exact)(TS)[0][:, SENSORS]
samples = exact + NOISE * np.random.default_rng(0).normal(size=exact.shape)
optimiser = optax.adam(optax.cosine_decay_schedule(0.05, 120))


@jax.jit
def descend(gamma: Array, state: optax.OptState) -> tuple[Array, optax.OptState]:
    slope = jax.grad(lambda gamma: jnp.mean((readings(gamma) - samples) ** 2))(gamma)
    update, state = optimiser.update(slope, state)
    return gamma + update, state


gammas = [jnp.float64(GUESS)]
state = optimiser.init(gammas[0])
for _ in range(120):
    gamma, state = descend(gammas[-1], state)
    gammas.append(gamma)
deviation = NOISE / jnp.linalg.norm(jax.jacfwd(readings)(gamma))
print(f"γ = {gamma:.4f} ± {deviation:.4f}; the truth is {TRUTH}")

figure, (left, right) = figures.panels()
left.plot(TS, samples, "k.", markersize=4, label=["samples", "", ""])
left.plot(TS, readings(GUESS), "C1:", label=["first guess", "", ""])
left.plot(TS, readings(gamma), "C0", label=["fit", "", ""])
left.set(xlabel="t", ylabel="u at three points")
left.legend()
right.plot(gammas, label="estimate")
right.axhline(TRUTH, color="k", linestyle="--", linewidth=0.8, label="truth")
right.set(xlabel="step of Adam", ylabel="γ")
right.legend()
figures.save(figure, "recover-gamma")
if abs(gamma - TRUTH) > 3 * deviation:
    raise SystemExit("The estimate is further from the truth than the noise explains.")

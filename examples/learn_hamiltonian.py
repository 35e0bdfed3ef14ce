"""Learn a Hamiltonian from noisy trajectories of different lengths, and run it for a long time."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import hbvm_jax as hb
from experiments.figures import panels, save

jax.config.update("jax_enable_x64", True)

TRAJECTORIES, LONGEST, NOISE, UPDATES, END = 16, 16, 0.02, 1200, 5000.0


def pendulum(q: jax.Array, p: jax.Array) -> jax.Array:
    return p**2 / 2 + 1 - jnp.cos(q)


class Energy(eqx.Module):
    network: eqx.nn.MLP

    def __call__(self, q: jax.Array, p: jax.Array) -> jax.Array:
        return self.network(jnp.stack([q, p]))


def trajectory(energy: Energy, start: jax.Array, ts: jax.Array, tol: float) -> jax.Array:
    system = hb.HamiltonianSystem(energy)
    return jnp.stack(hb.solve(system, tuple(start), (ts[0], ts[-1]), t_eval=ts, tol=tol).ys, -1)


# Each trajectory has its own times. A short one repeats its last time, which a mask leaves out.
random = np.random.default_rng(0)
counts = random.integers(LONGEST // 2, LONGEST + 1, TRAJECTORIES)
rows = [np.cumsum(random.uniform(0.02, 0.25, count)) for count in counts]
times = np.stack([np.pad(row, (0, LONGEST - len(row)), mode="edge") for row in rows])
mask = np.arange(LONGEST) < counts[:, None]
starts = random.uniform(-1.6, 1.6, (TRAJECTORIES, 2))
data = np.stack([trajectory(pendulum, y0, ts, 1e-9) for y0, ts in zip(starts, times, strict=True)])
data += NOISE * random.normal(size=data.shape)


def misfit(unknowns: tuple[Energy, jax.Array]) -> jax.Array:
    """The first observations are noisy too, so the initial states are learned with the energy."""
    energy, starts = unknowns
    predicted = jax.vmap(lambda y0, ts: trajectory(energy, y0, ts, 1e-4))(starts, times)
    return jnp.mean((predicted - data) ** 2, where=mask[..., None])


optimiser = optax.adam(optax.cosine_decay_schedule(0.05, UPDATES), b2=0.99)


@eqx.filter_jit
def update(unknowns: tuple, state: optax.OptState) -> tuple[tuple, optax.OptState, jax.Array]:
    loss, gradient = eqx.filter_value_and_grad(misfit)(unknowns)
    changes, state = optimiser.update(gradient, state)
    return eqx.apply_updates(unknowns, changes), state, loss


network = eqx.nn.MLP(2, "scalar", 16, 1, jnp.tanh, key=jax.random.key(0))
unknowns = Energy(network), jnp.asarray(data[:, 0])
state = optimiser.init(eqx.filter(unknowns, eqx.is_array))
for _ in range(UPDATES):
    unknowns, state, loss = update(unknowns, state)
energy, _ = unknowns
print(f"The misfit is {loss**0.5:.3f}, and the noise {NOISE}.")

# The same learned model over a long run, at the same tolerance.
ts, y0, tol = np.linspace(0, END, 1001), np.array([1.5, 0.0]), 1e-8
ours = trajectory(energy, y0, ts, tol)
flow = diffrax.ODETerm(lambda t, y, _: jnp.array([1, -1]) * jax.grad(energy.network)(y)[::-1])
options = {"stepsize_controller": diffrax.PIDController(tol, tol), "saveat": diffrax.SaveAt(ts=ts)}
theirs = diffrax.diffeqsolve(flow, diffrax.Tsit5(), 0, END, None, y0, max_steps=None, **options).ys
errors = [abs(jax.vmap(energy.network)(ys) - energy.network(y0)) for ys in (ours, theirs)]
print(f"The energy drifts by {errors[0].max():.0e}, and by {errors[1].max():.0e} under Tsit5.")
assert loss**0.5 < 1.1 * NOISE
assert errors[0].max() < 1e-12

figure, (left, right) = panels(2)
q, p = np.meshgrid(*[np.linspace(-2.4, 2.4, 80)] * 2)
levels, learned = [0.2, 0.6, 1.1, 1.7], jnp.vectorize(energy)(q, p) - energy(0.0, 0.0)
left.contour(q, p, pendulum(q, p), levels, colors="0.8", linewidths=4)
left.contour(q, p, learned, levels, colors="C0", linestyles="dashed")
left.plot(*data[mask].T, ".", color="C1", markersize=3)
left.set(
    xlabel="$q$", ylabel="$p$", title="the data, the true H (grey) and the learned one (dashed)"
)
for error, name in zip(errors, ["hbvm_jax", "Tsit5"], strict=True):
    right.semilogy(ts[1:], np.maximum(error[1:], 1e-16), label=name)
right.set(xlabel="$t$", title="the error in the learned energy, both at tol = 1e-8")
right.legend()
save(figure, "learn-hamiltonian")

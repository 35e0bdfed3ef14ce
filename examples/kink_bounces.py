"""A φ⁴ kink and antikink collide. In narrow windows of speed they escape after a second bounce."""

import jax
import jax.numpy as jnp
import numpy as np

import hbvm_jax as hb
from experiments.figures import panels, save

jax.config.update("jax_enable_x64", True)

# A damping layer takes the radiation, which would come round the ring.
space = hb.FourierGalerkin((-30, 30), 320)
phi4 = hb.SemilinearWave(
    space, lambda u: (u**2 - 1) ** 2 / 2, damping=lambda x: 1 + jnp.tanh((abs(x) - 24) / 1.5)
)
bounce = hb.Event(lambda t, state: space.evaluate(state[0], 0.0), direction=-1)
escape = hb.Event(lambda t, state: space.evaluate(state[0], 6.0), direction=1, terminal=True)


def collide(v: float, **options: object) -> hb.Solution:
    gamma = 1 / jnp.sqrt(1 - v**2)
    left, right = jnp.tanh(gamma * (7 + space.x)), jnp.tanh(gamma * (7 - space.x))
    y0 = left + right - 1, -gamma * v * (2 - left**2 - right**2)
    return hb.solve(phi4, y0, (0, 200), tol=1e-5, events=[bounce, escape], max_events=64, **options)


def count(v: float) -> dict[str, jax.Array]:
    which = collide(v).events.which
    return {"bounces": jnp.sum(which == 0), "escapes": jnp.any(which == 1)}


speeds = np.linspace(0.18, 0.28, 201)
result = hb.sweep(count, {"v": speeds}).values
bounces = np.where(result["escapes"], result["bounces"], 0)

critical, twice = speeds[bounces == 1].min(), speeds[bounces == 2]
windows = np.split(twice, np.flatnonzero(np.diff(twice) > 0.00075) + 1)
print(f"One bounce from v = {critical:.4f}; two in", *(f"{w[0]:.4f}-{w[-1]:.4f}" for w in windows))
assert 0.259 < critical < 0.262
assert (bounces[speeds >= critical] == 1).all()
assert len(windows) >= 4

figure, (left, right) = panels(2)
left.plot(speeds, bounces, "o", markersize=3)
left.set(
    xlabel="speed v", ylabel="bounces before the escape", title="0 means still bound at t = 200"
)
left.set_yticks(range(bounces.max() + 1))
ts = np.linspace(0, 75, 301)
u, _ = collide(0.2, t_eval=ts).ys
image = right.pcolormesh(ts, space.x, u.T, cmap="RdBu_r", vmin=-1.7, vmax=1.7, shading="gouraud")
right.set(xlabel="t", ylabel="x", ylim=(-12, 12), title="two bounces at v = 0.2")
figure.colorbar(image, ax=right, label="u")
save(figure, "kink-bounces")

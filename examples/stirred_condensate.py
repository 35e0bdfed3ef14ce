"""A laser beam, dragged through a trapped condensate, sheds pairs of quantum vortices."""

import jax
import jax.numpy as jnp
import numpy as np

import hbvm_jax as hb
from experiments.figures import panels, save

jax.config.update("jax_enable_x64", True)


def potential(rho: jax.Array, x: jax.Array, y: jax.Array, t: jax.Array) -> jax.Array:
    """The trap, the beam and the repulsion. The beam starts at rest, and circles the centre."""
    angle = 0.5 * (t - jnp.tanh(t))
    beam = 10 * jnp.exp(-((x - 4 * jnp.cos(angle)) ** 2 + (y - 4 * jnp.sin(angle)) ** 2))
    return ((x**2 + y**2) / 16 + beam) * rho + rho**2 / 2


space = hb.FourierGalerkin([(-12, 12)] * 2, points=96)
condensate = hb.Schrodinger(space, potential)
rest = hb.ground_state(condensate, guess=1.0, mass=600.0)
stirred = hb.solve(condensate, rest.state, (0, 8), tol=1e-5)
print(rest, stirred, sep="\n")


def windings(psi: np.ndarray) -> np.ndarray:
    """The turns of the phase around each cell of the grid, well inside the cloud."""
    corners = [np.roll(psi, shift, (0, 1)) for shift in [(0, 0), (-1, 0), (-1, -1), (0, -1)]]
    turns = sum(np.angle(corners[i] * corners[i - 1].conj()) for i in range(4)) / (2 * np.pi)
    return np.where(np.hypot(*space.grid) < 7.5, np.rint(turns), 0)


before, after = np.asarray(stirred.ys)
assert not windings(before).any()
assert (windings(after) > 0).any()
assert (windings(after) < 0).any()
# The energy has risen by the work of the beam, to round-off.
assert stirred.work[-1] > 1
assert abs(stirred.energy_error[-1]) < 1e-11 * stirred.energy[-1]

figure, axes = panels(2)
x, y = map(np.asarray, space.grid)
for ax, psi, title in zip(axes, (before, after), ("ground state", "stirred, t = 8"), strict=True):
    image = ax.pcolormesh(x, y, abs(psi) ** 2, vmin=0, vmax=6, shading="gouraud")
    ax.set(title=title, xlabel="x", ylabel="y", aspect="equal")
for sign, colour in (1, "white"), (-1, "orange"):
    centres = [axis[windings(after) == sign] + space.spacing[0] / 2 for axis in (x, y)]
    axes[1].scatter(*centres, 90, "none", edgecolors=colour, label=f"winding {sign:+d}")
axes[1].legend(facecolor="grey", labelcolor="white", loc="lower right")
figure.colorbar(image, ax=axes, label="|ψ|²")
save(figure, "stirred-condensate")

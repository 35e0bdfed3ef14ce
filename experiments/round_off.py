"""Kepler over 10⁶ steps: the energy error is a random walk, growing like √t and not like t."""

import jax
import jax.numpy as jnp
import numpy as np

import hbvm_jax as hb

from . import figures

jax.config.update("jax_enable_x64", True)

ORBITS = np.unique(np.geomspace(1, 10_000, 60).round())
problem = hb.problems.get("kepler", eccentricity=0.6)


def energy_error(start: jax.Array) -> jax.Array:
    """One run cannot show a growth rate, so the same orbit is begun at several of its points."""
    ts = 2 * np.pi * ORBITS
    options = {"h": 2 * np.pi / 100, "method": hb.HBVM(12, 6), "t_eval": ts}
    return hb.solve(problem.system, problem.exact(start), (0, ts[-1]), **options).energy_error


errors = hb.sweep(energy_error, {"start": jnp.linspace(0, 6, 16)}, batch_size=1).values
typical, late = np.sqrt(np.mean(errors**2, axis=0)), ORBITS >= 10
exponent, offset = np.polyfit(np.log(ORBITS[late]), np.log(typical[late]), 1)
print(f"largest error {np.abs(errors).max():.1e}; growth like t^{exponent:.2f}")
print(f"{np.count_nonzero(errors[:, -1] > 0)} of {len(errors)} runs end above their first energy")

figure, (left, right) = figures.panels()
left.plot(100 * ORBITS, errors.T, "C0", linewidth=0.6)
left.set(xlabel="steps", ylabel="H − H₀", title="HBVM(12,6), e = 0.6, 16 runs")
right.loglog(100 * ORBITS, typical, "o", markersize=3, label="root mean square")
for power, style, label in (0.5, "k--", "√t"), (1, "k:", "t"):
    right.loglog(
        100 * ORBITS, typical[late][0] * (ORBITS / ORBITS[late][0]) ** power, style, label=label
    )
right.set(xlabel="steps", ylabel="energy error")
right.legend()
figures.save(figure, "round-off")
if np.abs(errors).max() > 1e-13 or not 0.35 < exponent < 0.65:
    raise SystemExit("The energy error is too large, or does not grow like √t.")

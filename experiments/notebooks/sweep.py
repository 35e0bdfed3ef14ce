# %% [markdown]
# # A sweep over γ and h
#
# `sweep` calls a function over a grid of its arguments, on every core or device. Here it asks how
# long a step HBVM(8,4) can take on sine-Gordon breathers of different widths. The warning counts
# the members whose step is too long.

# %%
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import hbvm_jax as hb

jax.config.update("jax_enable_x64", True)


def run(gamma, h):
    problem = hb.problems.get("sine-gordon", gamma=gamma)
    solution = problem.solve(t_span=(0, 50), h=h, method=hb.HBVM(8, 4), throw=False)
    return {"error": problem.error(solution)[-1], "energy": jnp.abs(solution.energy_error[-1])}


axes = {"gamma": jnp.linspace(1.01, 1.3, 16), "h": [4, 2, 1, 0.5, 0.25]}
folder = Path(tempfile.mkdtemp())
grid = hb.sweep(run, axes, store=folder / "store", progress=True)
grid

# %% [markdown]
# The error falls like $h^8$ until it meets the floor set by the periodic box, and the energy error
# like $h^{16}$. A member that failed would be marked by a cross.

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.5), layout="constrained")
hb.plot.sweep_map(grid, left, value=grid.values["error"], label="error", log=True)
hb.plot.sweep_map(grid, right, value=grid.values["energy"], label="energy error", log=True)
plt.show()

# %% [markdown]
# Each finished batch is in the store, so this second call computes nothing. After an interruption
# it would compute only what was missing.

# %%
dataset = hb.sweep(run, axes, store=folder / "store").to_xarray()
dataset.to_netcdf(folder / "sweep.nc")
dataset.error.max("gamma").to_series()

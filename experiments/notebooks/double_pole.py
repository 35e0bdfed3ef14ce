# %% [markdown]
# # The double pole, and why energy matters
#
# The sine-Gordon equation $u_{tt} = u_{xx} - \sin u$, started from $u = 0$ and
# $u_t = (4/\gamma)\,\mathrm{sech}(x/\gamma)$, has the energy $16/\gamma$. Below 16 the solution is
# a breather, which oscillates. Above 16 it is a kink and an antikink, which fly apart. The double
# pole lies exactly between, so the least loss of energy changes the kind of solution.

# %%
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import hbvm_jax as hb

jax.config.update("jax_enable_x64", True)

space = hb.FourierGalerkin((-20, 20), points=200)
wave = hb.SemilinearWave(space, potential=lambda u: 1 - jnp.cos(u))
y0 = (0.0, lambda x: 4 / jnp.cosh(x))
ts = jnp.linspace(0, 100, 101)
wave

# %% [markdown]
# HBVM(1,1) is the implicit midpoint rule. HBVM(5,1) has the same order and the same unknowns, but
# integrates the force along each step with five nodes in place of one. At order 2 neither is
# accurate, and both say so in a warning.

# %%
midpoint = hb.solve(wave, y0, (0, 100), h=0.1, method=hb.HBVM(1, 1), t_eval=ts)
conserving = hb.solve(wave, y0, (0, 100), h=0.1, method=hb.HBVM(5, 1), t_eval=ts, progress=True)
conserving

# %%
figure, (left, middle, right) = plt.subplots(1, 3, figsize=(13, 3.5), layout="constrained")
hb.plot.spacetime(midpoint, left).set_title("HBVM(1,1): a breather")
hb.plot.spacetime(conserving, middle).set_title("HBVM(5,1): the double pole")
hb.plot.energy_error(midpoint, right)
hb.plot.energy_error(conserving, right).legend()
plt.show()

# %% [markdown]
# For accuracy, raise the order and lengthen the step. What is left of the error comes from the
# periodic box: the exact solution lives on the whole line.

# %%
accurate = hb.solve(wave, y0, (0, 100), h=1.0, method=hb.HBVM(12, 8), t_eval=ts)
exact = 4 * jnp.arctan(100 / jnp.cosh(space.x))
for name, solution in ("(1,1)", midpoint), ("(5,1)", conserving), ("(12,8)", accurate):
    print(f"HBVM{name:7} error {jnp.abs(solution.ys[0][-1] - exact).max():.1e}")

# %%
hb.plot.animate(accurate)

"""The default method for particles against HBVM(20, 8), by the tolerance and by the force."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import hbvm_jax as hb

from .tables import header, row
from .timing import interleaved

TOLS = 1e-3, 1e-5, 1e-9, 1e-12


def _lennard_jones(q: jax.Array) -> jax.Array:
    squares = jnp.sum((q[:, None] - q) ** 2, -1) + np.eye(len(q))
    return 2 * jnp.sum(squares**-6 - squares**-3)


def _problems() -> Iterator[tuple[str, Any, Any, Any]]:
    kepler = hb.problems.get("kepler")
    yield "kepler", kepler.system, kepler.y0, kepler.t_span
    network = eqx.nn.MLP(2, "scalar", 32, 2, jnp.tanh, key=jax.random.key(0))
    neural = hb.MechanicalSystem(lambda q: q @ q / 2 + network(q))
    yield "a neural potential", neural, (np.array([1, -0.5]), np.array([0.3, 1])), (0, 100)
    lattice = 1.12 * np.indices((3, 3, 3)).reshape(3, -1).T
    atoms = lattice, 0.3 * np.random.default_rng(0).normal(size=lattice.shape)
    yield "27 Lennard-Jones atoms", hb.MechanicalSystem(_lennard_jones), atoms, (0, 2)


def particles() -> None:
    header("problem", "tol", "default", "ms", "HBVM(20, 8), ms", "error", "energy error")
    for name, system, y0, span in _problems():
        solve = partial(hb.solve, system, t_span=span, throw=False)
        plain = jax.jit(partial(solve, method=hb.HBVM(20, 8)))
        exact = plain(y0, tol=1e-15).ys[0][-1]
        for tol in TOLS:
            default = jax.jit(partial(solve, tol=tol))
            times = interleaved(partial(default, y0), partial(plain, y0, tol=tol))
            found = default(y0)
            error = np.abs(found.ys[0][-1] - exact).max() / np.abs(exact).max()
            drift = np.abs(found.energy_error / found.energy).max()
            cells = *(f"{1e3 * x:.1f}" for x in times), f"{error:.0e}", f"{drift:.0e}"
            row(name, f"{tol:.0e}", found.method, *cells)

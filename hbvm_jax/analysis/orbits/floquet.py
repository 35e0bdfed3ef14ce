"""Floquet multipliers, from the transfer matrices of the m segments of an orbit.

Their product would lose the small multipliers of an unstable orbit in the round-off of the large
ones. But the cyclic matrix that takes each node to the next has the mth roots of the multipliers as
its eigenvalues, and those differ far less. See Fairgrieve and Jepson, "O.K. Floquet multipliers",
SIAM J. Numer. Anal. 28 (1991), for this difficulty.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ...systems.system import Scalar
from ..eigenvalues import eigenpairs, uncertainties
from .shooting import Nodes

# One root of each multiplier lies in a sector that is turned by this angle. Its edge then avoids
# the negative multipliers.
_TURN = 1.2345


def multipliers(
    transfers: Float[Array, "m n n"], units: Nodes, error: Scalar
) -> tuple[Complex[Array, " n"], Bool[Array, ""]]:
    """The multipliers, largest first, and whether none is outside the unit circle.

    `error` is the relative error of the matrices. A multiplier that is within its own error of the
    circle, or of 1, is put there.
    """
    segments, size = units.shape
    blocks = transfers * units[:, None, :] / jnp.roll(units, -1, axis=0)[:, :, None]
    successors = np.roll(np.eye(segments, dtype=units.dtype), 1, axis=0)
    cyclic = jnp.einsum("ts,sij->tisj", successors, blocks).reshape(segments * size, -1)
    pairs = eigenpairs(cyclic)
    errors = uncertainties(lambda rows: rows @ cyclic.T, pairs, error)

    chosen = jnp.argsort(jnp.abs(jnp.angle(pairs.values * np.exp(-1j * _TURN / segments))))[:size]
    roots, errors = pairs.values[chosen], errors[chosen]
    logs = jnp.where(jnp.abs(jnp.abs(roots) - 1) <= errors, 0.0, jnp.log(jnp.abs(roots)))
    angles = segments * jnp.angle(roots)
    is_real = jnp.abs(jnp.sin(angles)) <= segments * errors / jnp.abs(roots)
    phases = jnp.where(is_real, jnp.sign(jnp.cos(angles)), jnp.exp(1j * angles))
    # On the circle, the multipliers are in order of their angle from 1.
    order = jnp.lexsort((-phases.imag, -jnp.float32(phases.real), -jnp.float32(logs)))
    return (jnp.exp(segments * logs) * phases)[order], jnp.all(logs <= 0)

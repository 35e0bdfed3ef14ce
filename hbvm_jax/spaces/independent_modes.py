"""Orthonormal coordinates for the real fields of a space.

The array of modes is redundant. It has zeros above the degree of a Fourier space, and the real FFT
stores some coefficients together with their conjugates. An eigensolver would take every redundant
entry for a mode of its own.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .basis import Basis, per_mode_shape
from .periodic import PeriodicAxis


class IndependentModes(NamedTuple):
    """The coordinates are `norms * modes[chosen]`, and the modes `factors * coordinates[sources]`.

    Here the modes of one real field are flattened, and a cell of the grid has unit volume.
    """

    chosen: Int[np.ndarray, " coordinates"]
    norms: Float[np.ndarray, " coordinates"]
    sources: Int[np.ndarray, " modes"]
    factors: Float[np.ndarray, " modes"]
    #: The entry of the spectrum of which each coordinate is the real or the imaginary part.
    entries: Int[np.ndarray, " coordinates"]


@functools.lru_cache(maxsize=8)
def independent_modes(basis: Basis) -> IndependentModes:
    shape = per_mode_shape(basis)
    own = np.arange(np.prod(shape)).reshape(shape)
    if not basis.periodic:
        ones = np.ones(own.size)
        return IndependentModes(own.ravel(), ones, own.ravel(), ones, own.ravel())

    periodic = {i: axis for i, axis in enumerate(basis.axes) if isinstance(axis, PeriodicAxis)}
    *others, last = periodic
    mirrored, is_kept = own, np.ones(shape, bool)
    for i in others:
        mirrored = np.roll(np.flip(mirrored, i + 1), 1, i + 1)
    for i, axis in periodic.items():
        is_kept &= abs(basis.indices[i]) <= axis.modes
    has_conjugate = np.broadcast_to(2 * basis.indices[last] % periodic[last].points == 0, shape)
    conjugate = np.where(has_conjugate, mirrored, own)

    # The first half of each of these arrays is for the real parts.
    first = np.minimum(own, conjugate)
    originals = np.concatenate([first, first + own.size]).ravel()
    imaginary_signs = np.where(has_conjugate, np.sign(conjugate - own), 1)
    signs = np.concatenate([is_kept, is_kept * imaginary_signs]).ravel()
    norms = np.tile(np.sqrt(basis.weights * np.where(conjugate == own, 1, 2)).ravel(), 2)
    chosen = np.flatnonzero((originals == np.arange(originals.size)) & (signs != 0))
    sources = np.minimum(np.searchsorted(chosen, originals), len(chosen) - 1)
    return IndependentModes(chosen, norms[chosen], sources, signs / norms, chosen % own.size)

"""The result of `space.power_spectrum`."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Array, Float

if TYPE_CHECKING:
    import xarray


class Spectrum(NamedTuple):
    """The pair `(k, power)`. Under `observe`, `vmap` or `sweep` both gain the same leading axes.

    Return it whole, and a dataset has `k` as the coordinate of `power`. To change the power and
    keep that, use `spectrum._replace(power=...)`.

    Attributes:
        k: The mean |k| of the modes in each shell, or the middle of a shell that has none.
        power: The mean power of the modes in each shell, or zero if it has none.
    """

    k: Float[Array, "*batch shells"]
    power: Float[Array, "*batch_and_rows shells"]

    def to_xarray(self) -> "xarray.Dataset":
        """The power with the coordinate k, ready for `to_netcdf` and `hbvm_jax.load`."""
        from ..storage.datasets.writing import spectrum_to_dataset

        return spectrum_to_dataset(self)


def is_spectrum(value: object) -> bool:
    """Whether `value` is a `Spectrum` whose `k` still labels the last axis of its `power`."""
    if not isinstance(value, Spectrum):
        return False
    k, power = (list(getattr(x, "shape", ())) for x in value)
    return 0 < len(k) <= len(power) and k == [*power[: len(k) - 1], power[-1]]


def common_wavenumbers(k: Float[np.ndarray, "..."], axis: int) -> Float[np.ndarray, "..."] | None:
    """`k` without an `axis` along which it does not vary, or None if it does vary.

    The NaN that follows a failure is ignored. So is round-off, because two compiled programs need
    not agree in their last bits.
    """
    common = np.fmax.reduce(k, axis, initial=np.nan, keepdims=True)
    varies = common - k > 32 * np.finfo(k.dtype).eps * abs(common)
    return None if varies.any() else common.squeeze(axis)

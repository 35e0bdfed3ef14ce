"""Gaussian random fields on a periodic grid, made by filtering white noise.

The covariance of a field in a box of volume V is (1/V) Σ P(|k|) exp(ik·(x − x′)). It is a circulant
matrix with the eigenvalues P/ΔV, where ΔV is the volume of a cell, so its square root multiplies
each mode by √(P/ΔV). Noise that is drawn on the grid has the right symmetry between k and −k, and
so the mean and the Nyquist modes need no special case.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact, PRNGKeyArray

from ..parallel import spread
from ..parallel.placement import known_if_whole
from ..tracing import arguments
from ..tracing.precision import highest_precision
from ..tracing.transforms import concrete, is_compiling, is_traced, one_or_nan, real_dtype, times
from .fourier import FourierBasis
from .wavenumbers import fundamentals, magnitudes, root

Power = Callable[[Float[Array, "*modes"]], ArrayLike] | ArrayLike


def gaussian_field(
    basis: FourierBasis, spacing: Sequence[Any], key: PRNGKeyArray, power: Power, dtype: Any
) -> Inexact[Array, "*grid"]:
    key, dtype = _one_key(key), _inexact(dtype)
    if is_compiling() and callable(power):
        with np.errstate(all="ignore"):
            arguments.require_pure("power", lambda: power(jnp.arange(2.0)))
    with known_if_whole():
        values = _on_modes(power, magnitudes(basis, fundamentals(basis, spacing)))
    return _filtered_noise(basis, dtype, key, values, math.prod(spacing))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _filtered_noise(
    basis: FourierBasis,
    dtype: np.dtype,
    key: PRNGKeyArray,
    power: Float[Array, "*modes"],
    cell: Float[ArrayLike, ""],
) -> Inexact[Array, "*grid"]:
    # The two parts of a complex field are independent, and each has half of the power.
    parts = 2 if dtype.kind == "c" else 1
    noise = spread(jax.random.normal(key, (parts, *basis.shape), real_dtype()))
    field = basis.to_grid(times(root(power) / jnp.sqrt(parts * cell), basis.to_modes(noise)))
    return (jax.lax.complex(*field) if parts == 2 else field[0]).astype(dtype)


def _on_modes(power: Power, k: Float[Array, "*modes"]) -> Float[Array, "*modes"]:
    """The power at `k`. Invalid values are refused if they are known, and otherwise give NaN."""
    if is_traced(k):
        # The commonest fault is at k = 0, which is known even if the size of the box is not.
        with jax.ensure_compile_time_eval():
            probe = jnp.arange(2.0)
            _require_valid(_evaluated(power, probe)[:1], probe[:1])
    values = _evaluated(power, k)
    _require_valid(values, k)
    if not is_traced(values):
        return values
    # In `jnp.where(k == 0, 0, a / k**2)` the unused branch would make the gradient NaN. So the
    # derivative comes from a second evaluation, which avoids k = 0 if that mode has no power.
    values = jax.lax.stop_gradient(values)
    is_avoided = (k == 0) & (values == 0)
    again = jnp.where(is_avoided, 0.0, _evaluated(power, jnp.where(is_avoided, k.max(), k)))
    is_valid = jnp.all(jnp.isfinite(values) & (values >= 0))
    return (values + (again - jax.lax.stop_gradient(again))) * one_or_nan(is_valid)


def _evaluated(power: Power, k: Float[Array, "*modes"]) -> Float[Array, "*modes"]:
    values = _called(power, k) if callable(power) else power
    is_number = eqx.is_array_like(values)
    if not is_number or np.shape(values) not in ((), k.shape if callable(power) else ()):
        raise TypeError(
            "power must be one number, or a function that gives one number for each |k|; got "
            f"{arguments.summary(values)}. For a table, pass lambda k: jnp.interp(k, ks, powers)."
        )
    if jnp.iscomplexobj(values):
        raise TypeError(
            "power is complex, but it is a variance: pass its real part or its modulus. For a "
            "complex field, pass dtype=complex."
        )
    return jnp.broadcast_to(jnp.asarray(values, k.dtype), k.shape)


def _called(power: Callable[..., Any], k: Float[Array, "*modes"]) -> Any:
    if not arguments.accepts(power, 1):
        raise TypeError("power must take one argument, |k|, also in 2D and 3D.")
    try:
        with np.errstate(all="ignore"), highest_precision():
            return power(k)
    except (TypeError, ValueError) as error:
        error.add_note(
            "power is called with an array of |k|. Write it with jax.numpy in place of NumPy or "
            "math, and with jnp.where in place of `if`."
        )
        raise


def _require_valid(power: Float[Array, "*modes"], k: Float[Array, "*modes"]) -> None:
    if (values := concrete(power)) is None:
        return
    if not (is_invalid := ~np.isfinite(values) | (values < 0)).any():
        return
    first, known = np.argmax(is_invalid), concrete(k)
    value, is_mean = values.flat[first], first == 0
    place = "k = 0" if is_mean else "some k" if known is None else f"|k| = {known.flat[first]:.6g}"
    if np.isfinite(value):
        remedy = "To leave out the modes where it is negative, use jnp.maximum(..., 0)."
    elif is_mean:
        remedy = "For a field without a mean, set it there, as in jnp.where(k == 0, 0, 1 / k**2)."
    else:
        remedy = "Give it a value there with jnp.where."
    raise ValueError(
        f"power is {value:g} at {place}, but it is a variance, and must be finite and not "
        f"negative. {remedy}"
    )


def _one_key(key: Any) -> PRNGKeyArray:
    dtype = getattr(key, "dtype", None)
    if dtype == np.uint32 and key.ndim > 0:
        key = jax.random.wrap_key_data(key)
    elif dtype is None or not jnp.issubdtype(dtype, jax.dtypes.prng_key):
        raise TypeError(
            "The first argument of space.random_field must be a random key, such as "
            f"jax.random.key(seed); got {arguments.summary(key)}."
        )
    if key.ndim > 0:
        raise ValueError(
            f"space.random_field takes one key; got an array of them, of shape {key.shape}. For "
            "several fields, use jax.vmap(lambda key: space.random_field(key, power))(keys)."
        )
    return key


def _inexact(dtype: Any) -> np.dtype:
    try:
        if jnp.issubdtype(dtype, jnp.inexact):
            return np.dtype(jax.dtypes.canonicalize_dtype(dtype))
    except TypeError:
        pass
    raise TypeError(
        f"dtype must be float or complex, or a type such as jnp.float32; got {dtype!r}."
    )

"""What a system takes from its space alone: transforms, sums, sizes and the grid's error."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..spaces import Space
from ..tracing.transforms import epsilon, times, totals
from .system import Modes, Scalar, System, Values

# A mode counts as slow up to this multiple of the lowest frequency.
_SLOW_FREQUENCIES = 16


class GridSystem(System):
    space: Space

    is_field = True

    def to_values(self, modes: Modes) -> Values:
        return self.space.basis.to_grid(modes)

    def to_modes(self, values: Values) -> Modes:
        return self.space.basis.to_modes(values)

    def inner(self, a: Modes, b: Modes) -> Scalar:
        return self.space.inner(a, b)

    def total(self, values: Values) -> Scalar:
        return math.prod(self.space.spacing) * jnp.sum(values)

    def magnitude(self, modes: Modes, leading: int = 0) -> Float[Array, "..."]:
        # The sum of the amplitudes bounds the largest value, and needs no transform.
        amplitudes = times(self.space.basis.amplitudes, jnp.abs(modes))
        return jnp.sum(amplitudes.reshape(*modes.shape[:leading], -1), axis=-1)

    def norms(self, *positions: Modes) -> tuple[Scalar, ...]:
        return totals(*(times(self.space.basis.amplitudes, modes) for modes in positions))

    def grid_error(self, position: Modes, change: Modes) -> tuple[Scalar, ...]:
        return self.space.basis.errors(position, change)

    def volume(self, position: Modes) -> Scalar | float:
        return math.prod(self.space.spacing) * math.prod(self.space.shape)

    def perturbation(self, y: Modes) -> Modes:
        """As smooth as `y`, with the slowest modes added; all modes, if `y` is uniform."""
        squares = self.space.eigenvalues() ** (1 if self.separable else 2)
        spectrum = times(squares > 0, jnp.abs(y))
        uniform = jnp.max(spectrum) <= 64 * epsilon() * jnp.max(jnp.abs(y))
        lowest = jnp.min(jnp.where(squares > 0, squares, jnp.finfo(y.dtype).max ** 0.5))
        slow = jnp.exp(-squares / (_SLOW_FREQUENCIES**2 * lowest))
        noise = self.to_modes(self.to_values(super().perturbation(y)))
        shaped = spectrum / jnp.where(uniform, 1.0, jnp.max(spectrum)) * noise + times(slow, noise)
        change = jnp.where(uniform, noise, shaped)
        return change / self.magnitude(change)

"""The linearised equation δ′ = Aδ about a stationary state, in the frame that moves with it."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp

from ..eigenvalues import Rows
from ..phase_space import Vector
from ..stationary import Frame, Rates


class Linearization(eqx.Module):
    frame: Frame
    state: Vector
    rates: Rates

    @classmethod
    def at(cls, frame: Frame, state: Vector) -> Self:
        return cls(frame, state, frame.rates(state))

    def residual(self) -> Vector:
        return self.frame.rate(self.state, self.rates)

    def product(self, change: Vector) -> Vector:
        return self.frame.linearized(self.state, self.rates, change)

    def transposed_product(self, change: Vector) -> Vector:
        return jax.vjp(lambda z: self.frame.rate(z, self.rates), self.state)[1](change)[0]

    def products(self, rows: Rows) -> Rows:
        """A times each complex row."""
        images = jax.vmap(self.product)(jnp.concatenate([rows.real, rows.imag]))
        return jax.lax.complex(*jnp.split(images, 2))

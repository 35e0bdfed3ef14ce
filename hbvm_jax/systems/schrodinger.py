import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ..tracing.forward_mode import with_forward_mode
from ..tracing.transforms import epsilon, real_dtype, times
from .field import FieldSystem
from .operators import Operator, Skew
from .system import Modes, Scalar, Values, canonical_flow


class Schrodinger(FieldSystem):
    """iψ_t + Δψ − f′(|ψ|²)ψ = 0, with H = ½∫ |∇ψ|² + f(|ψ|²). The state is the complex `psi`.

    f(ρ) = −κρ² gives iψ_t + Δψ + 2κ|ψ|²ψ = 0, and f = V(x)ρ adds an external potential.

    Args:
        space: Any space. Boundary data may be complex.
        potential: f, a pure JAX function of ρ = |ψ|² at one point. After ρ it may name `x`, `y`,
            `z`, `t`.
    """

    names = ("psi",)
    is_complex = True
    argument = "ρ"

    # The force is not holomorphic, so ψ is held as the canonical pair (Re ψ, Im ψ).
    def pack(self, state: Complex[Array, "*grid"]) -> Modes:
        return self.to_modes(jnp.stack([state.real, state.imag]))

    def unpack(self, y: Modes) -> Complex[Array, "*grid"]:
        return jax.lax.complex(*self.to_values(y))

    def density(self, values: Values, t: Scalar) -> Float[Array, "*grid"]:
        return self.potential(values[0] ** 2 + values[1] ** 2 + _vacuum(), t) / 2

    def gradient(self, values: Values, t: Scalar) -> Values:
        return times(self.frequency(values[0] ** 2 + values[1] ** 2, t), values)

    def flow(self, modes: Modes) -> Modes:
        return canonical_flow(modes, -self.space.basis.weights.ndim - 1)

    def linearized(self, values: Values, t: Scalar, shift: Scalar) -> Operator:
        return Skew(self.flow, 1.0, self.stiffness() + shift)

    def weighted_curvature(self, values: Values, t: Scalar) -> Scalar:
        # A change of ψ turns at f′ + ρf″. The second term is largest at the peaks of ρ, and so is
        # the error of the iteration.
        rho = values[0] ** 2 + values[1] ** 2
        frequency, stiffening = jax.jvp(lambda rho: self.frequency(rho, t), (rho,), (rho,))
        weights = rho / jnp.maximum(jnp.mean(rho), jnp.finfo(rho.dtype).tiny)
        mean = jnp.mean(frequency + weights * stiffening)
        return jnp.where(jnp.isfinite(mean), mean, 0.0)

    def frequency(self, rho: Float[Array, "*grid"], t: Scalar) -> Float[Array, "*grid"]:
        """f′(ρ), the rate at which the potential turns the phase."""
        slope = jax.grad(lambda rho: jnp.sum(self.potential(rho + _vacuum(), t)))
        return with_forward_mode(self.potential, lambda: slope(rho))

    def is_singular(self, y: Modes, t: Scalar) -> Bool[Array, ""]:
        # The force f′ψ must vanish with ψ, as it does for ρ ln ρ and does not for √ρ.
        real, imaginary = self.to_values(y)
        rho = real**2 + imaginary**2
        force = jnp.abs(self.frequency(rho, t)) * math.sqrt(_vacuum())
        return jnp.any((rho == 0) & (force > 0.01))

    def mass(self, psi: Complex[Array, "*times_and_grid"]) -> Float[Array, "*times"]:
        """∫ |ψ|². In a closed domain HBVM(s, s) conserves it to round-off, and k > s does not."""
        return self.space.integrate(jnp.real(psi) ** 2 + jnp.imag(psi) ** 2)

    def momentum(
        self, psi: Complex[Array, "*times_and_grid"], axis: int = 0
    ) -> Float[Array, "*times"]:
        """Im ∫ ψ̄ ∂ψ along `axis`, in a periodic space.

        It is conserved to the accuracy of the solution, if f does not depend on that coordinate.
        """
        if self.space.ends:
            raise ValueError("The ends exert a force: momentum is offered in periodic spaces only.")
        slope = self.to_values(self.space.derivative(self.to_modes(jnp.imag(psi)), axis))
        return 2 * self.space.integrate(jnp.real(psi) * slope)

    def _potential_argument(self, state: Complex[Array, "*grid"]) -> Float[np.ndarray, "*grid"]:
        # The transforms turn a zero into round-off, and round-off into a zero.
        rho = np.abs(state) ** 2
        return np.where(rho > (16 * epsilon()) ** 2 * rho.max(), rho, 0.0).astype(rho.dtype)


def _vacuum() -> float:
    """Added to ρ, so that 0·ln 0 never arises. Any density above round-off absorbs it."""
    # Any smaller, and a logarithm at the zeros would slow the iteration, or 1/ρ² would overflow.
    return max(epsilon() ** 4, 4 * math.sqrt(np.finfo(real_dtype()).tiny))

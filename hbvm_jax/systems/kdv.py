import jax.numpy as jnp
from jaxtyping import Array, Float

from .field import FieldSystem
from .operators import Operator, Skew
from .system import Modes, Scalar, Values


class KdV(FieldSystem):
    """u_t = −u_xxx + (f′(u))_x, with H = ∫ ½u_x² + f(u). The state is `u`.

    f(u) = −u³ gives u_t + 6uu_x + u_xxx = 0.

    Args:
        space: A periodic space in one dimension.
        potential: f, a pure JAX function of u at one point. After u it may name `x` and `t`.
    """

    def __check_init__(self) -> None:
        if self.space.ends or len(self.space.shape) > 1:
            raise ValueError(
                "KdV needs a periodic space in one dimension: its energy is conserved because "
                "∂/∂x is skew-symmetric, which fails at Dirichlet and Neumann ends. "
                f"Got {self.space!r}."
            )

    def flow(self, modes: Modes) -> Modes:
        return self.space.derivative(modes)

    def linearized(self, values: Values, t: Scalar, shift: Scalar) -> Operator:
        return Skew(self.flow, self.space.wavenumbers(), self.stiffness() + shift)

    def mass(self, u: Float[Array, "*times n"]) -> Float[Array, "*times"]:
        """∫ u. Every HBVM conserves it to round-off."""
        return self.space.integrate(u)

    def momentum(self, u: Float[Array, "*times n"]) -> Float[Array, "*times"]:
        """½∫ u². It is conserved to the accuracy of the solution, if f does not depend on x."""
        return self.space.integrate(jnp.square(u)) / 2

import jax.numpy as jnp

from .field import FieldSystem
from .operators import Diagonal, Operator
from .system import Modes, Scalar, Values


class SemilinearWave(FieldSystem):
    """u_tt = Δu − f′(u), with H = ∫ ½u_t² + ½|∇u|² + f(u). The state is `(u, v)`, v = u_t.

    Args:
        space: Any space.
        potential: f, a pure JAX function of u at one point. After u it may name `x`, `y`, `z`, `t`.
    """

    separable = True
    names = ("u", "v")

    def flow(self, modes: Modes) -> Modes:
        return modes

    def linearized(self, values: Values, t: Scalar, shift: Scalar) -> Operator:
        return Diagonal(self.stiffness() + shift)

    def curvature(self, values: Values, t: Scalar) -> Scalar:
        # A negative shift could make the Newton matrix singular.
        return jnp.maximum(super().curvature(values, t), 0.0)

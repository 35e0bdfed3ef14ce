"""The states that obey holonomic constraints, and the reaction that keeps a motion among them.

Let G = ∂g/∂q and W = ∂²H/∂p². If g(q, t) stays zero, so does its rate ψ = G ∂H/∂p + ∂g/∂t, the
hidden constraint. The reaction −Gᵀλ is the force that keeps ψ constant. Every question about
φ = (g, ψ) leads to the m×m matrix A = G W Gᵀ, which is regular where the constraints are
independent. See Hairer, Lubich and Wanner, Geometric Numerical Integration, VII.1.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ...results.status import Code
from ...tracing.forward_mode import with_forward_mode
from ...tracing.staging import Staged
from ...tracing.transforms import epsilon, largest, without_derivative
from ..system import Scalar
from .particle_system import ParticleSystem

State = Float[Array, "2 n"]
Vector = Float[Array, " n"]
PerConstraint = Float[Array, " m"]
#: One row for g, and one for ψ.
Residuals = Float[Array, "2 m"]

# For these sizes, LAPACK shares an inverse between threads that mostly wait for each other. On a
# busy machine, that took a hundred times as long as inverting by blocks.
_INVERTED_BY_BLOCKS = range(32, 249)


class Normals(NamedTuple):
    """The constraints at one state, to first order."""

    #: G and GW, whose rows are the directions in which the constraints change p and q.
    of_momentum: Float[Array, "m n"]
    of_position: Float[Array, "m n"]

    @property
    def lengths(self) -> PerConstraint:
        """The length of each gradient in the metric of the kinetic energy."""
        return jnp.sqrt(jnp.abs(jnp.sum(self.of_momentum * self.of_position, axis=1)))

    def cosines(self, other: "Normals") -> Float[Array, "m m"]:
        """The cosines of the angles between these gradients and the `other` ones."""
        own = self.of_position / self.lengths[:, None]
        return jnp.matmul(own, (other.of_momentum / other.lengths[:, None]).T, precision="highest")

    def inverse(self) -> Float[Array, "m m"]:
        """A⁻¹. It is found from unit gradients, so the scale of each g does not matter."""
        return _symmetric_inverse(self.cosines(self)) / self.lengths[:, None] / self.lengths[None]

    def condition(self) -> Scalar:
        """1/sin² of the least angle between a gradient and the span of the others."""
        return jnp.max(jnp.abs(_symmetric_inverse(self.cosines(self))))

    def fault(self) -> Int[Array, ""]:
        """Whether the gradients are independent, as a status code."""
        # Beyond this, the round-off of q leaves few digits in the reaction.
        is_regular = self.condition() <= epsilon() ** -0.55
        return jnp.where(is_regular, Code.OK, Code.SINGULAR_CONSTRAINTS).astype(jnp.int32)


class Manifold(eqx.Module):
    #: The staged system without its constraints.
    free: ParticleSystem
    #: g, as a function of the flattened q and t.
    function: Staged

    @property
    def count(self) -> int:
        return self.function.program.outputs.size

    @property
    def is_timed(self) -> bool:
        return self.function.reads_last_argument or self.free.function.reads_last_argument

    def offsets(self, q: Vector, t: Scalar) -> PerConstraint:
        """g."""
        return with_forward_mode(self.function, lambda: self.function(q, t))

    def velocity(self, y: State, t: Scalar) -> Vector:
        """∂H/∂p."""
        return self.free.flow(y[1]) if self.free.separable else self.free.gradient(y, t)[1]

    def residuals(self, y: State, t: Scalar) -> Residuals:
        """φ."""
        return _residuals(self, y, t)

    def residual_rates(self, y: State, t: Scalar, rate: State) -> Residuals:
        """The rate of φ, if y changes at this `rate`."""
        if not self.is_timed:
            return jax.jvp(lambda y: self.residuals(y, t), (y,), (rate,))[1]
        return jax.jvp(self.residuals, (y, t), (rate, jnp.ones_like(t)))[1]

    def inverse_masses(self, y: State, t: Scalar) -> Float[Array, "n n"]:
        """W."""
        return jax.jacfwd(lambda p: self.velocity(jnp.stack([y[0], p]), t))(y[1])

    def mobilities(self, y: State, t: Scalar) -> Vector:
        """The size of the diagonal of W, or one where that vanishes."""
        if self.free.separable:
            return self.free.flow(jnp.ones_like(y[1]))
        diagonal = jnp.abs(jnp.diagonal(self.inverse_masses(y, t)))
        return jnp.where(diagonal > 0, diagonal, 1.0)

    def normals(self, y: State, t: Scalar) -> Normals:
        return _normals(self, y, t)

    def multipliers(self, y: State, t: Scalar) -> PerConstraint:
        """λ."""
        return _multipliers(self, y, t if self.is_timed else jnp.zeros_like(t))

    def reaction(self, y: State, t: Scalar) -> Vector:
        """−Gᵀλ."""
        return -jax.vjp(lambda q: self.offsets(q, t), y[0])[1](self.multipliers(y, t))[0]

    def correction(self, y: State, t: Scalar, normals: Normals, residuals: Residuals) -> State:
        """The shortest change of q, and then of p, that lowers φ by `residuals` to first order."""
        inverse = normals.inverse()
        shift = -product(normals.of_position.T, product(inverse, residuals[0]))
        _, turned = jax.jvp(lambda q: self.residuals(jnp.stack([q, y[1]]), t), (y[0],), (shift,))
        impulse = -product(normals.of_momentum.T, product(inverse, residuals[1] + turned[1]))
        return jnp.stack([shift, impulse])

    def contains(
        self, y: State, t: Scalar, normals: Normals, h: Scalar | float = 0.0
    ) -> Bool[Array, ""]:
        """Whether φ is no more than round-off, at the end of a step of length `h`.

        Its terms may cancel in ways that G does not show, as for a small q and a distant pivot. So
        φ also counts as round-off if it does not follow a small part of its own correction.
        """
        residuals, part = self.residuals(y, t), epsilon() ** 0.25
        sizes = self._scales(y, t, h)
        terms = sizes[:, None] * jnp.sum(jnp.abs(normals.of_momentum), axis=1)[None]
        if self.is_timed:
            terms += jnp.abs(t * self.residual_rates(y, t, jnp.zeros_like(y)))
        is_small = part * jnp.abs(residuals) <= epsilon() * terms
        change = part * self.correction(y, t, normals, jnp.where(is_small, 0.0, residuals))
        after, before = jax.vmap(self.residuals, (0, None))(jnp.stack([y + change, y - change]), t)
        missed = jnp.abs((before - after) / (2 * part) - residuals)
        # Far from the constraints, φ does not follow because it is not linear.
        is_linear = jnp.abs(before + after - 2 * residuals) <= 4 * part * (missed + part * terms)
        is_near = jnp.max(jnp.abs(change[0])) * part <= sizes[0]
        is_lost = (missed >= jnp.abs(residuals) / 4) & is_linear & (is_near | (before == after))
        return jnp.all(is_small | is_lost)

    def fault(self, y: State, t: Scalar) -> Int[Array, ""]:
        """Whether `y` is on the constraints, and they are independent there; as a status code."""
        return _fault(self, y, t)

    def _scales(self, y: State, t: Scalar, h: Scalar | float) -> Float[Array, "2"]:
        """The sizes of q and q′. At rest, these hold only the round-off of forces that cancel."""
        velocity, force = self.free.rate(y, t)
        _, pull = jax.jvp(lambda p: self.velocity(jnp.stack([y[0], p]), t), (y[1],), (force,))
        length, speed, pull = largest(y[0], velocity, jnp.where(jnp.isfinite(pull), pull, 0.0))
        # What the projections of earlier steps have left is the round-off of that round-off.
        length += pull * (h**2 + epsilon() * t**2)
        return jnp.stack([length, speed + jnp.sqrt(length * pull)])


def product(matrix: Float[Array, "*nodes i j"], vector: Float[Array, "*nodes j"]) -> Array:
    """A matrix times a vector, in a form that XLA fuses with its neighbours."""
    return jnp.sum(matrix * vector[..., None, :], axis=-1)


@jax.jit
def _symmetric_inverse(matrix: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """The inverse, from those of the leading block and of its Schur complement."""
    if len(matrix) not in _INVERTED_BY_BLOCKS:
        return jnp.linalg.inv(matrix)
    half, dot = len(matrix) // 2, functools.partial(jnp.matmul, precision="highest")
    first = _symmetric_inverse(matrix[:half, :half])
    coupling = dot(first, matrix[:half, half:])
    last = _symmetric_inverse(matrix[half:, half:] - dot(matrix[half:, :half], coupling))
    mixed = -dot(coupling, last)
    return jnp.block([[first - dot(mixed, coupling.T), mixed], [mixed.T, last]])


# A step uses each of these in many places, which then share one trace and its derivatives.
@jax.jit
def _residuals(manifold: Manifold, y: State, t: Scalar) -> Residuals:
    velocity = manifold.velocity(y, t)
    if manifold.function.reads_last_argument:
        return jnp.stack(jax.jvp(manifold.offsets, (y[0], t), (velocity, jnp.ones_like(t))))
    return jnp.stack(jax.jvp(lambda q: manifold.offsets(q, t), (y[0],), (velocity,)))


@jax.jit
def _normals(manifold: Manifold, y: State, t: Scalar) -> Normals:
    gradients = jax.jacrev(manifold.offsets)(y[0], t)
    _, velocity = jax.linearize(lambda p: manifold.velocity(jnp.stack([y[0], p]), t), y[1])
    return Normals(gradients, jax.vmap(velocity)(gradients))


@jax.jit
def _multipliers(manifold: Manifold, y: State, t: Scalar) -> PerConstraint:
    inverse = _normals(*without_derivative((manifold, y, t))).inverse()
    _, force = jax.vjp(lambda q: manifold.offsets(q, t), y[0])
    _, response = jax.linearize(lambda p: manifold.residuals(jnp.stack([y[0], p]), t)[1], y[1])
    # A derivative then needs only products with A, and never the derivative of the matrix G.
    return jax.lax.custom_linear_solve(
        lambda multipliers: response(*force(multipliers)),
        manifold.residual_rates(y, t, manifold.free.rate(y, t))[1],
        lambda _, right: product(inverse, right),
        symmetric=True,
    )


@jax.jit
def _fault(manifold: Manifold, y: State, t: Scalar) -> Int[Array, ""]:
    normals = manifold.normals(y, t)
    is_defined = jnp.all(jnp.isfinite(manifold.offsets(y[0], t)))
    code = jnp.where(manifold.contains(y, t, normals), Code.OK, Code.OFF_CONSTRAINTS)
    code = jnp.where(normals.fault() == Code.OK, code, Code.SINGULAR_CONSTRAINTS)
    return jnp.where(is_defined, code, Code.OFF_CONSTRAINTS).astype(jnp.int32)

"""The equations of a periodic orbit, by multiple shooting.

The period is cut into equal segments, each of which must end where the next begins. An unstable
orbit then magnifies an error over one segment only. Every conserved quantity makes one of these
equations redundant, and every symmetry leaves one direction free. Least squares copes with both,
without knowing them. For the alternative, see Muñoz-Almaraz, Freire, Galán, Doedel and
Vanderbauwhede, "Continuation of periodic orbits in conservative and Hamiltonian systems", Physica D
181 (2003).
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...systems import PoissonSystem
from ...systems.system import Scalar
from ...tracing.staging import Staged
from ...tracing.transforms import epsilon
from ..flow_map import Leg, with_tangents
from ..phase_space import PhaseSpace, Vector, time_zero, tiny

Nodes = Float[Array, "segments n"]
Unknowns = Float[Array, " unknowns"]
Residual = Float[Array, " equations"]


class Problem(eqx.Module):
    """What the user has asked for."""

    space: PhaseSpace
    flow: Staged
    guess: Vector
    period: Scalar
    energy: Scalar | None
    tol: Scalar
    is_autonomous: bool = eqx.field(static=True)


class Trial(NamedTuple):
    unknowns: Unknowns
    residual: Residual
    jacobian: Float[Array, "equations unknowns"]
    #: The derivative of each segment's end by its start.
    transfers: Float[Array, "segments n n"]
    legs: Leg


class Shooting(eqx.Module):
    """The unknowns are the changes of the nodes in their `units`, and then that of ln T, if any."""

    problem: Problem
    first_nodes: Nodes
    units: Nodes

    @property
    def size(self) -> int:
        return self.units.size + (self.problem.energy is not None)

    def orbit(self, unknowns: Unknowns) -> tuple[Nodes, Scalar]:
        """The nodes and the period."""
        nodes = self.first_nodes + self.units * unknowns[: self.units.size].reshape(
            self.units.shape
        )
        stretch = 1.0 if self.problem.energy is None else jnp.exp(unknowns[-1])
        return nodes, self.problem.period * stretch

    def spans(self, period: Scalar) -> tuple[Float[Array, " segments"], Float[Array, " segments"]]:
        times = period * jnp.arange(len(self.units) + 1) / len(self.units)
        if self.problem.is_autonomous:
            return jnp.zeros_like(times[1:]), jnp.full_like(times[1:], times[1])
        return times[:-1], times[1:]

    def residual(self, unknowns: Unknowns) -> Residual:
        nodes, period = self.orbit(unknowns)
        ends, _ = jax.vmap(self.problem.flow.inline)(nodes, *self.spans(period))
        return self._equations(nodes, period, ends)

    def trial(self, unknowns: Unknowns) -> Trial:
        space, (nodes, period) = self.problem.space, self.orbit(unknowns)
        identity = jnp.eye(space.size, dtype=nodes.dtype)

        def segment(inputs: tuple[Vector, Vector, Scalar, Scalar]) -> tuple[Vector, Array, Leg]:
            z, units, start, end = inputs
            z, images, leg = with_tangents(self.problem.flow, z, units[None] * identity, start, end)
            return z, images.T / units[None], leg

        ends, transfers, legs = jax.lax.map(segment, (nodes, self.units, *self.spans(period)))
        rates = jax.vmap(space.rate, (0, None))(ends, time_zero())

        def linearized(unknowns: Unknowns) -> tuple[Residual, Residual]:
            near, duration = self.orbit(unknowns)
            moved = jnp.einsum("sij,sj->si", transfers, near - nodes)
            moved += rates * (duration - period) / len(nodes)
            return (self._equations(near, duration, ends + moved),) * 2

        jacobian, residual = jax.jacfwd(linearized, has_aux=True)(unknowns)
        return Trial(unknowns, residual, jacobian, transfers, legs)

    def extent(self, nodes: Nodes, period: Scalar) -> Scalar:
        """The length of the orbit over 2π, in the `units`. It is one if the system is driven."""
        if not self.problem.is_autonomous:
            return jnp.ones_like(period)
        rates = jax.vmap(self.problem.space.rate, (0, None))(nodes, time_zero()) / self.units
        # The geometric mean is not swayed by one close encounter.
        speed = jnp.exp(jnp.mean(jnp.log(jnp.sum(rates**2, axis=1) + tiny())) / 2)
        return speed * period / (2 * jnp.pi)

    def _equations(self, nodes: Nodes, period: Scalar, ends: Nodes) -> Residual:
        problem, space, t = self.problem, self.problem.space, time_zero()
        rows = [((jnp.roll(ends, 1, axis=0) - nodes) / self.units).ravel()]
        rows.append(_change_of_casimirs(space, problem.guess, nodes[0]) / self.units[0])
        if problem.is_autonomous:
            # The orbit starts on the plane through the guess that is normal to the flow there.
            units = space.balanced_units(problem.guess, t, 1 / problem.period)
            normal = space.rate(problem.guess, t) / units**2
            distance = normal @ (nodes[0] - problem.guess)
            rows.append(distance[None] / jax.lax.stop_gradient(_length(normal * self.units[0])))
        if problem.energy is not None:
            slope = jax.grad(space.energy)(self.first_nodes[0], t) * self.units[0]
            excess = space.energy(nodes[0], t) - problem.energy
            rows.append(excess[None] / jax.lax.stop_gradient(_length(slope)))
        # An equilibrium closes with any period, and any state with a period of zero. Dividing by
        # the extent removes both solutions: compare the deflation of Brown and Gearhart, Numer.
        # Math. 16 (1971).
        return jnp.concatenate(rows) / self.extent(nodes, period)


def _change_of_casimirs(space: PhaseSpace, start: Vector, end: Vector) -> Vector:
    """The part of a step that no flow of this kind can make. It is exact if they are quadratic."""
    system = space.system
    if isinstance(system, PoissonSystem):
        middle = (start + end) / 2
        structure = jax.jacfwd(lambda g: system.structured(middle, time_zero(), g))(middle)
        inverse = jnp.linalg.pinv(structure, rtol=epsilon() ** 0.5)
        return end - start - structure @ (inverse @ (end - start))
    return jnp.where(space.flow(space.noise()) == 0, end - start, 0.0)


def _length(vector: Vector) -> Scalar:
    return jnp.maximum(jnp.linalg.norm(vector), tiny() ** 0.5)

"""The equation of a field with the energy H = ½∫ y·Λy + ∫ density(y, x, t).

The stiffness Λ acts on each mode alone. It is minus the Laplacian, unless the user gives a
dispersion, or an energy in which `HamiltonianField` finds another. The gradient of H is

    g = Λy + source(t) + gradient(y, t),

where the source comes from the boundary values and the last term from the density. Damping and
forcing add a force w that comes from no energy, so that the flow acts on g + w.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, Literal, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ...results.status import Code
from ...spaces import Space, calculus
from ...spaces.basis import per_mode_shape
from ...spaces.mode_matrix import ModeMatrix, Multiplier, multiply
from ...tracing import arguments
from ...tracing.forward_mode import with_forward_mode
from ...tracing.sines import with_vectorised_sines
from ...tracing.transforms import accurate_sum, real_dtype, replace, times, totals
from ..metric import Sizes
from ..operators import ModalOperator, Operator
from ..system import Modes, Scalar, Shift, System, Values, along_components, rate_signature
from .blocks import modal_operator
from .boundary_terms import BoundaryTerms, stage_boundary_terms
from .components import Components
from .dispersion import dispersion_matrix
from .forcing import ExternalForce, stage_force
from .grid_metric import GridMetric, weighted_sum
from .potential import explain_slope, stage_potential
from .sampling import initial_fields, initial_pair


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Formulation:
    """What a system learns from its initial state."""

    names: tuple[str, ...]
    state: Components
    #: The components of the position, which is the state or the first of its two parts.
    components: Components
    semilinear: bool

    @property
    def parts(self) -> int:
        return self.state.size // self.components.size


def _unset() -> Any:
    return eqx.field(default=None, kw_only=True)


class FieldSystem(System):
    """A subclass defines `flow_matrix`, or both `flow` and `linearized`."""

    space: Space
    potential: Any
    dispersion: PyTree = _unset()
    damping: PyTree = _unset()
    forcing: PyTree = _unset()

    # The other fields are set by `staged`.
    formulation: Formulation = _unset()
    #: Λ, or None for minus the Laplacian.
    quadratic: Multiplier | None = _unset()
    #: None if all boundary values are zero.
    boundary_terms: BoundaryTerms | None = _unset()
    force: ExternalForce | None = _unset()
    #: V, if a term ½V y² has been moved from the density into Λ.
    trap: Float[Array, "..."] | None = _unset()
    #: Whether the user's flow and energy passed the checks that depend on traced numbers.
    is_valid: Any = _unset()

    #: Whether every field is complex, and the potential is a function of their squared moduli.
    is_complex: ClassVar[bool] = False

    def __init__(
        self,
        space: Space,
        potential: Callable[..., Any],
        dispersion: PyTree = None,
        damping: PyTree = None,
        forcing: PyTree = None,
    ) -> None:
        if not isinstance(space, Space):
            raise TypeError(f"space must be a space such as FourierGalerkin(...); got {space!r}.")
        self.space = space
        self.potential = arguments.as_pytree("potential", potential)
        self.dispersion = arguments.as_pytrees("dispersion", dispersion)
        self.damping = arguments.as_pytrees("damping", damping)
        self.forcing = arguments.as_pytrees("forcing", forcing)

    def __repr__(self) -> str:
        given = {
            name: arguments.summary(getattr(self, name))
            for name in ("potential", "dispersion", "damping", "forcing")
            if getattr(self, name) is not None
        }
        settings = ", ".join(f"{name}={text}" for name, text in given.items())
        return f"{type(self).__name__}({self.space!r}, {settings})"

    # The state.

    @property
    def names(self) -> tuple[str, ...]:
        return ("u",)

    @property
    def components(self) -> Components:
        return self.formulation.components

    @property
    def metric(self) -> GridMetric:
        return GridMetric(self.space, self.separable, self.components)

    def staged(self, state: PyTree) -> tuple[Self, PyTree]:
        names, space = self.names, self.space
        if len(names) == 1:
            fields = position = initial_fields(names[0], state, space, self.is_complex)
        else:
            position, _ = fields = tuple(initial_pair(names, state, space, self.is_complex))
        components = Components.of(names[0], position)
        quadratic, semilinear = None, True
        if self.dispersion is not None:
            matrix = dispersion_matrix(self.dispersion, space, components)
            quadratic = matrix.simplified()
            semilinear = self._is_semilinear(matrix)
        argument = components.densities() if self.is_complex else components
        boundary_terms = stage_boundary_terms(space, components)
        if boundary_terms is not None and len(names) == 2:
            boundary_terms = replace(boundary_terms, inertia=np.ones((), real_dtype()))
        return replace(
            self,
            space=space.without_data(),
            boundary_terms=boundary_terms,
            potential=stage_potential(self.potential, space, argument),
            dispersion=None,
            damping=None,
            forcing=None,
            formulation=Formulation(names, Components.of("y0", fields), components, semilinear),
            quadratic=quadratic,
            force=stage_force(self.damping, self.forcing, space, components),
        ), fields

    def to_values(self, modes: Modes) -> Values:
        return self.space.to_grid(modes)

    def to_modes(self, values: Values) -> Modes:
        return self.space.to_modes(values)

    def pack(self, state: PyTree) -> Modes:
        parts = (2,) if self.formulation.parts == 2 else ()
        values = self.formulation.state.pack(state)
        return self.to_modes(values.reshape(*parts, *self.components.shape, *self.space.shape))

    def unpack(self, y: Modes) -> PyTree:
        return self._as_state(self.to_values(y))

    def state_from_values(self, values: Values, t: Scalar) -> PyTree:
        lift = self.state_lift(t)
        return self._as_state(values if lift is None else values + lift)

    def _as_state(self, values: Values) -> PyTree:
        state = self.formulation.state
        return state.unpack(values.reshape(*state.shape, *self.space.shape))

    # The linear part.

    @property
    def semilinear(self) -> bool:
        """Whether all the stiffness lies in Λ."""
        return self.formulation is None or self.formulation.semilinear

    def _is_semilinear(self, dispersion: ModeMatrix) -> bool:
        """A potential is not stiff, unless the flow differentiates its force."""
        return True

    def flow_matrix(self) -> Multiplier:
        raise NotImplementedError(f"{type(self).__name__} must define `flow` and `linearized`.")

    def flow(self, modes: Modes) -> Modes:
        return multiply(self.flow_matrix(), modes)

    def stiffness(self) -> Multiplier:
        """Λ."""
        return self.space.eigenvalues() if self.quadratic is None else self.quadratic

    def shifted(self, shift: Shift) -> Multiplier:
        """Λ + `shift`."""
        stiffness, rank = self.stiffness(), len(per_mode_shape(self.space.basis)) + 1
        if shift.ndim and not isinstance(stiffness, ModeMatrix):
            stiffness = jax.lax.broadcast_to_rank(jnp.asarray(stiffness), rank)
        return stiffness + along_components(shift, rank)

    def linearized(self, values: Values, t: Scalar, shift: Shift) -> Operator:
        flow, size, basis = self.flow_matrix(), self.components.size, self.space.basis
        return modal_operator(flow, self.shifted(shift), size, basis, separable=self.separable)

    def linear_part(self, shift: Shift | float = 0.0) -> ModalOperator:
        """flow ∘ (Λ + `shift`)."""
        zero = jnp.zeros((), real_dtype())
        return cast(ModalOperator, self.linearized(zero, zero, zero + shift))

    # The potential.

    @property
    def potential_flow(self) -> Literal["kick", "rotation"] | None:
        """How the density alone moves the state, if both that and the flow of Λ are known exactly.

        It kicks the velocity of a wave, and rotates the phase of a Schrödinger field.
        """
        return "kick" if self.separable and not isinstance(self.quadratic, ModeMatrix) else None

    def density(self, values: Values, t: Scalar) -> Float[Array, "*grid"]:
        return self.potential(values, t)

    def slope(self, values: Values, t: Scalar) -> Values:
        """The variational derivative of ∫ density."""
        return self._variation(functools.partial(self.density, t=t), values)

    def _variation(self, density: Callable[[Values], Array], values: Values) -> Values:
        def variation() -> Values:
            vectorised = with_vectorised_sines(density)
            gradient = jax.grad(lambda u: weighted_sum(self.space, vectorised(u)))(values)
            return calculus.weighted(self.space.basis, gradient, -1)

        return with_forward_mode(self.potential, variation)

    def gradient(self, values: Values, t: Scalar) -> Values:
        slope = self.slope(self.lifted(values, t), t)
        return slope if self.trap is None else slope - times(self.trap, values)

    def curvature(self, values: Values, t: Scalar) -> Shift:
        """The mean of f″ for each field. An iteration converges faster with this added to Λ."""

        def second(direction: Values) -> Values:
            return jax.jvp(lambda u: self.gradient(u, t), (values,), (direction,))[1]

        owners = np.array(self.components.owners)
        if owners[-1] == 0:
            mean = jnp.mean(second(jnp.ones_like(values)))
        else:
            own = jnp.asarray(np.unique(owners)[:, None] == owners, values.dtype)
            ones = own.reshape(*own.shape, *[1] * (values.ndim - 1)) * jnp.ones_like(values)[None]
            means = jnp.mean(ones * jax.vmap(second)(ones), axis=range(2, ones.ndim))
            mean = (jnp.sum(means, axis=1) / jnp.sum(own, axis=1))[owners]
        # f″ may be unbounded where f′ is not, and the shift only affects the speed.
        mean = jnp.where(jnp.isfinite(mean), mean, 0.0)
        # A negative shift could make the Newton matrix of a wave singular.
        return jnp.maximum(mean, 0.0) if self.separable else mean

    def weighted_curvature(self, values: Values, t: Scalar) -> Shift:
        """A `curvature` that may give more weight to the places where the solution is large.

        Only adaptive steps use it, so that fixed steps give the same numbers in every release.
        """
        return self.curvature(values, t)

    # The boundary values.

    @property
    def lifting_boundaries(self) -> BoundaryTerms | None:
        """The boundary terms, if they prescribe a part of the field that lies in no mode."""
        terms = self.boundary_terms
        return terms if terms and terms.has_lift(self.space) else None

    def source(self, t: Scalar) -> Modes | None:
        return self.boundary_terms.source(self.space, t) if self.boundary_terms else None

    def lifted(self, values: Values, t: Scalar) -> Values:
        """The whole position: the `values` of its modes, plus the lift of the boundary values."""
        lift = self.boundary_terms.lift(self.space, t) if self.boundary_terms else None
        return values if lift is None else values + lift

    def lift_and_rate(self, t: Scalar) -> tuple[Values, Values] | None:
        """The lift of the position, and its derivative in time."""
        terms = self.lifting_boundaries
        return terms.lift_and_rate(self.space, t) if terms else None

    def state_lift(self, t: Scalar) -> Values | None:
        terms = self.lifting_boundaries
        return terms.state_lift(self.space, t, self.separable) if terms else None

    # Damping and forcing.

    def nonconservative(self, values: Values, rates: Values, t: Scalar) -> Values:
        """w, where the position has these `values` and `rates`. It does the work −∫ w·`rates`."""
        return -cast(ExternalForce, self.force)(self.damped(values, rates, t), t)

    def damped(self, values: Values, rates: Values, t: Scalar) -> Values:
        """The quantity that the damping coefficient multiplies."""
        return rates if (lift := self.lift_and_rate(t)) is None else rates + lift[1]

    def damping_range(self, t: Scalar) -> tuple[Scalar, Scalar] | None:
        """The smallest and the largest damping coefficient on the grid."""
        return None if self.force is None else self.force.damping_range(t)

    # The whole equation, and its energy.

    def full_gradient(self, position: Modes, t: Scalar) -> Modes:
        gradient = self.to_modes(self.gradient(self.to_values(position), t))
        gradient += multiply(self.stiffness(), position)
        source = self.source(t)
        return gradient if source is None else gradient + source

    def rate(self, y: Modes, t: Scalar) -> Modes:
        gradient = self.full_gradient(self.position(y), t)
        if self.force is not None:
            values = self.to_values(self.position(y))
            rates = self.to_values(self.flow(y[1])) if self.separable else values
            gradient += self.to_modes(self.nonconservative(values, rates, t))
        return self.rate_from(y, gradient)

    def energies(self, y: Modes, t: Scalar) -> tuple[Scalar, Scalar]:
        field, inner = self.position(y), self.metric.inner
        stored, supplied = self._energies_on_grid(self.to_values(field), t, accurate=True)
        terms = [stored, inner(field, multiply(self.stiffness(), field)) / 2]
        if self.separable:
            terms.append(inner(y[1], self.flow(y[1])) / 2)
        # XLA would repeat a plain sum for each use, and round it differently in a stored run.
        energy, lifting = jnp.cumsum(jnp.stack(terms))[-1], self.lifting_boundaries
        reported = energy + lifting.lift_energy(self.space, t) if lifting else energy
        return reported, energy + supplied

    def power(self, values: Values, t: Scalar) -> Scalar | None:
        is_moving = self.boundary_terms and self.boundary_terms.is_moving
        if not (self.potential.reads_last_argument or is_moving):
            return None
        _, power = jax.jvp(
            lambda t: sum(self._energies_on_grid(values, t)), (t,), (jnp.ones_like(t),)
        )
        return power

    def _energies_on_grid(
        self, values: Values, t: Scalar, *, accurate: bool = False
    ) -> tuple[Scalar, Scalar]:
        """The terms of the Hamiltonian outside Λ: those to report, and those that count as work."""
        zero, whole = jnp.zeros((), values.dtype), self.lifted(values, t)
        terms = self.boundary_terms
        stored, supplied = terms.energy(self.space, values, t) if terms else (zero, zero)
        if self.trap is not None:
            stored -= self.metric.total(times(self.trap, values**2)) / 2
        density = with_forward_mode(self.potential, lambda: self.density(whole, t))
        if accurate and density.ndim > 1:
            # The rounding errors of a long sum have one sign where the field is uniform.
            density = accurate_sum(calculus.weighted(self.space.basis, density))
        return self.metric.total(density) + stored, supplied

    def energy_scale(self, y: Modes, t: Scalar) -> Scalar:
        # The quadratic terms suffice: if H is far smaller, the potential is as large as they are.
        field = self.position(y)
        linear = multiply(self.stiffness(), field)
        density = jnp.abs(field * (linear if self.semilinear else self.full_gradient(field, t)))
        if self.separable:
            density += y[1] * self.flow(y[1])
        return self.space.cell * totals(times(self.space.basis.weights, density))[0]

    # Errors and checks.

    def amplitudes(self, start: Modes, end: Modes, t: Scalar, radian: Scalar) -> Sizes:
        sizes = jnp.maximum(self.metric.sizes(start), self.metric.sizes(end))
        return self.in_common_units(sizes, end, radian)

    def in_common_units(self, sizes: Sizes, y: Modes, duration: Scalar) -> Sizes:
        """Average a wave's position with what its momentum moves it by in this `duration`.

        The two are one field: the momentum of a kink at rest is no small component.
        """
        if not self.separable:
            return sizes
        tiny = jnp.finfo(y.dtype).tiny
        speed, size = (self.metric.sizes(x) + tiny for x in (self.flow(y[0]), y[0]))
        distance = jnp.maximum(duration * (speed / size), tiny**0.5)
        both = (sizes[0] + distance * sizes[1]) / 2
        return jnp.stack([both, both / distance])

    def energy_shares(self, sizes: Sizes, y: Modes, t: Scalar) -> Sizes:
        # One field has nothing to be compared with, which saves evaluating its force.
        is_alone = len(self.components.names) == 1
        return jnp.ones_like(sizes) if is_alone else super().energy_shares(sizes, y, t)

    def keeps_its_size(self, y: Modes, t: Scalar) -> bool:
        return len(self.components.names) == 1 and self.force is None and self.is_autonomous(y, t)

    def grid_error(self, position: Modes, change: Modes, t: Scalar) -> tuple[Scalar, ...]:
        """The grid's error in a `change` of the position and in the position, and its size."""
        lift = self.state_lift(t)
        return self.space.errors(position, change, None if lift is None else self.position(lift))

    def spatial_error(self, position: Modes, t: Scalar) -> tuple[Scalar, Scalar]:
        _, error, size = self.grid_error(position, jnp.zeros_like(position), t)
        # Only a stiff linear part tells how little the modes beyond the grid would move.
        if not self.semilinear:
            return error, size
        # A constant frequency aliases nothing, but it would magnify the highest mode of the field.
        u, grid = self.to_values(position), range(-len(self.space.shape), 0)
        work, squares = (jnp.sum(u * x, grid, keepdims=True) for x in (self.slope(u, t), u))
        mean = work / jnp.where(squares > 0, squares, jnp.inf) if self.is_complex else 0.0
        force = self.space.aliasing(lambda u: self.slope(u, t) - mean * u, position)
        stiffest = jnp.max(jnp.abs(multiply(self.stiffness(), jnp.ones_like(position))))
        aliased = jnp.where(stiffest > 0, force / jnp.where(stiffest > 0, stiffest, 1.0), 0.0)
        return jnp.maximum(error, aliased), size

    def fault(self, y: Modes, t: Scalar) -> Int[Array, ""]:
        checks = [jnp.all(jnp.isfinite(entry)) for entry in jax.tree.leaves(self.quadratic)]
        checks += [] if self.is_valid is None else [self.is_valid]
        return jnp.where(jnp.all(jnp.array(checks)), Code.OK, Code.BAD_OPERATOR).astype(jnp.int32)

    def signature(self, y: Modes, t: Scalar) -> Float[Array, "2"] | None:
        if self.force is None and self.is_valid is None:
            return None
        return rate_signature(self, y, t)

    def explain(self, state: PyTree, t: Scalar) -> str:
        components = self.components
        values = components.pack(jax.tree.leaves(state)[: len(components.names)])
        names = [components.names[i] for i in components.owners]
        return explain_slope(self.potential, values, t, self.space, names)

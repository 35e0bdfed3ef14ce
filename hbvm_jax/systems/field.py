"""The one field system: H = ½∫ y·Λy + ∫ density(y, x, t), under a flow and an external force.

An equation says what its flow is. Λ is the Laplacian unless the user gives a dispersion, or an
energy in which `HamiltonianField` finds it.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ..results.status import Code
from ..spaces import Space
from ..spaces.basis import per_mode_shape
from ..spaces.mode_matrix import ModeMatrix, Multiplier, multiply
from ..tracing import arguments
from ..tracing.forward_mode import with_forward_mode
from ..tracing.transforms import real_dtype, replace, times, totals
from .blocks import modal_operator
from .components import Components
from .dispersion import dispersion_matrix
from .forcing import ExternalForce, stage_force
from .frozen_coefficients import FrozenCoefficients
from .grid import GridSystem
from .operators import ModalOperator, Operator
from .potential import explain_slope, stage_potential
from .sampling import initial_fields, initial_pair
from .system import Modes, Scalar, Shift, Values, along_components


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Formulation:
    """What a system learns from its first state."""

    names: tuple[str, ...]
    state: Components
    #: Of the position, on which the potential acts: the state, or the first of its two parts.
    components: Components
    semilinear: bool

    @property
    def parts(self) -> int:
        return self.state.size // self.components.size


def _unset() -> Any:
    return eqx.field(default=None, kw_only=True)


class FieldSystem(GridSystem):
    """A subclass gives `flow_matrix`, or `flow` and `linearized`, and overrides what differs."""

    potential: Any
    dispersion: PyTree = _unset()
    damping: PyTree = _unset()
    forcing: PyTree = _unset()
    # The rest is known once the system has been staged.
    formulation: Formulation = _unset()
    #: Λ, unless it is the Laplacian.
    quadratic: Multiplier | None = _unset()
    force: ExternalForce | None = _unset()
    #: Of a flow that the user gave: whether it is linear and skew, which may be traced.
    is_valid: Any = _unset()

    #: Whether every field is complex, and the potential a function of their densities.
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
            raise TypeError(f"space must be FourierGalerkin or FiniteDifference; got {space!r}.")
        self.space = space
        self.potential = arguments.as_pytree("potential", potential)
        self.dispersion = arguments.as_pytrees("dispersion", dispersion)
        self.damping = arguments.as_pytrees("damping", damping)
        self.forcing = arguments.as_pytrees("forcing", forcing)

    @property
    def names(self) -> tuple[str, ...]:
        return ("u",)

    @property
    def components(self) -> Components:
        return self.formulation.components

    @property
    def semilinear(self) -> bool:
        return self.formulation is None or self.formulation.semilinear

    @property
    def is_conservative(self) -> bool:
        return self.force is None

    def flow_matrix(self) -> Multiplier:
        raise NotImplementedError(f"{type(self).__name__} must define `flow` and `linearized`.")

    def flow(self, modes: Modes) -> Modes:
        return multiply(self.flow_matrix(), modes)

    def stiffness(self) -> Multiplier:
        return self.space.eigenvalues() if self.quadratic is None else self.quadratic

    def density(self, values: Values, t: Scalar) -> Float[Array, "*grid"]:
        return self.potential(values, t)

    def gradient(self, values: Values, t: Scalar) -> Values:
        gradient = jax.grad(lambda u: jnp.sum(self.density(u, t)))
        return with_forward_mode(self.potential, lambda: gradient(values))

    def source(self, t: Scalar) -> Modes | None:
        return -self.space.boundary_force(t) if self.space.ends else None

    def nonconservative(self, values: Values, rates: Values, t: Scalar) -> Values:
        return -cast(ExternalForce, self.force)(rates, t)

    def damping_range(self, t: Scalar) -> tuple[Scalar, Scalar] | None:
        return None if self.force is None else self.force.damping_range(t)

    def power(self, values: Values, t: Scalar) -> Scalar | None:
        functions = [self.potential, *(end.value for end in self.space.ends)]
        if not any(function.reads_last_argument for function in functions):
            return None
        return jax.jvp(lambda t: sum(self._local_energies(values, t)), (t,), (jnp.ones_like(t),))[1]

    def energies(self, y: Modes, t: Scalar) -> tuple[Scalar, Scalar]:
        field = self.position(y)
        stored, supplied = self._local_energies(self.to_values(field), t)
        energy = stored + self.inner(field, multiply(self.stiffness(), field)) / 2
        if self.separable:
            energy += self.inner(y[1], self.flow(y[1])) / 2
        return energy, energy + supplied

    def _local_energies(self, values: Values, t: Scalar) -> tuple[Scalar, Scalar]:
        """The terms of the Hamiltonian that are not quadratic: reported, and counted as work."""
        stored = self.space.boundary_energy(values, t, stored=True)
        supplied = self.space.boundary_energy(values, t, stored=False)
        density = with_forward_mode(self.potential, lambda: self.density(values, t))
        return self.total(density) + stored, supplied

    def shifted(self, shift: Shift) -> Multiplier:
        stiffness, rank = self.stiffness(), len(per_mode_shape(self.space.basis)) + 1
        if shift.ndim and not isinstance(stiffness, ModeMatrix):
            stiffness = jax.lax.broadcast_to_rank(jnp.asarray(stiffness), rank)
        return stiffness + along_components(shift, rank)

    def linearized(self, values: Values, t: Scalar, shift: Shift) -> Operator:
        flow, size, basis = self.flow_matrix(), self.components.size, self.space.basis
        return modal_operator(flow, self.shifted(shift), size, basis, separable=self.separable)

    def linear_part(self, shift: Shift | float = 0.0) -> ModalOperator:
        zero = jnp.zeros((), real_dtype())
        return cast(ModalOperator, self.linearized(zero, zero, zero + shift))

    def frozen_coefficients(self, y: Modes, t: Scalar) -> FrozenCoefficients | None:
        if self.semilinear:
            return None
        system, y, t = jax.lax.stop_gradient((self, y, t))
        size, basis = self.components.size, self.space.basis
        return FrozenCoefficients(lambda y: system.rate(y, t), y, size, basis)

    def squared_frequencies(self, y: Modes, t: Scalar, shift: Shift | None = None) -> Modes:
        if (frozen := self.frozen_coefficients(y, t)) is not None:
            return frozen.frequencies() ** 2
        return jnp.abs(self.linear_part(0.0 if shift is None else shift).squared_frequencies())

    def curvature(self, values: Values, t: Scalar) -> Shift:
        def second(direction: Values) -> Values:
            return jax.jvp(lambda u: self.gradient(u, t), (values,), (direction,))[1]

        owners = np.array(self.components.owners)
        if owners[-1] == 0:
            mean = jnp.mean(second(jnp.ones_like(values)))
        else:
            own = jnp.asarray(np.unique(owners)[:, None] == owners, values.dtype)
            ones = own.reshape(*own.shape, *[1] * (values.ndim - 1)) * jnp.ones_like(values)[None]
            means = jnp.mean((ones * jax.vmap(second)(ones)).reshape(*own.shape, -1), axis=-1)
            mean = (jnp.sum(means, axis=1) / jnp.sum(own, axis=1))[owners]
        # f″ may be unbounded where f′ is not, and the shift only affects speed.
        mean = jnp.where(jnp.isfinite(mean), mean, 0.0)
        # A negative one could make a wave's Newton matrix singular.
        return jnp.maximum(mean, 0.0) if self.separable else mean

    def aliasing_error(self, position: Modes, t: Scalar) -> Scalar:
        # Only a stiff linear part tells how little the modes beyond the grid would move.
        if not self.semilinear:
            return super().aliasing_error(position, t)
        force = self.space.basis.aliasing(lambda values: self.gradient(values, t), position)
        stiffest = jnp.max(jnp.abs(multiply(self.stiffness(), jnp.ones_like(position))))
        return jnp.where(stiffest > 0, force / jnp.where(stiffest > 0, stiffest, 1.0), 0.0)

    def energy_scale(self, y: Modes, t: Scalar) -> Scalar:
        # Where H is far smaller, the potential is as large as the quadratic terms.
        field = self.position(y)
        linear = multiply(self.stiffness(), field)
        density = jnp.abs(field * (linear if self.semilinear else self.full_gradient(field, t)))
        if self.separable:
            density += y[1] * self.flow(y[1])
        return math.prod(self.space.spacing) * totals(times(self.space.basis.weights, density))[0]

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
        return replace(
            self,
            space=space.staged(components.pack_numbers),
            potential=stage_potential(self.potential, space, argument),
            dispersion=None,
            damping=None,
            forcing=None,
            formulation=Formulation(names, Components.of("y0", fields), components, semilinear),
            quadratic=quadratic,
            force=stage_force(self.damping, self.forcing, space, components),
        ), fields

    def _is_semilinear(self, dispersion: ModeMatrix) -> bool:
        """A potential is not stiff, unless the flow differentiates it."""
        return True

    def pack(self, state: PyTree) -> Modes:
        parts = (2,) if self.formulation.parts == 2 else ()
        values = self.formulation.state.pack(state)
        return self.to_modes(values.reshape(*parts, *self.components.shape, *self.space.shape))

    def unpack(self, y: Modes) -> PyTree:
        state = self.formulation.state
        return state.unpack(self.to_values(y).reshape(*state.shape, *self.space.shape))

    def fault(self, y: Modes, t: Scalar) -> Int[Array, ""]:
        checks = [jnp.all(jnp.isfinite(entry)) for entry in jax.tree.leaves(self.quadratic)]
        checks += [] if self.is_valid is None else [self.is_valid]
        return jnp.where(jnp.all(jnp.array(checks)), Code.OK, Code.BAD_OPERATOR).astype(jnp.int32)

    def signature(self, y: Modes, t: Scalar) -> Float[Array, "2"] | None:
        if self.force is None and self.is_valid is None:
            return None
        terms = self.rate(y, t) * self.perturbation(y)
        return jnp.stack([jnp.sum(terms), jnp.sum(jnp.abs(terms))])

    def explain(self, state: PyTree, t: Scalar) -> str:
        components = self.components
        values = components.pack(jax.tree.leaves(state)[: len(components.names)])
        names = [components.names[i] for i in components.owners]
        return explain_slope(self.potential, values, t, self.space, names)

    def __repr__(self) -> str:
        given = {
            name: arguments.summary(getattr(self, name))
            for name in ("potential", "dispersion", "damping", "forcing")
            if getattr(self, name) is not None
        }
        settings = ", ".join(f"{name}={text}" for name, text in given.items())
        return f"{type(self).__name__}({self.space!r}, {settings})"

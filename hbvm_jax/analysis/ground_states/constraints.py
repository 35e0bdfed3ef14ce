"""The constrained minimisation that the inputs define, and its Lagrange multipliers μ."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from ...results.status import Code
from ...spaces.mode_matrix import ModeMatrix, Place
from ...systems import HamiltonianField
from ...systems.fields.field import FieldSystem
from ...systems.system import Modes, System
from ...tracing.transforms import real_dtype, replace, without_derivative
from ..phase_space import time_zero, tiny
from .amplitudes import without_phases
from .inputs import Inputs
from .landscape import Landscape


def formulate(inputs: Inputs) -> tuple[Landscape, Modes, Int[Array, ""]]:
    """Return the function to minimise, the starting point, and the code of any fault in them."""
    system, state, t = inputs.system, without_derivative(inputs.state), time_zero()
    if not inputs.metastable:
        system, state = without_phases(system, state, bool(inputs.masses))
    y = system.pack(state)
    x, fault = system.position(y), system.fault(y, t)
    if not inputs.masses:
        return Landscape(system, _load(system, x)), x, fault

    free = Landscape(system, shares_mass=inputs.shares_mass)
    constrained = np.array([mass is not None for mass in inputs.masses])
    masses, zeros = inputs.masses, jnp.zeros_like(system.to_values(x))
    if free.field.lifting_boundaries:
        # The lift of the boundary values is orthogonal to the modes, so its mass is subtracted.
        lift = free.by_component(free.field.lifted(zeros, t))
        lifts = free.by_sphere(free.by_field(jax.vmap(system.metric.total)(lift**2)))
        masses = [
            None if m is None else m - lifted for m, lifted in zip(masses, lifts, strict=True)
        ]
    # Each root is taken separately, so that an infinite slope at zero spoils no other derivative.
    radii = jnp.stack([jnp.zeros((), x.dtype) if m is None else jnp.sqrt(m) for m in masses])

    # A field that vanishes cannot be scaled to its mass, so it starts out real and uniform.
    components = free.field.components
    uniform = components.pack([jnp.ones(free.field.space.shape, x.dtype)] * len(constrained))
    x += free.scaled(
        jnp.where(constrained & (free.inners(x, x) == 0), 1.0, 0.0), system.to_modes(uniform)
    )
    landscape = Landscape(system, None, radii, tuple(constrained.tolist()), inputs.shares_mass)
    return landscape, x, jnp.where(jnp.isfinite(radii).all(), fault, Code.BAD_MASS)


def chemical_potentials(landscape: Landscape, x: Modes) -> PyTree[Array]:
    """The multiplier λ in δH/δψ = λψ. If the flow is −ic, this is cλ, the frequency of ψ."""
    if landscape.radii is None:
        return jnp.zeros((), real_dtype())
    field, multipliers = landscape.field, list(landscape.point(x).multipliers)
    components = field.components
    if isinstance(field, HamiltonianField) and isinstance(flow := field.flow_matrix(), ModeMatrix):
        for i in np.flatnonzero(components.is_complex).tolist():
            real = components.owners.index(i)
            if [place for place in flow.terms if place.row == real] == [Place(real, real + 1)]:
                multipliers[i] *= jnp.mean(flow.terms[Place(real, real + 1)])
    if landscape.shares_mass:
        # The frequencies differ only if the fields have different flows.
        masses = replace(landscape, shares_mass=False).inners(x, x)
        return jnp.sum(masses * jnp.stack(multipliers)) / jnp.maximum(masses.sum(), tiny())
    return components.structure.unflatten(multipliers)


def _load(system: System, x: Modes) -> Modes | None:
    """The term that a forcing adds to the gradient. At rest, it acts like a linear potential."""
    if not isinstance(system, FieldSystem) or system.force is None or system.force.forcing is None:
        return None
    undamped = replace(system, force=replace(system.force, damping=None))
    zeros = jnp.zeros_like(system.to_values(x))
    return system.to_modes(undamped.nonconservative(zeros, zeros, time_zero()))

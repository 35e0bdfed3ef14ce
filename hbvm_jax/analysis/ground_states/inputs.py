"""The arguments of `ground_state`, checked and converted to a staged system, a state and masses."""

from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, Float, PyTree

from ...results import GroundState
from ...systems import PoissonSystem, System
from ...systems.fields.field import FieldSystem
from ...tracing import arguments
from ...tracing.transforms import concrete
from ..inputs import check_system, staged_at_rest


class Inputs(eqx.Module):
    system: System
    state: PyTree[Array]
    #: The mass of each field, or None if it is unconstrained. The list is empty if all of them are.
    masses: list[Float[Array, ""] | None]
    #: Whether each of the `masses` is that of all the fields together.
    shares_mass: bool = eqx.field(static=True)
    metastable: bool = eqx.field(static=True)


def checked_inputs(
    system: System, guess: PyTree, mass: PyTree, total_mass: Any, metastable: bool
) -> Inputs:
    check_system(system)
    if isinstance(system, PoissonSystem):
        raise TypeError(
            "A PoissonSystem is at rest where H is least for given values of its Casimirs, which "
            "ground_state does not know. Use a MechanicalSystem whose potential is H, written in "
            "coordinates that fix the Casimirs, such as the angles of a spin."
        )
    system, state = staged_at_rest(system, guess.state if isinstance(guess, GroundState) else guess)
    if total_mass is None:
        return Inputs(
            system, state, [] if mass is None else _masses(system, mass), False, metastable
        )
    if mass is not None:
        raise ValueError(
            "Give one of mass and total_mass: mass if each field keeps its own, or total_mass if "
            "the fields exchange it."
        )
    if isinstance(total_mass, dict) or arguments.length(total_mass):
        raise ValueError("total_mass must be one number. To give each field its own, use mass.")
    return Inputs(system, state, _masses(system, _mass("all fields", total_mass)), True, metastable)


def _masses(system: System, mass: PyTree) -> list[Any]:
    if not isinstance(system, FieldSystem) or len(system.names) > 1:
        raise ValueError(
            f"mass is ∫|ψ|², which a {type(system).__name__} with the state "
            f"({', '.join(system.names)}) does not conserve: leave it out. The masses of particles "
            "are an argument of MechanicalSystem."
        )
    components = system.components
    names = components.names
    like = components.structure.unflatten(names)
    if type(like) in (tuple, list) and not isinstance(mass, dict) and arguments.length(mass):
        # If the fields form a sequence, their masses may be any sequence or array.
        mass = type(like)(mass)
    free = object()
    marked = jax.tree.map(lambda x: free if x is None else x, mass, is_leaf=lambda x: x is None)
    given = components.for_each("mass", marked)
    masses = [None if x is free else _mass(name, x) for name, x in zip(names, given, strict=True)]
    return masses if any(x is not None for x in masses) else []


def _mass(field: str, value: Any) -> Any:
    mass = arguments.numbers(f"The mass of {field}", value)
    if mass.ndim:
        raise ValueError(
            f"The mass of {field} must be one number; got shape {mass.shape}. Give several fields "
            "their masses in the structure of the state. To try several, use hbvm_jax.sweep or "
            "jax.vmap."
        )
    if (known := concrete(mass)) is not None and known < 0:
        raise ValueError(f"The mass of {field} is ∫|ψ|², and cannot be negative; got {known}.")
    return mass

"""Any energy of fields, as ½∫ y·Λy with a matrix Λ for each mode, and a rest on the grid."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend import core
from jaxtyping import Array, PyTree

from ..results.trajectory import COORDINATES
from ..spaces import Space
from ..spaces.mode_matrix import ModeMatrix
from ..spaces.symbols import multiplication
from ..tracing import arguments, jaxprs
from .components import Components
from .forms import Forms
from .moduli import with_smooth_moduli
from .system import Scalar

# Primitives that mix the points and keep the shape.
_MIXING = ("fft", "dot_general", "conv_general", "cum", "rev", "sort", "gather", "scatter", "pad")


class SplitEnergy(NamedTuple):
    quadratic: ModeMatrix
    #: Of the fields, as a list, and of t: the sum of a density over the grid.
    rest: Callable[[list[Array], Scalar], Scalar]
    #: The fields on which the rest depends.
    reads: set[int]
    #: Whether the rest has no derivative, nor anything else that could be stiff.
    is_pointwise: bool


def split_energy(energy: Callable[..., Any], space: Space, components: Components) -> SplitEnergy:
    axes = COORDINATES[: len(space.shape)]
    wanted = arguments.requested_names("H", energy, 1, (*axes, "t"))

    def total(fields: list[Array], t: Scalar) -> Scalar:
        extra = {name: t if name == "t" else space.grid[axes.index(name)] for name in wanted}
        state = components.structure.unflatten(fields)
        value = arguments.energy_value("H", components.call("H", energy, state, **extra))
        if value.ndim:
            raise ValueError(
                f"H must return one real number for {', '.join(components.names)}, not shape "
                f"{value.shape}: pass the density to space.integrate."
            )
        return value

    inputs = components.shapes(space.shape), arguments.shaped()
    program = opened("H", total, space, *inputs)
    forms, volume = Forms(program, components, space.basis), math.prod(space.spacing)
    form = forms.of(jaxprs.split(program)[0].outvars[0])
    with jax.ensure_compile_time_eval():
        nothing = ModeMatrix({}, components.size, space.basis)
        quadratic = (form.real * (2 / volume)).symmetrized() if form else nothing

    rest = jax.make_jaxpr(lambda *a: _rest(program, forms, jax.tree.leaves(a)) / volume)(*inputs)
    live = jaxprs.live(rest)

    def evaluate(fields: list[Array], t: Scalar) -> Scalar:
        def apply(eqn: Any, operands: list[Any]) -> Any:
            is_dead = live.isdisjoint(eqn.outvars) and not eqn.effects
            return [None] * len(eqn.outvars) if is_dead else jaxprs.bind(eqn, operands)

        return jnp.asarray(jaxprs.interpret(rest, [*fields, t], apply)[0])

    fields = jaxprs.inputs(rest)[:-1]
    reads = {i for i, var in enumerate(fields) if var in live}
    return SplitEnergy(quadratic, evaluate, reads, _is_pointwise(rest, fields, live, space.shape))


def opened(name: str, function: Callable[..., PyTree], space: Space, *inputs: PyTree) -> Any:
    """The program of a user's function, in the shape in which `Forms` can read it."""
    smooth = with_smooth_moduli(function, kept=multiplication(space.basis).__name__)
    with arguments.tracing(name):
        return jax.make_jaxpr(smooth)(*inputs)


def _rest(program: Any, forms: Forms, inputs: list[Array]) -> Scalar:
    """The output, less its quadratic form."""
    rests: dict[Any, Array] = {}

    def apply(eqn: Any, operands: list[Any]) -> Any:
        outputs = jaxprs.bind(eqn, operands)
        if outputs and (form := forms.of(eqn.outvars[0])) and form.degree == 2:
            # A product of linear forms leaves no rest. Anything else is linear in those it has.
            has_rest = [bool(form and form.degree == 2) for form in forms.of_operands(eqn)]
            parts = zip(eqn.invars, operands, has_rest, strict=True)
            rests[eqn.outvars[0]] = (
                jaxprs.bind(eqn, [rests[var] if has else whole for var, whole, has in parts])[0]
                if any(has_rest)
                else jnp.zeros_like(outputs[0])
            )
        return outputs

    (whole,), (var,) = jaxprs.interpret(program, inputs, apply), jaxprs.split(program)[0].outvars
    return rests[var] if forms.of(var) else whole


def _is_pointwise(
    program: Any, fields: list[core.Var], live: set[core.Var], grid: tuple[int, ...]
) -> bool:
    varying = set(fields)
    for eqn in program.eqns:
        if any(isinstance(atom, core.Var) and atom in varying for atom in eqn.invars):
            varying.update(eqn.outvars)
            if not live.isdisjoint(eqn.outvars) and any(
                inner.primitive.name.startswith(_MIXING)
                or any(getattr(var.aval, "shape", ()) not in ((), grid) for var in inner.outvars)
                for inner in jaxprs.nested([eqn])
            ):
                return False
    return True

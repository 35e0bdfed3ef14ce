"""From the potential that a user writes for a field to its density on the whole grid.

A potential is first offered one point, because a network or a `lax.cond` takes no more. But the
mean, sum or shift of a single number is that number, so a potential that looks at other points
would lose those terms in silence. Its traced program shows them, and it then gets the whole grid.
"""

import enum
import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..spaces import Space
from ..spaces.space import COORDINATES
from ..support import arguments, jaxprs
from ..support.staging import Staged
from .system import Scalar

_WRONG_SHAPE = IndexError, ValueError, TypeError
# Primitives and jitted functions of jax.numpy that combine or move the entries of an array.
_ACROSS_POINTS = (
    *("reduce_sum", "reduce_prod", "reduce_max", "reduce_min", "argmax", "argmin", "cum"),
    *("sort", "rev", "fft", "roll", "flip", "conv_general"),
)
_LINEAR = {"add", "sub", "neg", "convert_element_type", "reshape", "squeeze", "broadcast_in_dim"}


def stage_potential(potential: Callable[..., Any], space: Space) -> Staged:
    """`potential` as a function of the whole field and t."""
    shape, number = space.shape, arguments.shaped()
    axes = COORDINATES[: len(shape)]
    wanted = arguments.requested_names("potential", potential, 1, (*axes, "t"))

    def density(u: Array, coordinates: dict[str, Array], t: Scalar) -> Array:
        extra = {**coordinates, "t": t} if "t" in wanted else coordinates
        return arguments.energy_value("potential", potential(u, **extra))

    def on_grid(u: Float[Array, "*grid"], t: Scalar) -> Float[Array, "*grid"]:
        coordinates = {a: space.grid[i] for i, a in enumerate(axes) if a in wanted}
        program = _at_one_point(density, number, dict.fromkeys(coordinates, number), number)
        if program is None:
            # As with a closure over an array on the grid.
            result = density(u, coordinates, t)
            if result.shape != shape:
                raise ValueError(
                    f"potential must return one number for each point, not shape {result.shape}."
                )
            return result
        (use,) = _uses(program, [_Use.POINT] * (1 + len(coordinates)) + [_Use(0)])
        if use & (_Use.SUMMED | _Use.NONLOCAL):
            whole, error = _attempt(density, u, coordinates, t)
            if whole is not None and whole.shape == shape:
                return whole
            if use & _Use.NONLOCAL:
                raise ValueError(
                    "potential combines the values at different points, as sum, mean, roll and "
                    "cumsum do, but gives no density for the whole field. Make it take the array "
                    "of all points and return one number for each, as in "
                    "`lambda u: (u - jnp.mean(u))**2 / 2`; or, if one point is meant, leave out "
                    "that operation."
                ) from error

        def pointwise(*args: Any) -> Array:
            return jaxprs.interpret(program, jax.tree.leaves(args), jaxprs.bind)[0]

        for _ in shape:
            pointwise = jax.vmap(pointwise, (0, 0, None))
        return pointwise(u, coordinates, t)

    return arguments.stage_function("potential", on_grid, arguments.shaped(*shape), number)


def _at_one_point(density: Callable[..., Array], *args: Any) -> Any:
    """The traced program, or None if one point does not give one number."""
    with jax.numpy_rank_promotion("allow"):
        try:
            program, result = jax.make_jaxpr(density, return_shape=True)(*args)
        except arguments.NOT_TRACEABLE:
            raise
        except _WRONG_SHAPE:
            return None
    return program if result.shape == () else None


def _attempt(density: Callable[..., Array], *args: Any) -> tuple[Array | None, Exception | None]:
    try:
        return density(*args), None
    except _WRONG_SHAPE as error:
        return None, error


class _Use(enum.Flag):
    """How a value was made from the field or the coordinates of one point."""

    POINT = enum.auto()
    #: By way of an array of the potential's own, such as the layer of a network.
    ARRAY = enum.auto()
    #: As a sum over the points, since then only scaled or added to. That is a total energy,
    #: whose density is the summand.
    SUMMED = enum.auto()
    NONLOCAL = enum.auto()


def _uses(program: Any, inputs: list[_Use]) -> list[_Use]:
    return jaxprs.interpret(program, inputs, _uses_of_equation, lambda _: _Use(0))


def _uses_of_equation(eqn: Any, inputs: list[_Use]) -> list[_Use]:
    used, name = [use for use in inputs if use], eqn.primitive.name
    use = _union(used)
    if not use:
        return [use] * len(eqn.outvars)
    if _is_across_points(eqn, inputs):
        is_total = name == "reduce_sum" and _Use.SUMMED not in use
        return [use | (_Use.SUMMED if is_total else _Use.NONLOCAL)] * len(eqn.outvars)
    if name in jaxprs.CALLS:
        return _uses(next(jaxprs.inner_programs(eqn)), inputs)
    # Not `while`: a solver that loops on one point takes the norm of its step.
    if name in ("cond", "scan"):
        operands = inputs[1:] if name == "cond" else inputs
        results = [_uses(inner, operands) for inner in jaxprs.inner_programs(eqn)]
        return [_union([use, *outputs]) for outputs in zip(*results, strict=True)]
    is_scaling = len(used) == 1 and (name == "mul" or (name == "div" and inputs[0]))
    is_linear = is_scaling or (name in _LINEAR and all(_Use.SUMMED in use for use in used))
    if _Use.SUMMED in use and not is_linear:
        use |= _Use.NONLOCAL
    return [use | _Use.ARRAY if math.prod(v.aval.shape) > 1 else use for v in eqn.outvars]


def _union(uses: list[_Use]) -> _Use:
    return functools.reduce(operator.or_, uses, _Use(0))


def _is_across_points(eqn: Any, inputs: list[_Use]) -> bool:
    """Whether `eqn` is pointless on the one number that it is given."""
    name = eqn.params["name"].lstrip("_") if eqn.primitive.name == "jit" else eqn.primitive.name
    operands = [(use, atom.aval) for use, atom in zip(inputs, eqn.invars, strict=True) if use]
    if name == "dot_general":
        return len(operands) == 2 and all(_is_single(*operand) for operand in operands)
    return name.startswith(_ACROSS_POINTS) and _is_single(*operands[0])


def _is_single(use: _Use, aval: Any) -> bool:
    # A network may well sum its last layer, of one unit.
    is_own = _Use.ARRAY in use and aval.ndim > 0
    return math.prod(aval.shape) == 1 and not is_own and jnp.issubdtype(aval.dtype, jnp.inexact)

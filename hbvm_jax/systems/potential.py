"""From the potential that a user writes for a field to its density on the whole grid.

A potential is first offered one point, because a network or a `lax.cond` takes no more. It gets the
whole grid if that fails, or if it turns out to look at other points.
"""

from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import Array, Float

from ..results.trajectory import COORDINATES
from ..spaces import Space
from ..tracing import arguments, jaxprs
from ..tracing.staging import Staged
from .locality import Use, uses
from .system import Scalar

_WRONG_SHAPE = IndexError, ValueError, TypeError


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
        (use,) = uses(program, [Use.POINT] * (1 + len(coordinates)) + [Use.NONE], shape)
        if use & (Use.SUMMED | Use.NONLOCAL):
            whole, error = _attempt(density, u, coordinates, t)
            if whole is not None and whole.shape == shape:
                return whole
            if use & Use.NONLOCAL:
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

"""What the partial differential equations share: H = ∫ ½|∇u|² + density(u, x, t)."""

import inspect
import math
from collections.abc import Callable
from typing import Any, ClassVar, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..results.trajectory import COORDINATES
from ..spaces import Space
from ..tracing import arguments
from ..tracing.forward_mode import with_forward_mode
from ..tracing.transforms import epsilon, real_dtype, replace, times, totals
from .operators import ModalOperator
from .potential import stage_potential
from .system import Modes, Scalar, System, Values

# A mode counts as slow up to this multiple of the lowest frequency.
_SLOW_FREQUENCIES = 16


class FieldSystem(System):
    """A real field `u`. A subclass gives `flow` and `linearized`, and overrides what differs."""

    space: Space
    potential: Any

    semilinear = True
    names: ClassVar[tuple[str, ...]] = ("u",)
    is_complex: ClassVar[bool] = False
    #: What the potential is a function of.
    argument: ClassVar[str] = "u"

    def __init__(self, space: Space, potential: Callable[..., Any]) -> None:
        if not isinstance(space, Space):
            raise TypeError(f"space must be FourierGalerkin or FiniteDifference; got {space!r}.")
        self.space = space
        self.potential = arguments.as_pytree("potential", potential)

    def density(self, values: Values, t: Scalar) -> Float[Array, "*grid"]:
        return self.potential(values, t)

    def gradient(self, values: Values, t: Scalar) -> Values:
        gradient = jax.grad(lambda u: jnp.sum(self.density(u, t)))
        return with_forward_mode(self.potential, lambda: gradient(values))

    def to_values(self, modes: Modes) -> Values:
        return self.space.basis.to_grid(modes)

    def to_modes(self, values: Values) -> Modes:
        return self.space.basis.to_modes(values)

    def stiffness(self) -> Modes:
        return self.space.eigenvalues()

    def source(self, t: Scalar) -> Modes | None:
        return -self.space.boundary_force(t) if self.space.ends else None

    def curvature(self, values: Values, t: Scalar) -> Scalar:
        _, second = jax.jvp(lambda u: self.gradient(u, t), (values,), (jnp.ones_like(values),))
        mean = jnp.mean(second)
        # f″ may be unbounded where f′ is not, and the shift only affects speed.
        return jnp.where(jnp.isfinite(mean), mean, 0.0)

    def power(self, values: Values, t: Scalar) -> Scalar | None:
        functions = [self.potential, *(end.value for end in self.space.ends)]
        if not any(function.reads_last_argument for function in functions):
            return None
        return jax.jvp(lambda t: sum(self._local_energies(values, t)), (t,), (jnp.ones_like(t),))[1]

    def inner(self, a: Modes, b: Modes) -> Scalar:
        return self.space.inner(a, b)

    def total(self, values: Values) -> Scalar:
        return math.prod(self.space.spacing) * jnp.sum(values)

    def magnitude(self, modes: Modes, leading: int = 0) -> Float[Array, "..."]:
        # The sum of the amplitudes bounds the largest value, and needs no transform.
        amplitudes = times(self.space.basis.amplitudes, jnp.abs(modes))
        return jnp.sum(amplitudes.reshape(*modes.shape[:leading], -1), axis=-1)

    def norms(self, *positions: Modes) -> tuple[Scalar, ...]:
        return totals(*(times(self.space.basis.amplitudes, modes) for modes in positions))

    def grid_error(self, position: Modes, change: Modes) -> tuple[Scalar, ...]:
        return self.space.basis.errors(position, change)

    def aliasing_error(self, position: Modes, t: Scalar) -> Scalar:
        force = self.space.basis.aliasing(lambda values: self.gradient(values, t), position)
        return force / sum((jnp.pi / spacing) ** 2 for spacing in self.space.spacing)

    def volume(self, position: Modes) -> Scalar | float:
        return math.prod(self.space.spacing) * math.prod(self.space.shape)

    def energy_scale(self, y: Modes, t: Scalar) -> Scalar:
        # Where H is far smaller, the potential is as large as these terms.
        density = times(self.stiffness(), self.position(y) ** 2)
        if self.separable:
            density += y[1] * self.flow(y[1])
        return math.prod(self.space.spacing) * totals(times(self.space.basis.weights, density))[0]

    def linear_part(self, shift: Scalar | float = 0.0) -> ModalOperator:
        zero = jnp.zeros((), real_dtype())
        return cast(ModalOperator, self.linearized(zero, zero, zero + shift))

    def perturbation(self, y: Modes) -> Modes:
        """As smooth as `y`, with the slowest modes added; all modes, if `y` is uniform."""
        squares = self.linear_part().squared_frequencies()
        spectrum = times(squares > 0, jnp.abs(y))
        uniform = jnp.max(spectrum) <= 64 * epsilon() * jnp.max(jnp.abs(y))
        lowest = jnp.min(jnp.where(squares > 0, squares, jnp.finfo(y.dtype).max ** 0.5))
        slow = jnp.exp(-squares / (_SLOW_FREQUENCIES**2 * lowest))
        noise = self.to_modes(self.to_values(super().perturbation(y)))
        shaped = spectrum / jnp.where(uniform, 1.0, jnp.max(spectrum)) * noise + times(slow, noise)
        change = jnp.where(uniform, noise, shaped)
        return change / self.magnitude(change)

    def energies(self, y: Modes, t: Scalar) -> tuple[Scalar, Scalar]:
        field = self.position(y)
        stored, supplied = self._local_energies(self.to_values(field), t)
        energy = stored + self.inner(field, times(self.stiffness(), field)) / 2
        if self.separable:
            energy += self.inner(y[1], self.flow(y[1])) / 2
        return energy, energy + supplied

    def explain(self, state: PyTree, t: Scalar) -> str:
        values = self._potential_argument(state)
        slopes = np.asarray(_slopes(self.potential, values, t))
        if np.isfinite(slopes).all():
            return ""
        index = np.unravel_index(np.argmin(np.isfinite(slopes)), slopes.shape)
        return self._describe_slope(slopes[index], index, values[index])

    def staged(self, state: PyTree) -> tuple[Self, PyTree]:
        fields: PyTree
        if len(self.names) == 1:
            fields = self._sample(self.names[0], state)
        else:
            parts = arguments.pair("y0", state, self.names)
            fields = tuple(map(self._sample, self.names, parts))
        space = self.space.staged(self.is_complex)
        potential = stage_potential(self.potential, self.space)
        return replace(self, space=space, potential=potential), fields

    def pack(self, state: PyTree) -> Modes:
        return self.to_modes(jnp.asarray(state))

    def unpack(self, y: Modes) -> PyTree:
        values = self.to_values(y)
        return values if len(self.names) == 1 else tuple(values)

    def _potential_argument(self, state: PyTree) -> Float[np.ndarray, "*grid"]:
        return np.asarray(jax.tree.leaves(state)[0])

    def _describe_slope(self, slope: float, index: tuple[Any, ...], value: float) -> str:
        place = zip(COORDINATES, self.space.grid, strict=False)
        point = ", ".join(f"{name} = {np.asarray(axis)[index]:.6g}" for name, axis in place)
        u = self.argument
        return (
            f"The derivative of the potential is {slope} at {point}, where {u} = {value:.6g}. If "
            f"it has a logarithm, root or quotient there, keep that from zero, as in {u} + ε."
        )

    def _local_energies(self, values: Values, t: Scalar) -> tuple[Scalar, Scalar]:
        """The terms of the Hamiltonian that are not quadratic: reported, and counted as work."""
        stored = self.space.boundary_energy(values, t, stored=True)
        supplied = self.space.boundary_energy(values, t, stored=False)
        density = with_forward_mode(self.potential, lambda: self.density(values, t))
        return self.space.integrate(density) + stored, supplied

    def _sample(self, name: str, value: Any) -> Array:
        """A number, an array or a function of the coordinates, as values on the grid."""
        name, shape = f"The initial {name}", self.space.shape
        if callable(value):
            value = _on_grid(name, value, self.space.grid)
        array = arguments.numbers(name, value, allow_complex=self.is_complex)
        if array.shape not in ((), shape):
            raise ValueError(
                f"{name} has shape {array.shape}, but the grid has shape {shape}. Give one value "
                "for each point of space.grid, a number, or a function of the coordinates."
            )
        return arguments.broadcast(array, shape)

    def __repr__(self) -> str:
        potential = arguments.summary(self.potential)
        return f"{type(self).__name__}({self.space!r}, potential={potential})"


@jax.jit
def _slopes(potential: Any, values: Values, t: Scalar) -> Values:
    return jax.grad(lambda values: jnp.sum(potential(values, t)))(values)


def _on_grid(name: str, function: Callable[..., Any], grid: tuple[Array, ...]) -> Any:
    try:
        inspect.signature(function).bind(*grid)
    except TypeError:
        axes = ", ".join(COORDINATES[: len(grid)])
        raise TypeError(f"{name} must be a function of ({axes}) in this space.") from None
    except ValueError:
        pass  # A built-in function has no signature to check.
    try:
        # Under jit too, a function of known coordinates alone may then use NumPy.
        with jax.ensure_compile_time_eval():
            return function(*grid)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} failed on the arrays of space.grid ({error}). Write it with jax.numpy in "
            "place of math, and with jnp.where in place of `if`."
        ) from error

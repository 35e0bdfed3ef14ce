"""Splitting with both flows exact: the potential's alternates with that of the linear part."""

from typing import Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..spaces import FourierGalerkin
from ..support.status import Code
from ..support.transforms import batch_max, epsilon, replace, times
from ..systems.field import FieldSystem
from ..systems.system import Dynamics, Modes, Scalar, System
from .explicit import BlanesMoan, StormerVerlet, Weights, offered_order, palindrome
from .legendre import mix, quadrature
from .method import Flag, Interval, Memory, Method, Step, code_unless

#: cos ωτ and sin(ωτ)/ω of each mode.
Rotation = tuple[Float[Array, "*modes"], Float[Array, "*modes"]]


class SplitStep(Method):
    """The split-step method for `SemilinearWave` and `Schrodinger`.

    It is explicit and symplectic, and the grid sets no stability limit in advance. The energy is
    conserved only to the order of the method. Orders 4 and 6 have weights by Blanes and Moan.

    Args:
        order: 2, 4 or 6, at 1, 6 or 11 force evaluations a step.
    """

    #: For the fixed step, by the weight of the drift.
    rotations: dict[float, Rotation] | None

    def __init__(self, order: int = 6) -> None:
        self.order, self.rotations = offered_order(order, (2, 4, 6)), None

    def weights(self, system: FieldSystem) -> tuple[Weights, Weights]:
        """The kicks, and the drifts between them."""
        # Nyström weights of order 6 count on a commutator that vanishes for Schrödinger's
        # equation, and not for its finite differences. Blanes and Moan's general ones do not.
        if self.order == 6 and not (system.separable or isinstance(system.space, FourierGalerkin)):
            kicks = (
                0.0502627644003922,
                0.413514300428344,
                0.0450798897943977,
                -0.188054853819569,
                0.541960678450780,
            )
            drifts = (0.148816447901042, -0.132385865767784, 0.067307604692185, 0.432666402578175)
            return palindrome(kicks, centres=1), palindrome(drifts, centres=2)
        return (StormerVerlet() if self.order == 2 else BlanesMoan(self.order)).weights()

    def check(self, system: Dynamics) -> None:
        if not system.semilinear or not (system.separable or hasattr(system, "potential_flow")):
            remedy = "ExponentialHBVM" if system.semilinear else "HBVM or BlanesMoan"
            raise ValueError(
                f"{self!r} needs the exact flows of a linear part and of a potential, which "
                f"SemilinearWave and Schrodinger have. For {type(system).__name__} use {remedy}."
            )

    def prepared(self, system: Dynamics, h: Scalar) -> Self:
        # Without the barrier XLA computes them again in every step.
        rotations = jax.lax.optimization_barrier(self._rotations(cast(FieldSystem, system), h))
        return replace(self, rotations=rotations)

    def start(self, system: Dynamics, t: Scalar, y: Modes) -> Memory:
        return _force(system, y[0], t) if system.separable else {}

    def step(
        self, system: Dynamics, interval: Interval, y: Modes, compensation: Modes, memory: Memory
    ) -> Step:
        field, h = cast(FieldSystem, system), interval.length
        kicks, drifts = self.weights(field)
        if self.rotations is None:
            rotations = self._rotations(field, h)
        else:
            irregular = batch_max(~jnp.asarray(interval.regular))
            rotations = jax.lax.cond(
                irregular, lambda: self._rotations(field, h), lambda: self.rotations
            )

        nodes = np.cumsum([0, *drifts]).tolist()
        state, work = tuple(y) if system.separable else y, jnp.zeros_like(h)
        for i, (kick, node) in enumerate(zip(kicks, nodes, strict=True)):
            t = interval.time(node)
            if i > 0:
                state = _drift(field, state, rotations[drifts[i - 1]], interval, nodes[i - 1], node)
            if system.separable:
                # The last kick of a step shares its force with the first of the next.
                memory = _force(system, state[0], t) if i > 0 else memory
                state, power = (state[0], state[1] - kick * h * memory["gradient"]), memory["power"]
            else:
                state, power = system.potential_flow(state, t, kick * h)
            work += kick * h * power
        end = jnp.stack(state) if system.separable else state
        # A transform spreads a NaN over all the modes.
        code = code_unless(jnp.isfinite(end[-1].ravel()[0]), Code.NOT_FINITE)
        return Step(end - y, work, memory, code, jnp.int32(0))

    def is_unstable(
        self, system: System, t: Scalar, y: Modes, memory: Memory, h: Scalar, error: Scalar
    ) -> Flag:
        # A step in resonance with fast modes pumps them, until they hold more than the energy.
        field = y[0] if system.separable else y
        stiff = system.inner(field, times(cast(Modes, system.stiffness()), field)) / 2
        expected = jnp.abs(system.energies(y, t)[1] - error)
        return (jnp.abs(error) > jnp.maximum(stiff / 2, expected)) & (
            stiff > jnp.abs(error) / 4 + epsilon() ** 0.75
        )

    def _rotations(self, system: FieldSystem, h: Scalar) -> dict[float, Rotation]:
        return {drift: _rotation(system, drift * h) for drift in self.weights(system)[1]}

    def __repr__(self) -> str:
        return f"SplitStep(order={self.order})"


def _force(system: Dynamics, q: Modes, t: Scalar) -> Memory:
    values = system.to_values(q)
    power = system.power(values, t)
    return {
        "gradient": system.to_modes(system.gradient(values, t)),
        "power": jnp.zeros_like(t) if power is None else power,
    }


def _rotation(system: FieldSystem, duration: Scalar) -> Rotation:
    squares = system.linear_part().squared_frequencies()
    moving = squares > 0
    frequencies = jnp.sqrt(jnp.where(moving, squares, 1.0))
    angles = frequencies * duration
    return jnp.where(moving, jnp.cos(angles), 1.0), jnp.where(
        moving, jnp.sin(angles) / frequencies, duration
    )


def _rotate(system: FieldSystem, y: Modes, rotation: Rotation) -> Modes:
    (cosine, sine), operator = rotation, system.linear_part()
    if not system.separable:
        return times(cosine, y) + times(sine, operator.apply(y))
    q, p = y
    return times(cosine, q) + times(sine, p), times(cosine, p) - times(sine, operator.apply(q))


def _drift(
    system: FieldSystem, y: Modes, rotation: Rotation, interval: Interval, begin: float, end: float
) -> Modes:
    """The flow of the linear part, driven by the data at the ends, between two fractions of a step."""
    source = system.source(interval.time((begin + end) / 2))
    if source is None:
        return _rotate(system, y, rotation)
    # The data are as stiff as the grid. Constant data only move the centre of each oscillation.
    stiffness, duration = system.stiffness(), (end - begin) * interval.length
    centre = -times(
        jnp.where(stiffness > 0, 1 / jnp.where(stiffness > 0, stiffness, 1.0), 0.0), source
    )
    balanced = -times(stiffness, centre)

    def as_state(position: Modes, force: Modes) -> Modes:
        return jnp.stack([position, -force]) if system.separable else position + system.flow(force)

    def response(offset: Scalar) -> Modes:
        """Duhamel's integrand, for what is left of the data."""
        force = system.source(interval.time(begin + (end - begin) * (0.5 + offset))) - balanced
        push = as_state(jnp.zeros_like(force), force)
        return jnp.asarray(_rotate(system, push, _rotation(system, duration * (0.5 - offset))))

    rule, rest = quadrature(3, 1), as_state(centre, jnp.zeros_like(centre))
    responses = jax.vmap(response)(jnp.asarray(rule.offsets, rest.dtype))
    free = jnp.asarray(_rotate(system, jnp.asarray(y) - rest, rotation))
    return rest + free + duration * mix(rule.project, responses)[0]

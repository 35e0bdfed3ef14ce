"""Splitting with both flows exact: the potential's alternates with that of the linear part."""

from typing import Any, ClassVar, Self, cast

import jax
import jax.numpy as jnp
import numpy as np

from ..results.status import Code
from ..systems import Schrodinger
from ..systems.field import FieldSystem
from ..systems.system import Dynamics, Modes, Scalar, System
from ..tracing.transforms import batch_max, epsilon, replace, times
from .explicit import (
    BlanesMoan,
    StormerVerlet,
    Weights,
    offered_order,
    palindrome,
    require_conservative,
)
from .flows import Flows, Propagator, flows_of
from .local_error import LocalError
from .method import Flag, Interval, Memory, Method, Step, code_unless


class SplitStep(Method):
    """The split-step method for `SemilinearWave` and `Schrodinger`.

    It is explicit and symplectic, and the grid sets no stability limit in advance. The energy is
    conserved only to the order of the method. Orders 4 and 6 have weights by Blanes and Moan.

    Args:
        order: 2, 4 or 6, at 1, 6 or 11 force evaluations a step.
    """

    #: For the fixed step: one for each distinct drift.
    propagators: Propagator | None
    #: In 1D the stages are too short to pay for a loop; on a large grid, unrolling recomputes.
    _unrolled_in_1d: ClassVar[bool] = True

    def __init__(self, order: int = 6) -> None:
        self.order, self.propagators = offered_order(order, (2, 4, 6)), None

    def weights(self, system: FieldSystem) -> tuple[Weights, Weights]:
        """The kicks, and the drifts between them."""
        # Nyström weights of order 6 count on a commutator that vanishes for Schrödinger's
        # equation, and not for other dispersions. Blanes and Moan's general ones do not.
        is_laplacian = (
            all(x.is_spectral for x in system.space.basis.axes) and system.quadratic is None
        )
        if self.order == 6 and not (system.separable or is_laplacian):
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

    def for_system(self, system: Dynamics) -> Method:
        require_conservative(self, system)
        if flows_of(system) is None:
            remedy = "ExponentialHBVM" if system.is_field else "HBVM or BlanesMoan"
            raise ValueError(
                f"{self!r} needs the exact flows of a linear part and of a potential, which "
                "SemilinearWave has for one real field, and Schrodinger for one field whose "
                f"dispersion is known to be even. For this {type(system).__name__} use {remedy}."
            )
        if isinstance(system, Schrodinger) and system.lifting_walls:
            raise ValueError(
                f"{self!r} turns the phase of ψ beside a Dirichlet end, and with polynomials that "
                "spoils any value there but zero. Use ExponentialHBVM."
            )
        return self

    def forces_per_step(self, system: Dynamics) -> int:
        return len(self.weights(cast(FieldSystem, system))[1])

    def prepared(self, system: Dynamics, h: Scalar) -> Self:
        # Without the barrier XLA computes them again in every step.
        propagators = jax.lax.optimization_barrier(self._propagators(_flows(system), h))
        return replace(self, propagators=propagators)

    def start(self, system: Dynamics, t: Scalar, y: Modes) -> Memory:
        return _flows(system).start(t, y)

    def step(
        self, system: Dynamics, interval: Interval, y: Modes, compensation: Modes, memory: Memory
    ) -> Step:
        flows, h = _flows(system), interval.length
        kicks, drifts = self.weights(flows.system)
        if self.propagators is None:
            propagators = self._propagators(flows, h)
        else:
            irregular = batch_max(~jnp.asarray(interval.regular))
            propagators = jax.lax.cond(
                irregular, lambda: self._propagators(flows, h), lambda: self.propagators
            )

        def stage(carry: tuple[Any, Scalar], row: Any) -> tuple[tuple[Any, Scalar], None]:
            (state, work), ((begin, drift, kick), index) = carry, row

            def clock(fraction: Any) -> Scalar:
                return interval.time(begin + drift * fraction)

            state = flows.drift(state, propagators[index], clock, drift * h)
            state, power = flows.kick(state, clock(1.0), kick * h)
            return (state, work + kick * h * power), None

        state, power = flows.kick(flows.enter(y, memory), interval.time(0.0), kicks[0] * h)
        rows = np.column_stack([np.cumsum([0, *drifts[:-1]]), drifts, kicks[1:]]).astype(h.dtype)
        _, indices = np.unique(drifts, return_inverse=True)
        (state, work), _ = jax.lax.scan(
            stage,
            (state, kicks[0] * h * power),
            (rows, indices),
            unroll=self._unrolled_in_1d and len(flows.basis.axes) == 1,
        )
        end, memory = flows.leave(state)
        # A transform spreads a NaN over all the modes.
        code = code_unless(jnp.isfinite(end[(-1, *[0] * (end.ndim - 1))]), Code.NOT_FINITE)
        return Step(end - y, work, memory, code, jnp.int32(0))

    def local_error(
        self, system: Dynamics, interval: Interval, y: Modes, memory: Memory, step: Step
    ) -> LocalError:
        return Method.local_error(_Seldom(self.order), system, interval, y, memory, step)

    def is_unstable(
        self, system: System, t: Scalar, y: Modes, memory: Memory, h: Scalar, error: Scalar
    ) -> Flag:
        # A step in resonance with fast modes pumps them, until they hold more than the energy.
        field = system.position(y)
        stiff = system.inner(field, times(jnp.abs(cast(Modes, system.stiffness())), field)) / 2
        expected = jnp.abs(system.energies(y, t)[1] - error)
        return (jnp.abs(error) > jnp.maximum(stiff / 2, expected)) & (
            stiff > jnp.abs(error) / 4 + epsilon() ** 0.75
        )

    def _propagators(self, flows: Flows, h: Scalar) -> Propagator:
        drifts = np.unique(self.weights(flows.system)[1]).astype(h.dtype)
        return jax.vmap(flows.propagator)(drifts * h)

    def __repr__(self) -> str:
        return f"SplitStep(order={self.order})"


class _Seldom(SplitStep):
    """For steps so rare that they should be quick to compile, rather than to run."""

    _unrolled_in_1d = False

    def __init__(self, order: int) -> None:
        super().__init__(order)


def _flows(system: Dynamics) -> Flows:
    return cast(Flows, flows_of(system))

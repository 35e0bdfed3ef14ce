"""HBVM(k, s) for a system with holonomic constraints. `constrained_stages` has its equations."""

import functools

from ...systems.system import Dynamics, Modes, Scalar
from ..method import Method, Traits
from ..step import Interval, Memory, Step
from .constrained_defect import ConstrainedDefectEstimator
from .constrained_end import settled
from .constrained_iteration import OnConstraints
from .constrained_stages import ConstrainedEquation
from .hbvm import HBVM
from .iterations import Iteration, Newton
from .stages import Solved, StageEquation


def on_constraints(method: Method) -> Method:
    """The form of the user's `method` that keeps to constraints."""
    if type(method) is not HBVM:
        raise ValueError(
            f"{method!r} cannot keep to constraints: use HBVM, or leave the method out."
        )
    if method.project:
        raise ValueError(f"{method!r} cannot keep to constraints: leave out project=True.")
    return _ConstrainedHBVM(method)


class _ConstrainedHBVM(HBVM):
    def __init__(self, method: HBVM) -> None:
        super().__init__(method.k, method.s, method.iteration)

    def __repr__(self) -> str:
        return repr(HBVM(self.k, self.s, self.iteration))

    def traits(self, system: Dynamics) -> Traits:
        # An interpolant is off the constraints between the ends of its step.
        return super().traits(system)._replace(interpolates=False)

    def start(self, system: Dynamics, t: Scalar, y: Modes) -> Memory:
        equation = ConstrainedEquation(system, Interval(t, t), y, y, self.rule)
        return super().start(system, t, y) | {"remainder": equation.zeros()}

    def _defect_estimator(self, system: Dynamics) -> ConstrainedDefectEstimator:
        step = functools.partial(self._step, system, adaptive=True)
        efficient = (self.iteration or Newton()).efficient_iterations
        return ConstrainedDefectEstimator(system, step, self.k, self.s, efficient)

    def _step(
        self,
        system: Dynamics,
        interval: Interval,
        y: Modes,
        compensation: Modes,
        memory: Memory,
        *,
        adaptive: bool,
    ) -> Step[Solved]:
        step = super()._step(system, interval, y, compensation, memory, adaptive=adaptive)
        return settled(step, adaptive=adaptive)

    def _equation(
        self,
        system: Dynamics,
        interval: Interval,
        y: Modes,
        compensation: Modes,
        memory: Memory,
        adaptive: bool,
    ) -> StageEquation:
        return ConstrainedEquation(system, interval, y, compensation, self.rule)

    def _iterations(self, equation: StageEquation, adaptive: bool) -> tuple[Iteration, ...]:
        return tuple(map(OnConstraints, super()._iterations(equation, adaptive)))

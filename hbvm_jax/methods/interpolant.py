"""The protocol through which the time loop gets the states at output times within a step."""

import abc
from typing import Generic, NamedTuple, TypeVar

from ..systems.metric import Sizes
from ..systems.system import Modes, Scalar
from .step import Flag

#: What an interpolant keeps from one output time for the next.
Cursor = TypeVar("Cursor")


class Allowance(NamedTuple):
    """The error that an output may have: `tol`, and what that comes to for each component."""

    relative: Scalar
    sizes: Sizes


class Output(NamedTuple):
    y: Modes
    #: The work done since the start of the step.
    work: Scalar
    #: Whether `y` meets the allowance and has all that the method conserves. If not, the loop
    #: reaches this time by a step of its own.
    is_accurate: Flag


class Interpolant(abc.ABC, Generic[Cursor]):
    """The solution within one accepted adaptive step."""

    @abc.abstractmethod
    def start(self) -> Cursor:
        """The cursor at the start of the step."""

    @abc.abstractmethod
    def at(self, cursor: Cursor, elapsed: Scalar) -> tuple[Cursor, Output]:
        """The output at this time after the start of the step. The times come in order."""

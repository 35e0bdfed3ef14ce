"""The problems, their accuracy targets, and every solver's ladder of settings."""

from collections.abc import Callable

from ..harness import Workload
from . import learn, walls
from .catalogue import kdv, kepler
from .fields import CASES
from .transformed import gradient, sweep

WORKLOADS: dict[str, Callable[[], Workload]] = {
    **{name: case.workload for name, case in CASES.items()},
    **{build.__name__: build for build in (sweep, gradient, learn.learn, kdv, kepler, walls.walls)},
}

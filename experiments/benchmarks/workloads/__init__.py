"""The problems, their accuracy targets, and every solver's ladder of settings."""

from collections.abc import Callable
from functools import partial

from ..harness import Workload
from . import chain, learn, walls
from .catalogue import kdv, kepler
from .fields import CASES
from .transformed import gradient, sweep

WORKLOADS: dict[str, Callable[[], Workload]] = {
    **{name: case.workload for name, case in CASES.items()},
    **{build.__name__: build for build in (sweep, gradient, learn.learn, kdv, kepler, walls.walls)},
    **{f"chain-{links}": partial(chain.chain, links) for links in (10, 100)},
}

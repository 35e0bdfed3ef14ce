"""Compare solvers at equal accuracy."""

import dataclasses
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

REPEATS = 5


@dataclasses.dataclass
class Ladder:
    """One way to run a solver, at settings that go from cheap to accurate."""

    solver: str
    variant: str
    run: Callable[[Any], Any]
    rungs: Sequence[Any]
    #: Where the search begins. It walks either way, so this only saves time.
    start: Any

    def index(self, setting: Any) -> int:
        return int(np.argmin(np.abs(np.log(np.divide(self.rungs, setting)))))


@dataclasses.dataclass
class Workload:
    target: float
    error: Callable[[Any], float]
    ladders: list[Ladder]


@dataclasses.dataclass
class Entry:
    ladder: Ladder
    rung: Any
    error: float
    seconds: float
    compile_seconds: float


def step_counts() -> list[int]:
    """Each about 9% above the last."""
    return sorted({round(2 ** (i / 8)) for i in range(16, 170)})


def tolerances() -> list[float]:
    """Each costs an eighth-order method about 7% more than the last."""
    return [10 ** (-i / 4) for i in range(8, 65)]


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    began = time.perf_counter()
    result = jax.block_until_ready(function(*arguments))
    return result, time.perf_counter() - began


def climb(ladder: Ladder, workload: Workload) -> Entry:
    """The cheapest rung that reaches the target, or else the most accurate."""
    index = ladder.index(ladder.start)
    first = timed(ladder.run, ladder.rungs[index])[1]
    tried: dict[int, tuple[float, float]] = {}

    def reaches(index: int) -> bool:
        result, seconds = timed(ladder.run, ladder.rungs[index])
        tried[index] = float(np.nan_to_num(workload.error(result), nan=np.inf)), seconds
        return tried[index][0] <= workload.target

    passed = reaches(index)
    compile_seconds = max(first - tried[index][1], 0.0)
    if passed:
        while index > 0 and reaches(index - 1):
            index -= 1
    else:
        while index + 1 < len(ladder.rungs) and not reaches(index := index + 1):
            pass
    passing = [i for i, (error, _) in tried.items() if error <= workload.target]
    index = min(passing) if passing else min(tried, key=lambda i: tried[i][0])
    # The first run at a rung may have compiled.
    seconds = min(tried[index][1], timed(ladder.run, ladder.rungs[index])[1])
    return Entry(ladder, ladder.rungs[index], tried[index][0], seconds, compile_seconds)


def compare(workload: Workload) -> dict[str, Entry]:
    """Each solver's fastest entry: the best of `REPEATS` runs, with the solvers interleaved."""
    entries = [climb(ladder, workload) for ladder in workload.ladders]

    def rank(entry: Entry) -> tuple[float, float]:
        return max(entry.error, workload.target), entry.seconds

    def leaders() -> dict[str, Entry]:
        solvers = dict.fromkeys(entry.ladder.solver for entry in entries)
        return {s: min((e for e in entries if e.ladder.solver == s), key=rank) for s in solvers}

    # A variant that is far behind another of the same solver is not worth timing again.
    best = leaders()
    entries = [
        entry
        for entry in entries
        if rank(entry)[0] == rank(best[entry.ladder.solver])[0]
        and entry.seconds < 1.3 * best[entry.ladder.solver].seconds
    ]
    for _ in range(REPEATS):
        for entry in entries:
            entry.seconds = min(entry.seconds, timed(entry.ladder.run, entry.rung)[1])
    return leaders()


def interleaved(*functions: Callable[[], Any]) -> list[float]:
    """The best time of each, after a call to compile it."""
    times = [[timed(function)[1] for function in functions] for _ in range(REPEATS + 1)]
    return np.min(times[1:], axis=0).tolist()


def header(*titles: str) -> None:
    row(*titles)
    row(*["---"] * len(titles))


def row(*cells: Any) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)

"""The library against its peers."""

import numpy as np
from matplotlib.ticker import LogLocator, NullFormatter

from .. import figures
from .harness import compare, header, row, timed
from .workloads import LIBRARY, WORKLOADS

#: How many times faster than each peer the library aims to be.
AIMS = {
    "single": {"Dopri8": 4, "Blanes-Moan": 4},
    "fine": {"Dopri8": 25, "Blanes-Moan": 5},
    "sweep": {"Dopri8": 5, "Blanes-Moan": 2},
    "gradient": {"Dopri8": 10},
    "kdv": {"ETDRK4": 8, "rkstiff": 1},
    "plane": {"Dopri8": 3, "Blanes-Moan": 1.5},
    "coarse": {"Dopri8": 1},
}


def compare_on(name: str) -> None:
    workload = WORKLOADS[name]()
    entries = compare(workload)
    header("solver", "setting", "error", "ms", "compile, s", "ratio", "aim")
    for solver, entry in entries.items():
        ratio, aim = entry.seconds / entries[LIBRARY].seconds, AIMS.get(name, {}).get(solver)
        rung = f"{entry.rung} steps" if isinstance(entry.rung, int) else f"tol {entry.rung:.1e}"
        row(
            solver,
            ", ".join(filter(None, [entry.ladder.variant, rung])),
            f"{entry.error:.1e}" + (" (its best)" if entry.error > workload.target else ""),
            f"{1e3 * entry.seconds:.1f}",
            f"{entry.compile_seconds:.1f}",
            f"{ratio:.2f}",
            "" if aim is None else f"{aim}: {'met' if ratio >= aim else 'missed'}",
        )


def work_precision() -> None:
    figure, axes = figures.panels()
    for name, ax in zip(["single", "kdv"], axes, strict=True):
        workload = WORKLOADS[name]()
        first, *others = workload.ladders
        curves = []
        for ladder in first, *(other for other in others if other.solver != LIBRARY):
            start = ladder.index(ladder.start)
            curves.append((ladder, ladder.rungs[max(start - 20, 0) : start + 5 : 4]))
        # Whole rounds, so that a slow spell of the machine does not bend one curve.
        rounds = [
            [[timed(ladder.run, rung) for rung in rungs] for ladder, rungs in curves]
            for _ in range(3)
        ]
        for (ladder, _), *runs in zip(curves, *rounds, strict=True):
            ms = 1e3 * np.min([[seconds for _, seconds in run] for run in runs], axis=0)
            errors = np.array([workload.error(result) for result, _ in runs[0]])
            label = f"{ladder.solver} {ladder.variant}".removeprefix(LIBRARY).strip()
            ax.loglog(ms[errors < 0.1], errors[errors < 0.1], "o-", markersize=3, label=label)
        ax.set(title=name, xlabel="time of the run (ms)", ylabel="error")
        ax.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())
        ax.xaxis.set_major_formatter("{x:g}")
        ax.legend(fontsize=8, ncols=3, loc="upper center", bbox_to_anchor=(0.5, -0.2))
        ax.grid()
    figures.save(figure, "work-precision")

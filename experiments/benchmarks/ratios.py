"""The library against its peers."""

from functools import partial

import numpy as np
from matplotlib.ticker import LogLocator, NullFormatter

import hbvm_jax as hb

from .. import figures
from . import library
from .harness import DEFAULT, TUNED, Outcome, compare, value_of
from .peers import splitting
from .tables import header, row
from .timing import interleaved
from .workloads import WORKLOADS
from .workloads.fields import CASES, JAX_SINE, compiled


def compare_on(name: str) -> None:
    workload = WORKLOADS[name]()
    entries = compare(workload)
    times = "ms", "compile, s", "over default", "over tuned"
    header("solver", "setting", "error", *times, "energy error", "method")
    for solver, entry in entries.items():
        result, notes = entry.result, ("", "")
        if isinstance(result, Outcome):
            notes = f"{np.max(result.energy_error):.1e}", result.method
        row(
            solver,
            entry.ladder.describe(entry.rung),
            f"{entry.error:.1e}" + (" (its best)" if entry.error > workload.target else ""),
            f"{1e3 * entry.seconds:.1f}",
            f"{entry.compile_seconds:.1f}",
            *(f"{entry.seconds / entries[column].seconds:.3g}" for column in (DEFAULT, TUNED)),
            *notes,
        )


def split_step() -> None:
    header("workload", "steps", "SplitStep, ms", "bare loop, ms", "SplitStep / bare", "difference")
    for name, case in CASES.items():
        if not case.split_step:
            continue
        problem, steps = case.build(), case.exact_flows
        ours = partial(compiled(library.in_steps, *problem, method=hb.SplitStep(6)), steps)
        bare = partial(compiled(splitting.exact_flows, *problem), steps)
        times = interleaved(ours, bare)
        difference = np.abs(value_of(ours()) - value_of(bare())).max()
        cells = [f"{1e3 * seconds:.1f}" for seconds in times]
        row(name, steps, *cells, f"{times[0] / times[1]:.2f}", f"{difference:.0e}")


def work_precision() -> None:
    figure, axes = figures.panels()
    for name, ax in zip(["single", "kdv"], axes, strict=True):
        workload = WORKLOADS[name]()
        hbvm = next(ladder for ladder in workload.ladders if ladder.variant.startswith("HBVM"))
        ours = DEFAULT, TUNED, "SplitStep"
        peers = [x for x in workload.ladders if x.solver not in ours and JAX_SINE not in x.variant]
        curves = []
        for ladder in hbvm, *peers:
            start = ladder.index(ladder.start)
            curves.append((ladder, ladder.rungs[max(start - 20, 0) : start + 5 : 4]))
        # Whole rounds, so that a slow spell of the machine does not bend one curve.
        rounds = [
            [[ladder.timed(rung) for rung in rungs] for ladder, rungs in curves] for _ in range(3)
        ]
        for (ladder, _), *runs in zip(curves, *rounds, strict=True):
            ms = 1e3 * np.min([[seconds for _, seconds in run] for run in runs], axis=0)
            errors = np.array([workload.error(result) for result, _ in runs[0]])
            label = f"{ladder.solver} {ladder.variant}".removeprefix(TUNED).strip()
            ax.loglog(ms[errors < 0.1], errors[errors < 0.1], "o-", markersize=3, label=label)
        ax.set(title=name, xlabel="time of the run (ms)", ylabel="error")
        ax.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())
        ax.xaxis.set_major_formatter("{x:g}")
        ax.legend(fontsize=8, ncols=3, loc="upper center", bbox_to_anchor=(0.5, -0.2))
        ax.grid()
    figures.save(figure, "work-precision")

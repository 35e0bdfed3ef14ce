"""The names that the stored formats use.

No name on disk is derived from a name in Python. Each `Table` below maps the fields of one class,
on the left, to their stored names, on the right, in their stored order. If you rename a field,
change the left side. Never change the right side or the order: released files contain them.

The library's dictionaries are stored under their own keys. Those keys are listed at the end, and
tests compare the lists with what the library produces.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any


class Table:
    """The stored name of each field of a dataclass or a named tuple.

    A field that is not stored has `None`. A field that is itself such a record has a pair, of its
    stored name and its table.
    """

    def __init__(self, **fields: "str | tuple[str, Table] | None") -> None:
        self._known = fields.keys()
        self._nested = {field: x[1] for field, x in fields.items() if isinstance(x, tuple)}
        self.names = {
            field: x if isinstance(x, str) else x[0] for field, x in fields.items() if x is not None
        }

    def to_stored(self, record: Any) -> dict[str, Any]:
        """The fields of `record`, under their stored names."""
        self._check(record)
        stored = {}
        for field, name in self.names.items():
            value = getattr(record, field)
            is_nested = field in self._nested and value is not None
            stored[name] = self._nested[field].to_stored(value) if is_nested else value
        return stored

    def to_fields(self, stored: Mapping[str, Any]) -> dict[str, Any]:
        """The values in `stored`, under the names of their fields."""
        return {field: stored[name] for field, name in self.names.items()}

    def restored(self, like: Any, stored: Mapping[str, Any]) -> Any:
        """A copy of the named tuple `like`, in which `stored` has replaced the stored fields."""
        self._check(like)
        fields = self.to_fields(stored)
        for field, table in self._nested.items():
            if fields[field] is not None:
                fields[field] = table.restored(getattr(like, field), fields[field])
        return like._replace(**fields)

    def _check(self, record: Any) -> None:
        fields = getattr(record, "_fields", None) or [x.name for x in dataclasses.fields(record)]
        if unmatched := sorted(self._known ^ set(fields)):
            raise TypeError(
                f"{type(record).__name__} and its table in {__name__} disagree about the fields "
                f"{', '.join(unmatched)}. Update the table, and keep its stored names."
            )


# Results, in all three formats.

STATUS = Table(code="code", time="time")
EVENTS = Table(ts="ts", ys="ys", which="which", count="count")
SPECTRUM = Table(k="k", power="power")
GROUND_STATE = Table(
    state="state",
    energy="energy",
    chemical_potential="chemical_potential",
    ok="ok",
    status="status",
    residual="residual",
    stats="stats",
    error_estimate="error_estimate",
)
NORMAL_MODES = Table(
    status="status",
    _grid="grid",
    _labels=None,
    frequencies="frequencies",
    modes="modes",
    u="u",
    v="v",
    stable="stable",
    residual="residual",
)
PERIODIC_ORBIT = Table(
    status="status",
    _grid="grid",
    _labels=None,
    state="state",
    period="period",
    energy="energy",
    multipliers="multipliers",
    stable="stable",
    residual="residual",
    stats="stats",
    error_estimate="error_estimate",
    _nodes="internal",
)
LYAPUNOV = Table(
    status="status",
    _grid="grid",
    _labels=None,
    exponents="exponents",
    ts="t",
    history="history",
    megno="megno",
    state="state",
    error_estimate="error_estimate",
)
#: Both stores write these three errors as a list, and so only the order matters.
ACCURACY = Table(time="time", space="space", energy="energy")
#: The last accepted step of a run, which `Solution._checkpoint` keeps under "trunk". The history
#: and the errors came with later formats, and are kept beside the trunk.
LAST_STEP = Table(
    t="t",
    y="y",
    compensation="compensation",
    expected_energy="budget",
    energy_compensation="budget_compensation",
    memory="memory",
    h="h",
    steps="steps",
    history=None,
    errors=None,
    tangent=None,
    events=None,
    approach=None,
    impacts=None,
)


# Datasets. The root of a run store is a dataset too.

DATASET_FORMAT = 7
#: A dataset has the earliest of these formats that can hold it, so that earlier releases read it.
FORMAT_WITHOUT_RESULTS = 5
FORMAT_WITH_RESULTS = 6
FORMAT_WITH_SPECTRA = 7
LABELS = Table(
    system="system",
    space="space",
    method="method",
    control="control",
    names="names",
    shape="shape",
    observed="observed",
)
#: The variable that stores each attribute of a solution. The states, the grid and the counts in
#: `stats` name their own variables.
VARIABLES = {
    "ts": "t",
    "energy": "energy",
    "energy_error": "energy_error",
    "work": "work",
    "ok": "ok",
    "status.code": "status_code",
    "status.time": "time_reached",
    "status.message": "status",
    "error_estimate": "error_estimate",
    "events.ts": "event_time",
    "events.ys": "event",
    "events.which": "event_which",
    "events.count": "event_count",
    "private fields": "internal",
}
#: The named dimensions of a result's variables, which come before those of a state.
RESULT_DIMENSIONS = {
    "frequencies": ("mode",),
    "modes": ("mode",),
    "u": ("mode",),
    "v": ("mode",),
    "multipliers": ("multiplier",),
    "exponents": ("exponent",),
    "history": ("t", "exponent"),
}
#: The variables that have the structure of a state.
RESULT_STATES = frozenset({"state", "modes", "u", "v"})


# Sweep stores.

SWEEP_FORMAT = 4
#: The manifest names each array by its path, such as ".status.code", and a batch numbers the arrays
#: in this order.
SOLUTION = Table(
    ts="ts",
    ys="ys",
    energy="energy",
    energy_error="energy_error",
    status="status",
    stats="stats",
    _setting="_setting",
    _axes="_axes",
    _checkpoint="_checkpoint",
    _labels=None,
    error_estimate="error_estimate",
    _grid="_grid",
    events="events",
)


# Run stores. A checkpoint names each array by its path, such as "node.events.sides".

RUN_FORMAT = 3
#: Format 3 added the impacts to a checkpoint. Any other store stays readable by earlier releases.
FORMAT_WITHOUT_IMPACTS = 2
PAUSED_STEP = Table(
    t="t",
    y="y",
    compensation="compensation",
    expected_energy="expected_energy",
    energy_compensation="energy_compensation",
    memory="memory",
    h="h",
    steps="steps",
    history="history",
    errors="errors",
    tangent=None,
    events=(
        "events",
        Table(sides="sides", passed="passed", stop="stop", terminal="terminal", stopped="stopped"),
    ),
    approach=(
        "approach",
        Table(is_limited="is_limited", limit="limit", surface="surface", failures="failures"),
    ),
    impacts=(
        "impacts",
        Table(
            counts="counts", times="times", due="due", since="since", repeats="repeats", code="code"
        ),
    ),
)
EVENT_LOG = Table(points=("points", Table(ts="ts", ys="ys")), which="which", origins=None)
#: A run is paused only at an accepted step, where the fields that are left out are known.
PAUSED_LOOP = Table(
    current=("node", PAUSED_STEP),
    log=("log", EVENT_LOG),
    attempts="counts.attempts",
    rejected="counts.rejected",
    iterations="counts.iterations",
    main=None,
    on_main=None,
    arrived=None,
    lands=None,
    code=None,
)
#: The index of the next output time.
NEXT_OUTPUT = "upcoming"
#: The time from which those in the checkpoint are counted. It is left out if it is zero.
ORIGIN = "origin"
#: The current state and those at the events, on the grid. They are stored beside their modes unless
#: those are Fourier modes.
GRID_VALUES, EVENT_GRID_VALUES = "values", "event_values"


# The keys of dictionaries. A new key may be added, but none may be renamed.

#: Of `Solution._checkpoint`.
CHECKPOINT_KEYS = frozenset(
    {"state", "y", "hamiltonian", "trunk", "history", "errors", "setting", "anchor", "signature"}
)
#: Of `Solution.stats`, and of `GroundState.stats`.
STATS_KEYS = frozenset({"steps", "iterations", "rejected"})
#: A run with walls or resets has this one too.
IMPACTS = "impacts"
#: Of `error_estimate`, and of the sums from which it is made.
ERROR_KEYS = frozenset({"time", "space"})
#: Of the memory that a method carries from step to step.
MEMORY_KEYS = {
    "HBVM": frozenset({"remainder", "length", "shift", "invariants", "round_off"}),
    "explicit": frozenset({"gradient", "power", "kinetic"}),
    "splitting": frozenset({"gradient", "power", "psi"}),
    "projected splitting": frozenset(
        {"levels", "level_compensation", "level_noise", "removed", "most_removed"}
    ),
}
#: Of the history that a step size controller carries from step to step.
HISTORY_KEYS = {
    "fixed": frozenset({"extra_nodes", "was_cut"}),
    "adaptive": frozenset({"optimal", "margin", "elapsed", "rejected", "substeps"}),
}

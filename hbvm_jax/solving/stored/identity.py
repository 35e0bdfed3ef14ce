"""Whether a run store belongs to the problem that is being solved.

The settings must be equal, and `storage.identity` must find no difference between the functions.
After an upgrade it cannot compare them, and repeating the run would cost too much. So the initial
state and all the functions are also evaluated at a few states and times, called probes, and those
numbers must agree to round-off. Stores contain the probes' results, so the probes must not change.
"""

import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ...parallel import sharded
from ...parallel.processes import Processes
from ...storage.identity import Verdict, compare, identity_record
from ...tracing.staging import Staged
from ...tracing.transforms import epsilon, real_dtype, scrambled
from ..request import Request

Identity = dict[str, Any]

# Each probe gives the relative size of a disturbance of the initial state, and a fraction of the
# time span. The initial state itself is avoided, because a result there may be pure round-off.
_PROBES = (1e-3, 0.17), (1e-3, 0.62), (0.1, 0.31), (0.5, 0.47), (1, 0.79), (4, 0.97)
# A probe may differ by this many units of round-off. The user's other functions may lose more.
_ROUNDINGS = {"initial state": 2**10, "equation": 2**15}
_ROUNDINGS_OF_OTHERS = 2**20
# A larger constant is left to the probes, since its last bits may depend on the processor.
_LARGEST_CONSTANT = 1024
# Earlier releases did not store this setting.
_FINE_TIMES = "rounding of the times"


def identify(request: Request, source: Any, processes: Processes) -> Identity:
    """The identity of `request`. `source` has the user's objects from which it was traced."""
    labels, events = request.labels, request.events
    settings = {
        "system": labels.system,
        "space": labels.space,
        "precision": real_dtype().name,
        "h or tol": f"{labels.control} = {float(request.setting)!r}",
        "method": labels.method,
        "h_max": repr(float(request.h_max)),
        "t_span": repr(tuple(np.asarray(request.span).tolist())),
        "t_eval": _digest(request.ts),
        "jumps": None if request.jumps is None else _digest(request.jumps),
        "events": events and repr((events.directions, events.terminal, events.capacity)),
        "shape of what is saved": ", ".join(
            f"{jax.tree_util.keystr(path, simple=True, separator='.')} {x.dtype}{x.shape}"
            for path, x in jax.tree.leaves_with_path(request.row)
        ),
    }
    if request.atol is not None:
        settings["atol"] = repr(float(request.atol))
    if request.rounding is not None:
        settings[_FINE_TIMES] = _digest(request.rounding)
    functions = [x for x in jax.tree.leaves(request, is_leaf=_is_staged) if _is_staged(x)]
    small = [
        Staged([x for x in function.constants if np.size(x) <= _LARGEST_CONSTANT], function.program)
        # A force comes from the custom rules of its energy, which only the pullback shows.
        for function in [*functions, *filter(None, map(Staged.pullback, functions))]
    ]
    record = identity_record(small, source)
    # A sharded run traces other programs.
    record["environment"] += ", whole" if request.decomposition.mesh is None else ", split"
    # All processes take the digest of the first, since the source may refer to the rank.
    digest = bytes.fromhex(record["source"])
    record["source"] = bytes(processes.largest(*(x * (processes.rank == 0) for x in digest))).hex()
    return {
        **record,
        "settings": settings,
        # JSON has no NaN.
        "probes": {k: list(map(repr, np.ravel(x).tolist())) for k, x in _probes(request).items()},
    }


def difference(stored: Identity, own: Identity) -> str | None:
    """Say how the `stored` problem differs from this one, or return None if it does not."""
    for name in own["settings"] | stored["settings"]:
        setting, other = (x["settings"].get(name) for x in (own, stored))
        if other != setting and (name != _FINE_TIMES or other is not None):
            return f"another {name}, {other}, where this call has {setting}"
    for name in sorted({*stored["probes"], *own["probes"]}, key=lambda x: x != "initial state"):
        old, new = (
            np.array(x["probes"].get(name, []), float).reshape(-1, 2) for x in (stored, own)
        )
        roundings = min(_ROUNDINGS.get(name, _ROUNDINGS_OF_OTHERS), epsilon() ** -0.5)
        if old.shape != new.shape or not _agree(old, new, roundings * epsilon()):
            return f"another {name}"
    if compare(stored, own) is Verdict.DIFFERENT:
        return "other functions, or other values of their parameters"
    return None


def _agree(old: np.ndarray, new: np.ndarray, tolerance: float) -> bool:
    finite = np.isfinite(old) & np.isfinite(new)
    slack = tolerance * np.where(finite, old, np.inf)[:, 1]
    close = abs(np.where(finite, old, 0.0) - np.where(finite, new, 0.0))[:, 0] <= slack
    return bool(close.all() and (np.isfinite(old) == np.isfinite(new)).all())


def _is_staged(value: Any) -> bool:
    return isinstance(value, Staged)


def _digest(times: Any) -> str:
    times = np.asarray(times)
    digest = hashlib.sha256(times.tobytes()).hexdigest()[:16]
    return f"{len(times)} times from {times[0]:g} to {times[-1]:g} (digest {digest})"


@jax.jit
def _probes(request: Request) -> dict[str, Float[Array, "... 2"]]:
    return sharded(_probed, request.decomposition)(request)


def _probed(request: Request) -> dict[str, Float[Array, "... 2"]]:
    """Evaluate the probes. They use grid values, since the modes of a trap are not unique."""
    system, (t0, t1) = request.system, request.span
    y = system.pack(request.state)

    def probe(where: Float[Array, "2"]) -> dict[str, Float[Array, "... 2"]]:
        values, t = system.to_values(y), t0 + where[1] * (t1 - t0)
        size = jnp.max(jnp.abs(values))
        noise = where[0] * jnp.where(size > 0, size, 1.0) * scrambled(values.shape, values.dtype)
        moved = y + system.to_modes(noise)
        state, events = system.state_at(moved, t), request.events
        functions = {
            "observe": request.observe,
            "function in events": None if events is None else events.function,
            "function in jumps": request.surfaces,
        }
        resets = () if events is None else events.resets
        functions |= {f"reset of events[{i}]": reset for i, reset in enumerate(resets)}
        results = {name: f(t, state) for name, f in functions.items() if f is not None}
        if system.invariants is not None:
            results["function in conserve"] = system.invariants(state)
        results["equation"] = system.to_values(system.rate(moved, t))
        return {name: _projections(result) for name, result in results.items()}

    found = jax.lax.map(probe, jnp.asarray(_PROBES, y.dtype))
    return found | {"initial state": _projections(request.state)}


def _projections(tree: PyTree) -> Float[Array, "parts 2"]:
    """For each real array in `tree`, a sum with pseudo-random weights, and its scale."""
    sums = []
    for leaf in map(jnp.asarray, jax.tree.leaves(tree)):
        for part in (leaf.real, leaf.imag) if jnp.iscomplexobj(leaf) else (leaf,):
            terms = part.astype(real_dtype()) * scrambled(part.shape, real_dtype())
            sums.append([jnp.sum(terms), jnp.sqrt(jnp.sum(terms**2))])
    return jnp.array(sums, real_dtype())

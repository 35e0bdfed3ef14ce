"""The target values, or levels, of the invariants, which are carried from step to step.

Each step is projected onto the initial levels plus the work done since, so that round-off does not
accumulate. The memory also sums the energy that the projections have removed. That is the error
which the splitting alone would have made, and it reveals an instability.
"""

import jax
import jax.numpy as jnp

from ...results.status import Code
from ...systems.fields.field import FieldSystem
from ...systems.metric import Sizes
from ...systems.system import Modes, Scalar
from ...tracing.transforms import select, without_derivative
from ..rounding import add_compensated
from ..step import Interval, Memory, Step, code_unless
from .invariants import Levels, levels_at, round_off
from .projection import Target, project
from .schemes import Work

# If an invariant misses its level by more than this many times its round-off, then H has jumped or
# a continued run conserves other functions. Its current value becomes the new level.
_MOST_DEFICIT = 16
# A correction of more than this many times the change in the step also means that H has jumped.
_MOST_CORRECTION = 8


def first_memory(system: FieldSystem, t: Scalar, y: Modes) -> Memory:
    system, t, y = without_derivative((system, t, y))
    levels = levels_at(system, t, y)
    zeros, zero = jnp.zeros_like(levels), jnp.zeros((), y.dtype)
    return {
        "levels": levels,
        "level_compensation": zeros,
        "level_noise": round_off(system, t, y, levels),
        "removed": zero,
        "most_removed": zero,
    }


def target_after(
    system: FieldSystem, interval: Interval, y: Modes, end: Modes, memory: Memory
) -> tuple[Target, tuple[Levels, Levels]]:
    """The target of a step from `y` to `end` that does no work, and its levels in two parts."""
    t = interval.time(1.0)
    # The target is written as the levels at `y` plus a constant, so that it has their derivative.
    before = levels_at(system, interval.time(0.0), y)
    noise = round_off(*without_derivative((system, t, end, before)))
    kept, zeros = (memory["levels"], memory["level_compensation"]), jnp.zeros_like(before)
    deficit = jax.lax.stop_gradient((kept[0] - before) + kept[1])
    # A level is no better known than when it was measured, as it was at a small wave's crest.
    worst = jnp.maximum(noise, memory["level_noise"])
    is_round_off = jnp.abs(deficit) <= _MOST_DEFICIT * worst
    deficit, noise = select(is_round_off, (deficit, worst), (zeros, noise))
    target = Target(system, t, before + deficit, noise, deficit, jnp.zeros_like(t))
    return target, select(is_round_off, kept, (before, zeros))


def projected_step(
    system: FieldSystem, interval: Interval, y: Modes, end: Modes, works: Work, memory: Memory
) -> tuple[Step[None], Sizes]:
    """Project the step from `y` to `end`. Return it, and how far `end` was from the level set."""
    target, kept = target_after(system, interval, y, end, memory)
    work, projection = works[0], project(target.with_work(works), end)

    change = jax.lax.stop_gradient(system.metric.sizes(end - y))
    applies = jnp.sum(projection.distance) <= _MOST_CORRECTION * jnp.sum(change)
    end, work = select(applies, (projection.y, work + projection.work), (end, work))
    removed = memory["removed"] + jnp.where(applies, projection.defect, 0.0)
    levels, dropped = add_compensated(*kept, jnp.zeros_like(target.levels).at[-1].set(work))
    memory = {
        "levels": levels,
        "level_compensation": dropped,
        "level_noise": target.noise,
        "removed": removed,
        "most_removed": jnp.maximum(memory["most_removed"], jnp.abs(removed)),
    }
    code = code_unless(jnp.isfinite(projection.defect + jnp.sum(change)), Code.NOT_FINITE)
    step = Step(end - y, work, jax.lax.stop_gradient(memory), code, jnp.int32(0), None)
    return step, jnp.minimum(projection.distance, change)

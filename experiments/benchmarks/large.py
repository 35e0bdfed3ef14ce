"""`cube` on ever larger grids, with no settings: its time, memory and traffic between devices."""

import math
import re
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import hbvm_jax as hb
from hbvm_jax.stepping import slices

from .fresh import in_new_process
from .tables import header, row
from .timing import timed

DEVICES = 4
END = 1.0


def cube(points: int, end: Any = END, **options: Any) -> hb.Solution:
    def bubble(x: jax.Array, y: jax.Array, z: jax.Array) -> jax.Array:
        return 2 * jnp.exp(-(x**2 + y**2 + z**2) / 2.7**2) - 1

    space = hb.FourierGalerkin([(-12, 12)] * 3, points)
    wave = hb.SemilinearWave(space, lambda u: (u**2 - 1) ** 2 / 4)
    return hb.solve(wave, (bubble, 0), (0, end), **options)


def _compiled(points: int, **options: Any) -> Any:
    return jax.jit(lambda end: cube(points, end, **options).ys).lower(END).compile()


def _run(points: int) -> tuple[float, list[tuple[float, int, int]]]:
    """XLA's bytes for the loop; and for each slice of it, its time and the counts so far."""
    run_slice, records, sizes = slices._run_slice, [], []

    def timed_slice(*arguments: Any) -> Any:
        compiled = run_slice.lower(*arguments).compile()
        run, seconds = timed(compiled, *arguments[:3])
        memory = compiled.memory_analysis()
        sizes.append(memory.temp_size_in_bytes + memory.argument_size_in_bytes)
        records.append((seconds, int(run.state.attempts), int(run.state.iterations)))
        return run

    # The memory guard compiles through it too.
    timed_slice.lower = run_slice.lower
    with mock.patch.object(slices, "_run_slice", timed_slice):
        cube(points)
    return sizes[0], records


def large() -> None:
    titles = "peak, GB", "steps, iterations", "the loop, s", "a step of 5 iterations, µs a point"
    header("points", "XLA, bytes a point", *titles)
    for points in 64, 256:
        (size, records), peak = in_new_process(_run, points)
        seconds, steps, iterations = np.array(records).T
        typical = (np.diff(steps, prepend=0) == 1) & (np.diff(iterations, prepend=0) == 5)
        each = 1e6 * seconds[typical].mean() / points**3 if typical.any() else np.nan
        counts = f"{steps[-1]:.0f}, {iterations[-1]:.0f}"
        cells = (
            f"{size / points**3:.0f}",
            f"{peak:.2f}",
            counts,
            f"{seconds.sum():.1f}",
            f"{each:.1f}",
        )
        row(f"{points}³", *cells)
    working = _compiled(64).memory_analysis().temp_size_in_bytes / 64**3
    print(f"Under jit, XLA's working memory is {working:.0f} bytes a point on 64³ points.")


def _split(points: int) -> tuple[float, dict[str, float]]:
    jax.config.update("jax_num_cpu_devices", DEVICES)
    compiled, slab = _compiled(points, devices=jax.devices("cpu")), points**3 / DEVICES
    sent: dict[str, float] = {}
    for shapes, place in re.findall(r'= (.*) all-to-all\(.*op_name="(.*?)"', compiled.as_text()):
        # Four loops enclose the iteration: over targets, main and side steps, steps, and itself.
        part = {4: "iteration", 3: "step"}.get(place.count("while/body"), "run")
        for kind, shape in re.findall(r"([fc])\d+\[([\d,]+)\]", shapes):
            size = math.prod(map(int, shape.split(","))) * {"f": 8, "c": 16}[kind]
            sent[part] = sent.get(part, 0) + size / slab
    return compiled.memory_analysis().temp_size_in_bytes / slab, sent


def split() -> None:
    """From the compiled program: nothing is run."""
    header("points", "devices", "XLA, bytes a point", "transposed in an iteration", "in a step")
    (working, sent), _ = in_new_process(_split, 256)
    row("256³", DEVICES, *(f"{x:.0f}" for x in (working, sent["iteration"], sent["step"])))

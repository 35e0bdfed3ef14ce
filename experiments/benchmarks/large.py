"""`cube` on ever larger grids, with no settings: its time, memory and traffic between devices."""

import functools
import math
import re
from typing import Any

import jax
import jax.numpy as jnp

import hbvm_jax as hb

from .fresh import in_new_process
from .tables import header, row
from .timing import timed

DEVICES = 4
END = 2.0


def cube(points: int, end: Any = END, **options: Any) -> hb.Solution:
    def bubble(x: jax.Array, y: jax.Array, z: jax.Array) -> jax.Array:
        return 2 * jnp.exp(-(x**2 + y**2 + z**2) / 2.7**2) - 1

    space = hb.FourierGalerkin([(-12, 12)] * 3, points)
    wave = hb.SemilinearWave(space, lambda u: (u**2 - 1) ** 2 / 4)
    return hb.solve(wave, (bubble, 0), (0, end), **options)


def _compiled(points: int, **options: Any) -> Any:
    return jax.jit(lambda end: cube(points, end, **options).ys).lower(END).compile()


def _run(points: int) -> tuple[float, dict[str, int], float]:
    cube(points, 0.0)
    solution, seconds = timed(cube, points)
    stats = {name: int(count) for name, count in solution.stats.items()}
    return seconds, stats, float(abs(solution.energy_error[-1]) / solution.energy[0])


def large(sizes: tuple[int, ...] = (64, 256)) -> None:
    titles = (
        "XLA, bytes a point",
        "peak, GB",
        "s",
        "steps",
        "iterations",
        "ns a point and iteration",
    )
    header("points", *titles, "energy error")
    for points in sizes:
        working = _compiled(points).memory_analysis().temp_size_in_bytes / points**3
        (seconds, stats, error), peak = in_new_process(_run, points)
        each = 1e9 * seconds / stats["iterations"] / points**3
        counts = stats["steps"], stats["iterations"]
        cells = f"{working:.0f}", f"{peak:.2f}", f"{seconds:.1f}", *counts, f"{each:.0f}"
        row(f"{points}³", *cells, f"{error:.0e}")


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
    for points in (256,):
        (working, sent), _ = in_new_process(functools.partial(_split, points))
        row(
            f"{points}³", DEVICES, *(f"{x:.0f}" for x in (working, sent["iteration"], sent["step"]))
        )

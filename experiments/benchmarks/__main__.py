"""Run the benchmarks, or the sections that are named, and print their tables as Markdown."""

import argparse
import os
import platform
import warnings
from pathlib import Path

import jax

from hbvm_jax import AccuracyWarning

from . import (
    choice,
    costs,
    drift,
    estimate_cost,
    estimates,
    fresh,
    ground_state,
    growth,
    invariants,
    large,
    own_equation,
    particles,
    polynomials,
    ratios,
    saves,
    stability,
    tolerance,
)
from .workloads import WORKLOADS

jax.config.update("jax_enable_x64", True)
# The searches for the fastest settings pass through many that are too coarse.
warnings.simplefilter("ignore", AccuracyWarning)

SECTIONS = {
    "split-step": ratios.split_step,
    "saves": saves.saves,
    "choice": choice.choice,
    "particles": particles.particles,
    "tolerance": tolerance.tolerance,
    "estimates": estimates.estimates,
    "estimate-cost": estimate_cost.estimate_cost,
    "own-equation": own_equation.against_named,
    "varying": own_equation.varying_coefficients,
    "differences": polynomials.against_differences,
    "dense": polynomials.dense_transform,
    "ground-state": ground_state.against_imaginary_time,
    "ground-state-grids": ground_state.on_finer_grids,
    "stability": stability.stability,
    "conserve": invariants.cost,
    "drift": drift.drift,
    "first-call": fresh.first_call,
    "floor": costs.floor,
    "reverse": costs.reverse,
    "steps": costs.mixed_steps,
    "cores": fresh.cores,
    "memory": fresh.memory,
    "members": fresh.members,
    "points": growth.points,
    "large": large.large,
    "working-memory": large.working_memory,
    "split": large.split,
    "precision": ratios.work_precision,
}


def hardware() -> str:
    device, info = jax.devices()[0], Path("/proc/cpuinfo")
    if device.platform != "cpu":
        return device.device_kind
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    return f"{names[0] if names else platform.processor()}, {os.cpu_count()} cores"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help=f"any of: {', '.join([*WORKLOADS, *SECTIONS])}")
    chosen = parser.parse_args().only or [*WORKLOADS, *SECTIONS]
    if unknown := set(chosen) - {*WORKLOADS, *SECTIONS}:
        parser.error(f"unknown sections: {', '.join(unknown)}")

    print(f"{hardware()}; JAX {jax.__version__}; Python {platform.python_version()}")
    for name in chosen:
        print(f"\n### {name}\n", flush=True)
        if name in WORKLOADS:
            ratios.compare_on(name)
        else:
            SECTIONS[name]()
        jax.clear_caches()


if __name__ == "__main__":
    main()

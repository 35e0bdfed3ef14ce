"""`ground_state` on the system of `trap`, at a mass of one."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import hbvm_jax as hb

from . import equations
from .equations import Field, Schrodinger
from .peers import imaginary_time
from .tables import header, row
from .timing import interleaved, timed

_RESIDUAL = 1e-8
#: The length and the number of the steps of each level.
Schedule = tuple[np.ndarray, np.ndarray]


def residual(equation: Schrodinger, psi: Field) -> float:
    """‖(−Δ + f′ − μ)ψ‖ in L², by the same code for every solver."""
    space = equation.space
    psi = psi / jnp.sqrt(space.integrate(jnp.abs(psi) ** 2))
    squares = equations.squared_wavenumbers(space, np.fft.fftfreq)
    image = jnp.fft.ifftn(squares * jnp.fft.fftn(psi))
    image += imaginary_time.frequency(equation)(jnp.abs(psi) ** 2) * psi
    rest = image - space.integrate(psi.conj() * image) * psi
    return math.sqrt(space.integrate(jnp.abs(rest) ** 2))


def against_imaginary_time() -> None:
    equation, guess = equations.condensate()
    ours = partial(jax.jit(lambda psi: hb.ground_state(equation.system(), psi, 1.0)), guess)
    result, first_call = timed(ours)
    runs = {"`ground_state`": (lambda: ours().state, result.stats["iterations"])}
    for name, peer, schedules in (
        ("split-step, shrinking dt", imaginary_time.with_shrinking_steps, _shrinking()),
        ("split-step, extrapolated to dt = 0", imaginary_time.with_extrapolation, _extrapolated()),
    ):
        run = partial(jax.jit(partial(peer, equation)), guess.real)
        dts, steps = _cheapest(equation, run, schedules)
        runs[name] = partial(run, dts, steps), steps.sum()

    times = interleaved(*(run for run, _ in runs.values()))
    header("solver", "iterations", "residual", "ms", "over `ground_state`")
    for (name, (run, count)), seconds in zip(runs.items(), times, strict=True):
        error = residual(equation, run())
        row(name, count, f"{error:.0e}", f"{1e3 * seconds:.0f}", f"{seconds / times[0]:.1f}")
    print(f"\nThe first call takes {first_call:.1f} s.")


def on_finer_grids() -> None:
    equation, _ = equations.condensate()
    header("points", "Newton steps", "iterations", "residual")
    for points in 64, 128, 256, 512:
        system = hb.Schrodinger(hb.FourierGalerkin([(-12, 12)] * 2, points), equation.potential)
        result = hb.ground_state(system, lambda x, y: jnp.exp(-((x - 1) ** 2 + y**2) / 4), 1.0)
        counts = result.stats["steps"], result.stats["iterations"]
        row(f"{points}²", *counts, f"{result.residual:.0e}")


def _cheapest(
    equation: Schrodinger, run: Callable[..., Field], schedules: Iterable[Schedule]
) -> Schedule:
    ladder = sorted(schedules, key=lambda schedule: schedule[1].sum())
    return next(rung for rung in ladder if residual(equation, run(*rung)) <= _RESIDUAL)


def _shrinking() -> Iterator[Schedule]:
    """The bias is 1.2 dt², so the last dt is below 9e-5. Earlier levels last longer."""
    lasts, spans, powers = (8e-5, 6.5e-5, 5e-5), (0.06, 0.08, 0.1, 0.125, 0.15), (0.4, 0.5)
    for last, span, power in itertools.product(lasts, spans, powers):
        dts = last * 1.5 ** np.arange(17, -1, -1)
        yield dts, np.ceil(span * (dts / last) ** power / dts).astype(int)


def _extrapolated() -> Iterator[Schedule]:
    """Each level starts closer than the last, and so needs less time."""
    firsts, spans, savings = (0.05, 0.065, 0.08, 0.1), (6, 7, 8, 9), (0.5, 1.0, 1.4)
    for levels, first, span, saving in itertools.product((4, 5, 6), firsts, spans, savings):
        dts = first * 0.75 ** np.arange(levels)
        yield dts, np.ceil(np.maximum(span - saving * np.arange(levels), 1) / dts).astype(int)

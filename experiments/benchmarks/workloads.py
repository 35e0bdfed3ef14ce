"""The problems, their accuracy targets, and every solver's ladder of settings."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import hbvm_jax as hb

from . import peers
from .harness import Ladder, Workload, step_counts, tolerances
from .peers import Field, SineGordon, State

LIBRARY = "hbvm_jax"
STEPS, TOLERANCES = step_counts(), tolerances()
#: (k, s), with the number of steps at which the search starts.
Methods = dict[tuple[int, int], int]


def soliton(points: int, gamma: Any = 1.0) -> tuple[SineGordon, State]:
    space = hb.FourierGalerkin((-20, 20), points)
    return SineGordon(space, 100.0), (jnp.zeros(points), 4 / gamma / jnp.cosh(space.x / gamma))


def ring() -> tuple[SineGordon, State]:
    space = hb.FourierGalerkin([(-14, 14)] * 2, (256, 256))
    u0 = 4 * jnp.arctan(jnp.exp(3 - jnp.hypot(*space.grid)))
    return SineGordon(space, 10.0), (u0, 0 * u0)


def by_hbvm(equation: SineGordon, y0: State, steps: Any, method: hb.HBVM) -> hb.Solution:
    wave = hb.SemilinearWave(equation.space, equation.potential)
    span, h = (0, equation.end), equation.end / steps
    return hb.solve(wave, y0, span, h=h, method=method, throw=False)


def end_by_hbvm(equation: SineGordon, y0: State, steps: Any, method: hb.HBVM) -> Field:
    return by_hbvm(equation, y0, steps, method).ys[0][-1]


def end_by_diffrax(equation: SineGordon, y0: State, tol: Any, solver: Any, **options: Any) -> Field:
    return peers.by_diffrax(equation.acceleration, y0, equation.end, tol, solver, **options)


def wave_ladders(methods: Methods, starts: tuple[float, float, int, int]) -> list[Ladder]:
    """Ladders whose `run` still takes the equation and the initial state before the setting."""
    partial = functools.partial
    return [
        *(
            Ladder(LIBRARY, f"HBVM{ks}", partial(end_by_hbvm, method=hb.HBVM(*ks)), STEPS, start)
            for ks, start in methods.items()
        ),
        Ladder(
            "Dopri8", "", partial(end_by_diffrax, solver=diffrax.Dopri8()), TOLERANCES, starts[0]
        ),
        Ladder("Tsit5", "", partial(end_by_diffrax, solver=diffrax.Tsit5()), TOLERANCES, starts[1]),
        Ladder("Blanes-Moan", "plain", peers.by_blanes_moan, STEPS, starts[2]),
        Ladder("Blanes-Moan", "exact linear", peers.by_blanes_moan_exact_linear, STEPS, starts[3]),
    ]


def against(reference: Any, check: Any, target: float) -> Callable[[Any], float]:
    """The error against `reference`, which another method's `check` must confirm."""

    def error(result: Any) -> float:
        return float(np.abs(np.asarray(result) - reference).max())

    if not error(check) < target / 5:
        raise RuntimeError(f"The two reference runs differ by {error(check):.1e}.")
    return error


def one_run(
    equation: SineGordon,
    y0: State,
    target: float,
    ladders: list[Ladder],
    scipy_start: float,
    reference_steps: tuple[int, int] = (400, 8000),
) -> Workload:
    def bind(ladder: Ladder) -> Ladder:
        compiled = jax.jit(functools.partial(ladder.run, equation))
        return dataclasses.replace(ladder, run=functools.partial(compiled, y0))

    reference = end_by_hbvm(equation, y0, reference_steps[0], hb.HBVM(14, 10))
    check = peers.by_blanes_moan_exact_linear(equation, y0, reference_steps[1])
    by_scipy = functools.partial(peers.by_scipy, equation, y0)
    scipy = Ladder("DOP853", "", by_scipy, TOLERANCES, scipy_start)
    return Workload(target, against(reference, check, target), [*map(bind, ladders), scipy])


def single() -> Workload:
    methods = {(8, 6): 181, (8, 7): 166, (9, 7): 140, (10, 8): 108, (12, 10): 83}
    ladders = wave_ladders(methods, (6e-13, 3e-12, 1580, 1330))
    return one_run(*soliton(256), 1e-9, ladders, 1e-12, (400, 4000))


def fine() -> Workload:
    ladders = wave_ladders({(8, 6): 181, (9, 7): 140, (10, 8): 108}, (6e-10, 6e-13, 1880, 1330))
    return one_run(*soliton(2048), 1e-9, ladders, 1e-8, (400, 4000))


def coarse() -> Workload:
    methods = {(5, 4): 140, (6, 4): 128, (6, 5): 117, (7, 5): 99, (8, 6): 70}
    return one_run(*soliton(256), 1e-4, wave_ladders(methods, (1e-6, 2e-8, 256, 279)), 1e-7)


def plane() -> Workload:
    ladders = wave_ladders({(6, 6): 117, (10, 10): 45}, (3e-10, 2e-10, 332, 64))
    return one_run(*ring(), 1e-8, ladders, 3e-10, (80, 400))


def over_gamma(run: Callable[..., Field], batch_size: int | None = None) -> Callable[[Any], Any]:
    """The peers use `sweep` too: it gives them both cores, and a choice of batches."""
    member = jax.jit(lambda gamma, setting: run(*soliton(256, gamma), setting))
    axes = {"gamma": np.linspace(0.9, 1.1, 64)}
    return lambda setting: (
        hb.sweep(lambda gamma: member(gamma, setting), axes, batch_size=batch_size).values
    )


def sweep() -> Workload:
    ladders = wave_ladders({(10, 8): 108}, (1e-12, 1e-12, 1328, 939))
    swept = [
        dataclasses.replace(
            ladder,
            variant=f"{ladder.variant}, batches of {size}".lstrip(", ") if size else ladder.variant,
            run=over_gamma(ladder.run, size),
        )
        for ladder in ladders
        for size in {LIBRARY: [None], "Tsit5": [8]}.get(ladder.solver, [1, 8])
    ]
    reference = over_gamma(functools.partial(end_by_hbvm, method=hb.HBVM(14, 10)))(300)
    check = over_gamma(peers.by_blanes_moan_exact_linear, 8)(2500)
    return Workload(1e-8, against(reference, check, 1e-8), swept)


def loss(run: Callable[..., Field], parameters: jax.Array, setting: Any) -> jax.Array:
    equation, y0 = soliton(256, parameters[0])
    return jnp.mean(run(dataclasses.replace(equation, factor=parameters[1]), y0, setting) ** 2)


def gradient() -> Workload:
    point, partial = jnp.array([1.2, 1.0]), functools.partial

    def derivative(run: Callable[..., Field], mode: Any = jax.grad) -> Callable[[Any], Any]:
        # Reverse mode needs to know a number of steps while tracing; a tolerance may be traced.
        function = mode(partial(loss, run))
        static, traced = jax.jit(function, static_argnums=1), jax.jit(function)
        return lambda setting: (static if isinstance(setting, int) else traced)(point, setting)

    def dopri(adjoint: Any, limit: int | None) -> Callable[..., Field]:
        return partial(end_by_diffrax, solver=diffrax.Dopri8(), adjoint=adjoint, max_steps=limit)

    def hbvm(k: int, s: int) -> Callable[[Any], Any]:
        return derivative(partial(end_by_hbvm, method=hb.HBVM(k, s)))

    reference = hbvm(14, 10)(300)
    forward = derivative(dopri(diffrax.ForwardMode(), None), jax.jacfwd)
    # A checkpoint at every step: nothing is computed more than twice.
    reverse = derivative(dopri(diffrax.RecursiveCheckpointAdjoint(1024), 1024))
    as_shipped = derivative(dopri(diffrax.RecursiveCheckpointAdjoint(), 4096))
    check = derivative(dopri(diffrax.ForwardMode(), None), jax.jacfwd)(1e-13)
    error = against(np.ones(2), check / reference, 1e-8)
    ladders = [
        Ladder(LIBRARY, "HBVM(8, 6)", hbvm(8, 6), STEPS, 152),
        Ladder(LIBRARY, "HBVM(10, 8)", hbvm(10, 8), STEPS, 91),
        Ladder("Dopri8", "reverse", reverse, TOLERANCES, 3e-12),
        Ladder("Dopri8, default checkpoints", "", as_shipped, TOLERANCES, 3e-12),
        Ladder("Dopri8, forward mode", "", forward, TOLERANCES, 3e-12),
    ]
    return Workload(1e-8, lambda result: error(result / reference), ladders)


def stepper(problem: hb.problems.Problem, span: tuple, k: int, s: int) -> Callable[[int], Any]:
    def run(steps: Any) -> Any:
        h = (span[1] - span[0]) / steps
        solution = problem.solve(t_span=span, h=h, method=hb.HBVM(k, s), throw=False)
        return jax.tree.leaves(solution.ys)[0][-1]

    return jax.jit(run)


def kdv() -> Workload:
    problem = hb.problems.get("kdv-two-solitons")
    arguments, exact = (problem.system.space, problem.y0, 1.0), problem.exact(0.5)
    etdrk4 = jax.jit(functools.partial(peers.by_etdrk4, *arguments))
    ladders = [
        *(
            Ladder(LIBRARY, f"HBVM{ks}", stepper(problem, problem.t_span, *ks), STEPS, start)
            for ks, start in {(12, 8): 108, (9, 6): 215, (15, 10): 64}.items()
        ),
        Ladder("ETDRK4", "", etdrk4, STEPS, 32_768),
        Ladder("rkstiff", "ETD5", functools.partial(peers.by_rkstiff, *arguments), STEPS, 13_800),
    ]
    return Workload(1e-9, lambda u: float(np.abs(u - exact).max()), ladders)


def kepler() -> Workload:
    problem, end = hb.problems.get("kepler"), 2000 * np.pi
    y0 = tuple(map(jnp.array, problem.y0))
    acceleration = jax.grad(lambda q: -problem.system.potential(q))
    dopri = jax.jit(lambda tol: peers.by_diffrax(acceleration, y0, end, tol, diffrax.Dopri8()))
    ladders = [
        *(
            Ladder(LIBRARY, f"HBVM{ks}", stepper(problem, (0, end), *ks), STEPS, start)
            for ks, start in {(12, 6): 42_000, (16, 8): 27_500, (20, 12): 16_000}.items()
        ),
        Ladder("Dopri8", "", dopri, TOLERANCES, 3e-15),
    ]
    return Workload(1e-8, lambda q: float(np.abs(q - y0[0]).max()), ladders)


WORKLOADS = {f.__name__: f for f in (single, fine, sweep, gradient, kdv, plane, coarse, kepler)}

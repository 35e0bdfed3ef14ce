"""The problems whose stores, as a release wrote them, are in `tests/fixtures`.

Each fixture `run-1-<name>` is the run of that name, stopped by `max_steps=STEPS` with a checkpoint
after every step. `store-4-records` is the sweep of `records` without its last member, and
`sweep-5-records.nc` is the whole sweep. `run-3` is `bounces`, stopped one step later.
"""

import jax.numpy as jnp

import hbvm_jax as hb

STEPS = 6
MASSES = {"mass": [1.0, 2.0, 3.0]}


def orbit(**options):
    """Adaptive steps, events, a surface on which the force jumps, and a conserved function."""
    system = hb.MechanicalSystem(lambda q: q @ q / 2 + jnp.maximum(q @ q - 1, 0.0))
    return hb.solve(
        system,
        ([0.5, 0.0], [0.0, 1.5]),
        (0, 4),
        method=hb.HBVM(6, 3),
        tol=1e-6,
        t_eval=[0, 0.1, 2, 4],
        jumps=[lambda t, y: y[0] @ y[0] - 1],
        events=[hb.Event(lambda t, y: y[0][1] - 0.1), hb.Event(lambda t, y: t - 3, terminal=True)],
        max_events=4,
        conserve=[lambda y: y[0][0] * y[1][1] - y[0][1] * y[1][0]],
        **options,
    )


def string(span=(0, 0.5), height=1.0, damping=None, **options):
    """An explicit method and events, in a space whose modes are eigenvectors."""
    space = hb.LegendreGalerkin((0, 1), 6, hb.Dirichlet(0))
    return hb.solve(
        hb.SemilinearWave(space, lambda u: u**4, damping=damping),
        (lambda x: height * x * (1 - x), 0),
        span,
        events=hb.Event(lambda t, y: t - 0.1),
        max_events=2,
        **{"method": hb.StormerVerlet(), "h": 1 / 32, **options},
    )


def condensate(**options):
    """Splitting without projection."""
    system = hb.Schrodinger(hb.FourierGalerkin((0, 2 * jnp.pi), 8), lambda rho: rho**2 / 2)
    options = {"method": hb.SplitStep(2), "h": 1 / 32, **options}
    return hb.solve(system, lambda x: jnp.exp(1j * x), (0, 0.5), **options)


def dotted(**options):
    """A complex wave, in whose spelling the release found no linear part."""
    space = hb.FourierGalerkin((0, 2 * jnp.pi), 8)

    def energy(y):
        slope = space.diff(y[0])
        terms = jnp.vdot(y[1], y[1]).real + jnp.vdot(slope, slope).real
        return space.spacing[0] * terms / 2 + space.integrate(jnp.abs(y[0]) ** 4) / 4

    y0 = (lambda x: jnp.exp(1j * x) + 0.1, 0)
    options = options if "h" in options else {"h_max": 0.25, **options}
    return hb.solve(hb.HamiltonianField(space, energy), y0, (0, 4), **options)


def slow_trap(**options):
    """A trap in a long unit of time, which the release took to be too weak for modes of its own."""
    space = hb.FourierGalerkin((-5, 5), 32)
    system = hb.Schrodinger(
        space, lambda rho, x: (x**2 + rho / 4) * rho / 100, dispersion=lambda k: k**2 / 100
    )
    options = {"method": hb.ExponentialHBVM(6, 4), "tol": 1e-7, **options}
    return hb.solve(system, lambda x: jnp.exp(-(x**2) / 2) + 0j, (0, 100), **options)


def bounces(**options):
    """A ball under a wall, which loses half its speed on the floor, until its third bounce."""
    ball = hb.MechanicalSystem(lambda q: 2 * q, walls=lambda q: 3 - q)
    floor = hb.Event(lambda t, y: y[0], -1, terminal=3, reset=lambda t, y: (y[0], -y[1] / 2))
    options = {"method": hb.StormerVerlet(), "h": 0.75, "t_eval": [0, 1, 2, 4, 8], **options}
    return hb.solve(ball, (0.0, 4.0), (0, 8), events=floor, **options)


RUNS = {"orbit": orbit, "string": string, "condensate": condensate}


def records(mass):
    """Every class of result that a sweep can return."""
    spring = hb.MechanicalSystem(lambda q: (q - mass) ** 2 / 2 + mass)
    solution = string((0, 0.125), mass / 4, damping=0.1, method=hb.HBVM(4, 2))
    return {"ground": hb.ground_state(spring, 0.0), "run": solution, "met": solution.events}

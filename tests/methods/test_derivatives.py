"""Derivatives of an HBVM run, compared with exact values and finite differences."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hbvm_jax as hb
from tests.helpers import RING, RIPPLE, distance, ripple, slope


@pytest.mark.slow
def test_first_and_second_derivatives_of_the_exact_breather():
    space = hb.FourierGalerkin((-32, 32), 384)

    def computed(parameters):
        gamma, mass, t = parameters
        wave = hb.SemilinearWave(space, lambda u: mass**2 * (1 - jnp.cos(u)))
        y0 = 0, lambda x: 4 * mass / gamma / jnp.cosh(mass * x / gamma)
        return hb.solve(wave, y0, (0, 3), h=0.25, t_eval=t[None]).ys[0][0, 198]

    def exact(parameters):
        gamma, mass, t = parameters
        root = jnp.sqrt(gamma**2 - 1)
        return 4 * jnp.arctan(jnp.sin(root * mass * t / gamma) / root / jnp.cosh(mass / gamma))

    # The saved time is the end of a step, so its value needs no step to an output time.
    point = jnp.array([1.2, 1.0, 2.5])
    for derivative in jax.jacfwd, jax.jacrev, jax.hessian:
        assert distance(derivative(computed)(point), derivative(exact)(point)) < 1e-11


@pytest.mark.slow
def test_reverse_over_reverse():
    def position(stiffness):
        spring = hb.MechanicalSystem(lambda q: stiffness * q**2 / 2)
        method = hb.HBVM(6, 6, hb.FixedPoint())
        return hb.solve(spring, (1.0, 0.0), (0, 1), h=0.25, method=method).ys[0][-1]

    truth = jax.grad(jax.grad(lambda stiffness: jnp.cos(jnp.sqrt(stiffness))))(2.0)
    assert jax.grad(jax.grad(position))(2.0) == pytest.approx(float(truth), rel=1e-12)


SPACES = {
    "fourier": lambda a: hb.FourierGalerkin((0, 6 * a), 12, 4),
    "periodic": lambda a: hb.FiniteDifference((0, 6 * a), 9, 4),
    "dirichlet": lambda a: hb.FiniteDifference((0, 6), 8, 2, hb.Dirichlet(a), hb.Dirichlet(0)),
    "neumann": lambda a: hb.FiniteDifference((0, 6), 8, 2, hb.Neumann(0), hb.Neumann(a)),
    "mixed": lambda a: hb.FiniteDifference(
        (0, 6), 8, 2, hb.Neumann(lambda t: a * t), hb.Dirichlet(lambda t: jnp.sin(a * t))
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("space", "iteration"),
    list(zip(SPACES, [None, hb.FixedPoint(), None, None, hb.Blended()], strict=True)),
)
def test_both_modes_against_finite_differences(space, iteration):
    def loss(a):
        wave = hb.SemilinearWave(SPACES[space](a), lambda u, x: a * (1 - jnp.cos(u)) + x * u / 9)
        method = hb.HBVM(4, 2, iteration)
        y0, ts = (lambda x: a * jnp.sin(x), a), jnp.array([0.5 * a, 1.0])
        solution = hb.solve(wave, y0, (0, 1), h=0.2, method=method, t_eval=ts)
        return jnp.sum(solution.ys[0] * solution.ys[1]) + solution.energy[-1]

    truth = slope(loss, 1.1)
    assert jax.grad(loss)(1.1) == pytest.approx(truth, rel=1e-8)
    assert jax.jvp(loss, (1.1,), (1.0,))[1] == pytest.approx(truth, rel=1e-8)


def end_value(h=0.3, t1=1.0, t0=0.0, **options):
    return ripple((t0, t1), h=h, method=hb.HBVM(2, 1), **options).ys[0][-1, 3]


@pytest.mark.slow
def test_derivatives_in_the_step_and_the_span():
    gradient = jax.grad(end_value, (0, 1, 2))(0.3, 1.0, 0.0)
    truth = [
        slope(end_value, 0.3, 1e-4),
        slope(lambda t1: end_value(t1=t1), 1.0),
        slope(lambda t0: end_value(t0=t0), 0.0),
    ]
    assert gradient == pytest.approx(truth, rel=1e-8)


@pytest.mark.slow
def test_an_unknown_step_count_is_differentiated_with_or_without_max_steps():
    truth = slope(end_value, 0.3, 1e-4)
    assert jax.jit(jax.grad(end_value))(0.3) == pytest.approx(truth, rel=1e-8)
    assert jax.jit(jax.jacfwd(end_value))(0.3) == pytest.approx(truth, rel=1e-8)
    bounded = jax.jit(jax.vmap(jax.grad(lambda h: end_value(h, max_steps=20))))
    assert bounded(jnp.array([0.3, 0.07])) == pytest.approx(
        [truth, slope(end_value, 0.07, 1e-4)], rel=1e-7
    )


def test_the_gradient_scales_with_the_loss():
    gradient = jax.jit(
        jax.grad(lambda a, scale: scale * jnp.sum(ripple(strength=a, h=0.5).ys[0] ** 2))
    )
    for scale in 0.0, 1e-13, 1e13, 1e-200:
        scaled = scale * float(gradient(1.0, 1.0))
        assert gradient(1.0, scale) == pytest.approx(scaled, rel=1e-13, abs=0)


@pytest.mark.slow
def test_the_weights_of_a_network_and_grad_of_vmap():
    network = eqx.nn.MLP("scalar", "scalar", 4, 1, jax.nn.softplus, key=jax.random.key(0))

    def loss(network):
        wave = hb.SemilinearWave(RING, network)
        runs = jax.vmap(lambda v: hb.solve(wave, (RIPPLE[0], v), (0, 1), h=0.25))
        return jnp.sum(runs(jnp.array([0.0, 1.0])).ys[0] ** 2)

    @eqx.filter_jit
    def along_one_weight(weight):
        weights = network.layers[0].weight.at[0, 0].set(weight)
        return loss(eqx.tree_at(lambda n: n.layers[0].weight, network, weights))

    gradient = eqx.filter_jit(eqx.filter_grad(loss))(network).layers[0].weight[0, 0]
    assert gradient == pytest.approx(slope(along_one_weight, network.layers[0].weight[0, 0]), 1e-8)


@pytest.mark.parametrize(
    ("members", "options"),
    [
        # With as many members as nodes, no shape would show that their axes were exchanged.
        (4, {"h": 0.125, "method": hb.HBVM(4, 4)}),
        pytest.param(3, {}, marks=pytest.mark.slow),
    ],
)
def test_a_hessian_vector_product_of_a_batch(members, options):
    starts = np.linspace(1, 2, members)

    def computed(omega):
        spring = hb.MechanicalSystem(lambda q: omega**2 * q**2 / 2)
        ends = jax.vmap(lambda q: hb.solve(spring, (q, 0.0), (0, 2), **options).ys[0][-1])(starts)
        return jnp.sum(ends**2)

    _, product = jax.jvp(jax.grad(computed), (1.3,), (1.0,))
    assert product == pytest.approx(-8 * np.cos(4 * 1.3) * np.sum(starts**2), rel=1e-8)


@pytest.mark.slow
def test_a_derivative_solve_that_does_not_converge_gives_nan():
    def response(size):
        # At rest the stage equations hold at once, but their linearisation diverges.
        y0 = lambda x: size * jnp.sin(7 * x), 0
        return ripple((0, 4), y0, h=2.0, method=hb.HBVM(2, 2, hb.FixedPoint(30))).ys[0][-1, 1]

    assert response(0.0) == 0
    assert np.isnan(jax.grad(response)(0.0))
    assert np.isnan(jax.jacfwd(response)(0.0))


def test_a_failed_run_has_no_finite_gradient():
    method = hb.HBVM(2, 1, hb.Newton(max_iterations=1))
    assert np.isnan(
        jax.grad(lambda a: ripple(strength=a, method=method, throw=False).ys[0][-1, 0])(1.0)
    )


@pytest.mark.slow
def test_long_runs_are_checkpointed():
    def loss(a, steps):
        ts = np.linspace(0, steps / 10, 4)
        return jnp.sum(ripple((0, ts[-1]), (a, 0), t_eval=ts, throw=False).ys[0][:, 0])

    def compiled(steps):
        return jax.jit(jax.grad(lambda a: loss(a, steps))).lower(0.5).compile()

    short, long = compiled(10_000), compiled(1_000_000)
    assert short(0.5) == pytest.approx(slope(lambda a: loss(a, 10_000), 0.5, 1e-5), rel=1e-7)
    sizes = [program.memory_analysis().temp_size_in_bytes for program in (short, long)]
    assert sizes[1] < 12 * sizes[0]

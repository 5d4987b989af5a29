"""The smoothed derivative, against barrier problems that are written out, and layers that use it."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jaxscp as scp

from ..helpers import assert_close

RNG = np.random.default_rng(0)
PLACES = np.array([[0, 1], [1, 2]])


def minimised(function, start):
    """By Newton's method with the damping that suits a self-concordant function."""
    slope, curvature, x = jax.jit(jax.grad(function)), jax.jit(jax.hessian(function)), start
    for _ in range(300):
        step = np.linalg.solve(curvature(x), slope(x))
        x = x - step / (1 + np.sqrt(step @ slope(x)))
    return x, np.asarray(curvature(x))


def test_it_is_the_central_points_for_each_kind_of_barrier():
    inside = {"box": [0.5, 0.5], "disc": [0, 0], "exp": [-1, 1, 1], "kink": [0, 0], "psd": [1, 0, 1]}
    inside = {key: np.array(value, float) for key, value in (inside | {"row": [0, 0]}).items()}
    (start, unflatten), mu = ravel_pytree(inside), 0.05
    costs, move = RNG.standard_normal((2, start.size))

    def cost(x, costs):
        flat = ravel_pytree(x)[0]
        return costs @ flat + flat @ flat / 10

    constraints = [
        scp.Inequality(lambda x, _: x["row"].sum() - 0.5),
        scp.Conic(lambda x, _: jnp.append(x["disc"], 1), scp.SecondOrderCone()),
        scp.Conic(lambda x, _: x["psd"][PLACES], scp.PSDCone()),
        scp.Conic(lambda x, _: x["exp"], scp.ExponentialCone()),
    ]
    problem = scp.Problem(cost, scp.L1(1.5).on("kink"), constraints, scp.Box(0, 1).on("box"))

    def barrier(flat):
        x, bound = unflatten(flat[:-2]), flat[-2:]
        (u, v, w), kink = x["exp"], x["kink"]
        slacks = [x["box"], 1 - x["box"], bound - kink, bound + kink, 0.5 - x["row"].sum()]
        slacks += [jnp.sqrt(1 - x["disc"] @ x["disc"]), jnp.linalg.det(x["psd"][PLACES])]
        slacks += [v * jnp.log(w / v) - u, v, w]
        return (cost(x, costs) + 1.5 * bound.sum()) / mu - jnp.log(jnp.hstack(slacks)).sum()

    def solved(costs):
        return ravel_pytree(scp.solve(problem, inside, costs, smoothing=mu).x)[0]

    x, slope = jax.jvp(solved, (costs,), (move,))
    curvature = minimised(barrier, np.r_[start, 1, 1])[1]
    assert_close(slope, -np.linalg.solve(mu * curvature, np.r_[move, 0, 0])[:-2], 1e-4)
    # The answer itself is not smoothed.
    own, x = unflatten(costs), unflatten(x)
    assert_close(x["box"], np.clip(-5 * own["box"], 0, 1), 1e-7)
    assert_close(x["kink"], -5 * (own["kink"] - np.clip(own["kink"], -1.5, 1.5)), 1e-7)
    with pytest.raises(TypeError, match="only first derivatives"):
        jax.eval_shape(jax.hessian(solved), costs)


def test_it_is_the_central_points_for_a_cost_that_is_not_quadratic():
    prices, mu = np.array([0.5, 2, 4]), 0.05
    problem = scp.Problem(lambda x, prices: jnp.exp(x).sum() - prices @ x, domain=scp.Box(0, 1))
    slope = jax.grad(lambda prices: scp.solve(problem, np.full(3, 0.5), prices, smoothing=mu).x.sum())(prices)
    barrier = minimised(
        lambda x: problem.smooth(x, prices) / mu - jnp.log(x * (1 - x)).sum(), np.full(3, 0.5)
    )
    assert_close(slope, 1 / (mu * np.diag(barrier[1])), 1e-4)


@pytest.mark.parametrize("size", [3, 2000], ids=["dense", "sparse"])
def test_without_rows_no_concatenation_is_sliced_at_an_empty_end(size):
    """Whether jaxlib crashes on that depends on the rest of the program, so the text is read."""
    problem = scp.Problem(lambda x, cost: cost @ x + jnp.sum(jnp.diff(x) ** 2), domain=scp.Box(0, 1))
    slope = jax.grad(lambda cost: scp.solve(problem, np.zeros(size), cost, smoothing=0.1).x[0])
    text, makers = jax.jit(slope).lower(np.ones(size)).as_text(), {}
    empty_slices = []
    for name, operation in re.findall(r"(%\w+) = (.*)", text):
        if sliced := re.match(r"stablehlo\.slice (%\w+) .*-> tensor<0x", operation):
            empty_slices.append(makers.get(sliced[1], ""))
        makers[name] = operation
    assert makers
    assert not any(re.match(r"stablehlo\.concatenate.*tensor<0x\w+>\) ->", each) for each in empty_slices)


def test_a_layer_over_a_capped_simplex_in_float32_shows_its_failures():
    """The cheapest two of four entries get a half each. The last member's data is NaN."""
    problem = scp.Problem(lambda x, args: (args[0] * args[1]) @ x, domain=[scp.Simplex(), scp.Box(0, 0.5)])
    inputs = np.array([[1, 2, 3, 4], [4, 1, 3, 2.5], [np.nan] * 4], np.float32)
    layer = scp.Layer(problem, np.zeros(4, np.float32), np.ones(4, np.float32), smoothing=0.1, warn=True)

    @eqx.filter_jit
    def step(params):
        def loss(params):
            own = eqx.tree_at(lambda each: each.params, layer, params)
            x, success = jax.vmap(lambda row: own(row, with_success=True))(inputs)
            return x[:, 0].sum(), (x, success)

        return jax.grad(loss, has_aux=True)(params)

    with pytest.warns(RuntimeWarning, match="1 of a layer's 3 solves ended NONFINITE"):
        slope, (x, success) = jax.block_until_ready(step(layer.params))
        jax.effects_barrier()
    assert success.tolist() == [True, True, False]
    assert_close(x[:2], [[0.5, 0.5, 0, 0], [0, 0.5, 0, 0.5]], 1e-4)

    basis, expected = np.r_[np.eye(3), -np.ones((1, 3))], 0
    for costs in inputs[:2].astype(float):

        def barrier(z, costs=costs):
            x = 0.25 + basis @ z
            # The simplex's bound and the box's are one.
            return costs @ x / 0.1 - jnp.log(x * (0.5 - x)).sum()

        expected -= costs * (basis @ np.linalg.solve(0.1 * minimised(barrier, np.zeros(3))[1], basis[0]))
    assert_close(slope, expected, 2e-3)


def test_the_check_tells_a_degenerate_vertex_from_a_tie():
    """Three rows meet at the origin. The second cost is level along a side, so its minimiser jumps."""
    rows = scp.Inequality(lambda x, _: -jnp.append(x, x.sum()))
    problem = scp.Problem(jnp.vdot, constraints=[rows], domain=scp.Box(0, 1))
    vertex, tie = (
        scp.solve(problem, np.full(2, 0.5), np.array(cost), check_derivative=True).derivative_check
        for cost in ([1.0, 2], [1.0, 0])
    )
    assert vertex.reliable and not tie.reliable
    assert "smoothing" in vertex.advice and "cannot be trusted" in tie.advice


@pytest.mark.parametrize(
    "nonsmooth, smoothing, message", [(None, -1.0, "smoothing"), (scp.LqHinge(), 0.1, "needs a barrier")]
)
def test_it_is_refused(nonsmooth, smoothing, message):
    with pytest.raises(ValueError, match=message):
        scp.solve(scp.Problem(jnp.vdot, nonsmooth), np.ones(2), np.ones(2), smoothing=smoothing)

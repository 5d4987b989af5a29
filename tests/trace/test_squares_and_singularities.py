"""What is found in a trace: the residuals of a sum of squares, and entries that would give 0 × ∞."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxscp as scp
from jaxscp.form.layout import Layout
from jaxscp.trace import lower

from ..helpers import assert_close, central_difference

DOSES, AT = jnp.array([0, 0.5, 1, 2, 4]), np.array([0.7, 1.3])
WEIGHTS = np.arange(5.0)


def lowered(function, args=DOSES):
    return lower(scp.Problem(function), Layout(AT), args, unfolds=False)


def misfit(b):
    return b[0] * jnp.sin(b[1] * DOSES) - 1


SUMS = {
    "mean": lambda b, _: jnp.mean(jnp.square(misfit(b))),
    "dot": lambda b, _: misfit(b) @ misfit(b) / 2,
    "norm": lambda b, _: jnp.linalg.norm(misfit(b)) ** 2,
    "optax": lambda b, _: optax.l2_loss(misfit(b)).sum(),
    "weights": lambda b, _: WEIGHTS @ misfit(b) ** 2 + 3 * (b @ b),
    "mask": lambda b, x: jnp.sum(jnp.where(x > 0, (misfit(b) + x / x) ** 2, 0)),
    "complex": lambda b, x: jnp.sum(jnp.abs(b[0] * jnp.exp(1j * b[1] * x) - 1) ** 2),
}


@pytest.mark.parametrize("name", SUMS)
def test_the_residuals_squares_add_up_to_the_cost(name):
    form = lowered(SUMS[name])
    assert form.user.residuals is not None
    residuals = jax.jit(lambda b: form.residuals_at(b))(AT)
    assert residuals.size >= DOSES.size
    assert_close(residuals @ residuals, SUMS[name](AT, DOSES), 1e-12)


def test_other_costs_have_no_residuals():
    costs = [
        lambda b, x: jnp.sum((b[0] * x + b[1]) ** 2),
        lambda b, _: jnp.log1p(misfit(b) ** 2).sum(),
        lambda b, _: misfit(b)[1] ** 2,
    ]
    assert [lowered(cost).user.residuals for cost in costs] == [None] * 3


def test_the_gauss_newton_model_keeps_the_rest_of_the_cost_whole():
    form = lowered(lambda b, _: jnp.sum(misfit(b) ** 2) + jnp.exp(b[0]))
    model = jax.jit(jax.jacfwd(lambda b: form.model_gradient(b, b[:0], b, 1, jnp.array(False))))(AT)
    jacobian = jax.jacfwd(misfit)(AT)
    assert not form.user.is_sum_of_squares
    assert_close(model, 2 * jacobian.T @ jacobian + np.diag([np.exp(AT[0]), 0]), 1e-12)


CURVES = {
    "a power of a zero dose": lambda b, x: 1 / (1 + (x / b[1]) ** b[0]),
    "its reciprocal": lambda b, x: 1 / (1 + (b[1] / x) ** b[0]),
    "its logarithm": lambda b, x: 1 / (1 + jnp.exp(b[0] * (jnp.log(b[1]) - jnp.log(x)))),
    "a root": lambda b, x: jnp.sqrt(b[0] * x) * b[1],
    "an overflow": lambda b, x: 1 / (1 + jnp.exp(b[0] * 400 * x - b[1])),
    "a discarded branch": lambda b, x: jnp.where(x > b[0], b[1] * jnp.sqrt(x - b[0]), b[1] * x),
    "nested branches": lambda b, x: jnp.where(x < 3, jnp.where(x > 0, jnp.log((3 - x) * x * b[0]), b[1]), 0),
    "a table of distances": lambda b, x: jnp.sqrt((b[:, None] - b) ** 2 + (b[:, None] ** 2 - b**2) ** 2),
}


@pytest.mark.parametrize("name", CURVES)
def test_derivatives_are_finite_and_right_where_the_value_is(name):
    def cost(b, x):
        return jnp.sum(jnp.sin(CURVES[name](b, x)))

    @jax.jit
    def derivatives(b, x):
        f = lowered(cost, x).user.smooth_part
        return f(b), jax.grad(f)(b), jax.hessian(f)(b), jax.hessian(cost)(b, x)

    value, gradient, hessian, unguarded = derivatives(AT, DOSES)
    assert np.isnan(unguarded).any()
    assert_close(value, cost(AT, DOSES), 1e-14)
    for index, direction in enumerate(np.eye(2)):
        assert_close(gradient[index], central_difference(lambda b: derivatives(b, DOSES)[0], AT, direction))
        assert_close(hessian[index], central_difference(lambda b: derivatives(b, DOSES)[1], AT, direction))


def test_a_variables_own_infinite_slope_stays():
    form = lowered(lambda b, x: jnp.sum(jnp.sqrt(jnp.concatenate([x[:1], b]))))
    assert np.isposinf(jax.grad(form.user.smooth_part)(0 * AT)).all()

"""Large problems of an ℓ1 norm and a function of Ax, however they are written."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxscp as scp
from benchmarks.instances import recovery_instance
from benchmarks.problems import recoveries
from jaxscp.form.layout import Layout
from jaxscp.trace import lower
from jaxscp.trace.linear_model import linear_model

from ..helpers import assert_close, central_difference
from ..models.test_sparse_recovery import assert_kkt

SHAPE = (160, 520)
A, B, DELTA = recoveries.recovery(SHAPE, 15)
ZEROS = jnp.zeros(SHAPE[1])
KINDS = {
    "dense": {"nonzeros": 60},
    "tight": {"slack": 0.005},
    "decades": {"decades": 3},
    "neighbours": {"draw": recoveries.autoregressive},
    "factor": {"draw": recoveries.common_factor},
    "cosines": {"draw": recoveries.oversampled_cosines},
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_family_meets_the_kkt_conditions(kind):
    for seed in range(3):
        data = recoveries.recovery(SHAPE, **{"nonzeros": 15} | KINDS[kind], seed=seed)
        assert_kkt(*data, scp.models.sparse_recovery(*data, max_steps=5000))


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_units_of_the_data_and_of_the_columns(scale):
    uneven = A * np.geomspace(0.1, 10, SHAPE[1])
    for matrix, b, delta in ((uneven, scale * B, scale**2 * DELTA), (scale * uneven, B, DELTA)):
        assert_kkt(matrix, b, delta, scp.models.sparse_recovery(matrix, b, delta, max_steps=5000))


def test_a_bound_that_zero_meets_and_one_that_nothing_meets():
    assert not scp.models.sparse_recovery(A, B, B @ B).x.any()
    noise = np.random.default_rng(0).standard_normal(SHAPE[1])
    assert scp.models.sparse_recovery(A.T.copy(), noise, 1.0, throw=False).status == scp.Status.INFEASIBLE


def test_starts_and_integer_matrices():
    solution = scp.models.sparse_recovery(A, B, DELTA)
    assert scp.models.sparse_recovery(A, B, DELTA, x0=solution, tol=1e-7).stats.steps == 0
    assert_close(scp.models.sparse_recovery(A, B, DELTA, x0=np.ones(SHAPE[1])).x, solution.x)
    signs = np.sign(A).astype(int)
    assert_kkt(signs, B, DELTA, scp.models.sparse_recovery(signs, B, DELTA))


def test_the_gradient_of_a_recovery_with_few_rows():
    """Its support is small enough for dense algebra, and the whole problem is not."""
    A, b, delta, signal = recovery_instance(60, 1200)
    direction = np.random.default_rng(0).standard_normal(60)

    def overlap(b):
        return scp.models.sparse_recovery(A, b, delta, tol=1e-10).x @ signal

    # A longer step changes the support, and with it the slope.
    assert_close(jax.grad(overlap)(b) @ direction, central_difference(overlap, b, direction, 1e-6), 1e-5)


def test_the_lorentzian_loss():
    for seed in range(3):
        A, b, delta, signal = recovery_instance(*SHAPE, "lorentzian", seed)
        solution = scp.models.sparse_recovery(A, b, delta, loss="lorentzian", max_steps=2000)
        assert_kkt(A, b, delta, solution, "lorentzian")
        assert np.linalg.norm(solution.x - signal) < 0.3 * np.linalg.norm(signal)


def residual(x, b):
    return A @ x - b


def is_found(problem, args=B):
    return linear_model(lower(problem, Layout(ZEROS), args)) is not None


BOUNDS = {
    "squares": scp.Inequality(lambda x, b: jnp.sum((x @ A.T - b) ** 2) - 2 * DELTA),
    "norm": scp.Inequality(lambda x, b: jnp.linalg.norm(residual(x, b)) - (2 * DELTA) ** 0.5),
    "term": scp.Inequality(lambda x, b: -((2 * DELTA) ** 0.5), nonsmooth=scp.L2().of(residual)),
}


@pytest.mark.parametrize("bound", BOUNDS)
def test_a_noise_bound_through_solve(bound):
    problem = scp.Problem(nonsmooth=scp.L1(), constraints=[BOUNDS[bound]])
    assert is_found(problem)
    assert_close(
        scp.solve(problem, ZEROS, B, max_steps=300).x, scp.models.sparse_recovery(A, B, DELTA).x, 1e-6
    )


def test_a_weighted_lasso_and_its_gradient():
    weights = np.r_[0, np.linspace(0.02, 0.06, SHAPE[1] - 1)]
    problem = scp.Problem(lambda x, b: jnp.sum(residual(x, b) ** 2) / 2, scp.L1(weights))
    assert is_found(problem)
    x, pullback = jax.vjp(lambda b: scp.solve(problem, ZEROS, b, max_steps=300).x, B)
    slope, used = A.T @ (B - A @ x), np.asarray(x != 0)
    assert_close(slope[used], (weights * np.sign(x))[used], 1e-8)
    assert np.all(np.abs(slope) <= weights + 1e-8)
    assert_close(pullback(jnp.ones_like(x))[0], np.linalg.pinv(A[:, used]).sum(axis=0), 1e-6)


@pytest.mark.parametrize("lowest", [0.02, -0.001])
def test_a_lasso_whose_weights_are_data(lowest):
    weights = np.r_[lowest, np.linspace(0.02, 0.06, SHAPE[1] - 1)]
    problem = scp.Problem(lambda x, w: jnp.sum(residual(x, B) ** 2) / 2 + w @ jnp.abs(x))
    found = []
    jax.eval_shape(lambda w: found.append(is_found(problem, w)), weights)
    assert found == [True]
    x = np.asarray(scp.solve(problem, ZEROS, weights).x)
    slope = A.T @ (B - A @ x)
    assert_close(slope[x != 0], (weights * np.sign(x))[x != 0], 1e-7)
    assert np.all(np.abs(slope) <= np.abs(weights) + 1e-7)


def test_a_logistic_fit_in_numpy_style():
    labels = np.sign(B)
    problem = scp.Problem(lambda x, y: jax.nn.softplus(-y * (A @ x)).sum() + 0.3 * jnp.abs(x).sum())
    assert is_found(problem, labels)
    x = np.asarray(scp.solve(problem, ZEROS, labels, max_steps=500).x)
    slope = A.T @ (labels / (1 + np.exp(labels * (A @ x))))
    assert_close(slope[x != 0], 0.3 * np.sign(x[x != 0]), 1e-7)
    assert np.abs(slope).max() <= 0.3 + 1e-7


@pytest.mark.parametrize(
    "smooth",
    [
        lambda x, b: jnp.sum(residual(x, b) ** 2) + x @ x,
        lambda x, b: jnp.sum(residual(x[::-1], b) ** 2),
        lambda x, b: jnp.sum(residual(jnp.sin(x), b) ** 2),
    ],
)
def test_other_uses_of_x_are_no_such_model(smooth):
    assert not is_found(scp.Problem(smooth, scp.L1()))

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer

import jaxscp as scp
from benchmarks.lq import corrupted_code, meets_targets, most_links, network

from ..helpers import assert_close, central_difference, cvxpy_minimum, distance, regression

A, b = regression(12, 5, seed=1)
TARGET, NORMAL = np.linspace(-1, 2, 5), np.ones(5)
DOMAINS = {
    "box": (scp.Box(0, 1), lambda v: np.clip(v, 0, 1)),
    "halfspace": (scp.Polyhedron(NORMAL, 0.5), lambda v: v - max(0, NORMAL @ v - 0.5) / 5 * NORMAL),
}


def shortfalls(x, _):
    return b - A @ x


@pytest.mark.parametrize(
    ("method", "domain"),
    [
        (None, "halfspace"),
        (scp.SSQP(), "halfspace"),
        (scp.SSQP("trust"), "box"),
        (scp.SSQP("exact"), "box"),
    ],
)
def test_epsilon_kkt_conditions_in_numpy(method, domain):
    epsilon, q, (inside, project) = 1e-4, 0.5, DOMAINS[domain]
    problem = scp.Problem(distance, scp.LqHinge(q=q).of(shortfalls), domain=inside)
    solution = scp.solve(problem, np.zeros(5), TARGET, method=method, tol=epsilon)
    x, multipliers = np.asarray(solution.x), np.asarray(solution.multipliers[0])
    t = b - A @ x
    assert multipliers.min() >= 0
    assert not multipliers[np.abs(t) > epsilon].any()
    assert np.abs(multipliers * t).max() <= epsilon**q
    slopes = multipliers + np.where(t > epsilon, q * np.abs(t) ** (q - 1), 0)
    assert np.linalg.norm(x - project(x - (x - TARGET - A.T @ slopes))) <= epsilon
    assert solution.stats.epsilon <= epsilon
    assert_close(solution.objective, np.sum(np.maximum(t, 0) ** q) + distance(x, TARGET), 1e-12)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_decoding_at_any_scale(dtype):
    for seed, scale in enumerate([1, 1, 1e-6, 1e6]):
        C, c, x = corrupted_code(0.2, seed, 128, 56)
        found = scp.models.lq_decode(C.astype(dtype), (scale * c).astype(dtype)).x
        assert found.dtype == dtype
        assert_close(found / scale, x, 1e-4 if dtype == np.float64 else 1e-3)


def test_svm():
    features, labels = load_breast_cancer(return_X_y=True)
    features = (features - features.mean(axis=0)) / features.std(axis=0)
    noisy = labels ^ (np.random.default_rng(0).random(labels.size) < 0.1)
    w, bias = cp.Variable(30), cp.Variable()
    hinges = cp.pos(1 - cp.multiply(2 * noisy - 1, features @ w + bias))
    assert_close(
        scp.models.lq_svm(features, noisy, 1).objective,
        cvxpy_minimum(cp.sum(hinges) + cp.sum_squares(w) / 2),
        1e-5,
    )
    for coding in (lambda y: y, lambda y: 2 * y - 1):
        assert np.mean(scp.models.lq_svm(features, coding(noisy)).predict(features) == coding(labels)) > 0.95


def test_admission_control_under_vmap():
    networks = [network(8, seed) for seed in range(30)]
    results = jax.vmap(scp.models.admission_control)(*map(np.array, zip(*networks, strict=True)))
    assert all(
        meets_targets(jax.tree.map(lambda a, i=i: a[i], results), *data) for i, data in enumerate(networks)
    )
    assert results.admitted.sum() >= 0.95 * sum(most_links(*data) for data in networks)


def test_models_under_jit_and_grad():
    C, c, _ = corrupted_code(0.1, 0, 24, 4)
    gains, noise, target, budgets = network(4, 0)

    @jax.jit
    @jax.value_and_grad
    def score(p):
        decoded = scp.models.lq_decode(C, p[0] * c).x.sum()
        margin = scp.models.lq_svm(C, np.sign(c), rho=5 * p[1], tol=1e-6).weights.sum()
        return (
            decoded
            + margin
            + jnp.sum(scp.models.admission_control(gains, noise, target * p[2], budgets).powers / budgets)
        )

    assert_close(
        score(np.ones(3))[1],
        [central_difference(lambda p: score(p)[0], np.ones(3), e, 1e-4) for e in np.eye(3)],
        1e-4,
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: scp.LqHinge(q=0), "q must lie"),
        (lambda: scp.LqHinge(q=1.5), "q must lie"),
        (lambda: scp.LqHinge().of(lambda x, _: x**2), "affine"),
        (lambda: scp.LqHinge().of(lambda x, _: jnp.abs(x)), "affine"),
        (lambda: -scp.LqHinge(), "subtracted"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ValueError, match=message):
        scp.solve(scp.Problem(nonsmooth=make()), np.ones(2))


def test_empty_polyhedron():
    problem = scp.Problem(nonsmooth=scp.LqHinge(), domain=scp.Polyhedron([[1.0], [-1.0]], [0, -1]))
    assert scp.solve(problem, np.zeros(1), throw=False).status == scp.Status.INFEASIBLE


def test_objective_derivative_in_the_terms_parameters():
    @jax.jit
    @jax.value_and_grad
    def objective(p):
        return scp.solve(scp.Problem(distance, scp.LqHinge(p[0], p[1])), jnp.full(2, 5.0), 5.0).objective

    point = np.array([1.0, 0.1])
    assert_close(
        objective(point)[1],
        [central_difference(lambda p: objective(p)[0], point, e) for e in np.eye(2)],
        1e-4,
    )

"""The interior method on problems with no pattern, against HiGHS, CVXPY and finite differences."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import jaxscp as scp
from benchmarks.batches import QP, dense_qps

from ..helpers import assert_close, central_difference, cvxpy_minimum

LP = scp.Problem(
    lambda x, lp: lp[0] @ x,
    constraints=[scp.Equality(lambda x, lp: lp[1] @ x - lp[2])],
    domain=scp.Box(0, np.inf),
)


def qp_by_cvxpy(Q, q, A, b, G, h):
    x = cp.Variable(q.size)
    cvxpy_minimum(cp.quad_form(x, cp.psd_wrap(Q)) / 2 + q @ x, [A @ x == b, G @ x <= h])
    return x.value


def linear_programme(seed):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((50, 140))
    return rng.random(140), A, A @ rng.random(140)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-6), (np.float32, 3e-3)])
def test_a_batch_of_quadratic_programmes_and_its_gradient(dtype, tolerance):
    qps, direction = dense_qps(3, 60), dense_qps(6, 60)[4][3:]

    def score(G):
        data = [jnp.asarray(each, G.dtype) for each in (*qps[:4], G, qps[5])]
        batch = scp.solve_batch(QP, jnp.zeros(60, G.dtype), data, (None, 0))
        return jnp.sum(batch.x**2), batch

    def by_peer(G):
        return np.array([qp_by_cvxpy(*member) for member in zip(*qps[:4], G, qps[5], strict=True)])

    slopes, batch = jax.jit(jax.grad(score, has_aux=True))(qps[4].astype(dtype))
    assert batch.stats.method.startswith("interior")
    assert batch.success.all()
    assert batch.stats.steps.max() <= 25
    assert_close(batch.x, by_peer(qps[4]), tolerance)
    expected = central_difference(lambda G: np.sum(by_peer(G) ** 2), qps[4], direction)
    assert_close(np.vdot(slopes, direction), expected, max(tolerance, 1e-3))


def test_linear_programmes_end_on_a_vertex_whatever_their_rows():
    for seed, change in enumerate(["none", "repeated", "zero", "scaled", "fixing"]):
        c, A, b = linear_programme(seed)
        if change == "repeated":
            A[:10], b[:10] = A[10:20] + A[20:30], b[10:20] + b[20:30]
        elif change == "zero":
            A[:3], b[:3] = 0, 0
        elif change == "scaled":
            A, b = np.logspace(-4, 4, 50)[:, None] * A, np.logspace(-4, 4, 50) * b
        elif change == "fixing":
            A[:5], b[:5] = np.eye(5, 140), 0
        solution, peer = scp.solve(LP, np.zeros(140), (c, A, b)), scipy.optimize.linprog(c, A_eq=A, b_eq=b)
        assert solution.stats.method.startswith("interior")
        assert solution.stats.steps <= 40
        assert_close(solution.x, peer.x, 1e-6)
        np.testing.assert_array_equal(solution.x[5:] == 0, peer.x[5:] == 0)


def test_contradictory_and_unbounded_programmes_are_told():
    c, A, b = linear_programme(0)
    contradictory = c, np.r_[A[:1], A[:-1]], np.r_[b[0] + 1, b[:-1]]
    negative = c, np.abs(A), -np.abs(b)
    ray = np.random.default_rng(1).random(140)
    unbounded = -ray, A - np.outer(A @ ray, ray) / (ray @ ray), b
    statuses = [
        scp.solve(LP, np.zeros(140), lp, throw=False).status for lp in (contradictory, negative, unbounded)
    ]
    assert statuses == [scp.Status.INFEASIBLE, scp.Status.INFEASIBLE, scp.Status.UNBOUNDED]


def test_kinks_of_a_tall_matrix():
    rng = np.random.default_rng(2)
    A, b, x = rng.standard_normal((600, 30)), rng.standard_t(2, 600), cp.Variable(30)
    terms = scp.L1() + scp.LInf(50) + scp.Hinge()
    peer = cp.norm1(A @ x - b) + 50 * cp.norm_inf(A @ x - b) + cp.sum(cp.pos(A @ x - b))
    problem = scp.Problem(nonsmooth=terms.of(lambda x, d: d[0] @ x - d[1]) + scp.L1(0.01))
    solution = scp.solve(problem, np.zeros(30), (A, b))
    assert solution.stats.method.startswith("interior")
    assert_close(solution.objective, cvxpy_minimum(peer + 0.01 * cp.norm1(x)), 1e-7)


def test_a_kernel_machine_of_over_a_thousand_points():
    rng = np.random.default_rng(3)
    points = rng.standard_normal((1100, 4))
    signs = np.sign(points[:, 0] * points[:, 1] + 0.3 * rng.standard_normal(1100))
    kernel = np.exp(-np.sum((points[:, None] - points) ** 2, axis=2) / 4)
    problem = scp.Problem(
        lambda a, d: (d[1] * a) @ d[0] @ (d[1] * a) / 2 - a.sum(),
        constraints=[scp.Equality(lambda a, d: d[1] @ a)],
        domain=scp.Box(0, 10),
    )
    solution = scp.solve(problem, np.zeros(1100), (kernel, signs), max_steps=60)
    weights = np.asarray(solution.x)
    slope = signs * (kernel @ (signs * weights)) - 1 + solution.multipliers[0] * signs
    assert_close(np.clip(weights - slope, 0, 10), weights, 1e-6)
    assert abs(signs @ weights) < 1e-7


def test_a_nonconvex_problem_ends_at_a_local_minimum():
    rng = np.random.default_rng(4)
    Q, G = rng.standard_normal((60, 60)), rng.standard_normal((80, 60))
    rows = scp.Inequality(lambda x, _: jnp.append(jnp.tanh(G @ x) - 0.5, x @ x - 4))
    solution = scp.solve(scp.Problem(lambda x, _: x @ Q @ x, constraints=[rows]), np.full(60, 0.01))
    x, (y,) = np.asarray(solution.x), map(np.asarray, solution.multipliers)
    bent = np.tanh(G @ x)
    values, jacobian = np.append(bent - 0.5, x @ x - 4), np.vstack([(1 - bent**2)[:, None] * G, 2 * x])
    hessian = Q + Q.T - 2 * (G.T * y[:-1] * bent * (1 - bent**2)) @ G + 2 * y[-1] * np.eye(60)
    tangents = scipy.linalg.null_space(jacobian[y > 1e-6])
    assert solution.stats.method.startswith("interior")
    assert_close((Q + Q.T) @ x + y @ jacobian, 0)
    assert_close(np.minimum(y, -values), 0)
    assert np.linalg.eigvalsh(tangents.T @ hessian @ tangents).min() > 0

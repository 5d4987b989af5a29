"""Lists of domains, and entropy over a simplex or a polyhedron."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxscp as scp

from ..helpers import assert_close, cvxpy_minimum, distance

RNG = np.random.default_rng(0)


def test_domains_that_overlap_and_domains_on_parts():
    capped = np.array([0.9, 0.5, 0.3, 0.1, 0.05, -0.075, -1])
    target = {"capped": capped, "round": np.array([3.0, 2, -1])}
    domains = [
        scp.Simplex().on("capped"),
        scp.Box(0, 0.2).on("capped"),
        scp.Ball(1.0).on("round"),
        scp.Polyhedron(np.array([[1.0, 0, 0]]), np.array([0.5])).on("round"),
    ]
    problem = scp.Problem(lambda x, y: sum(distance(x[key], y[key]) for key in x), domain=domains)
    solution = scp.solve(problem, jax.tree.map(np.zeros_like, target), target)
    assert_close(solution.x["capped"], [0.2, 0.2, 0.2, 0.2, 0.1625, 0.0375, 0], 1e-7)
    z = cp.Variable(3)
    cvxpy_minimum(cp.sum_squares(z - target["round"]), [cp.norm(z) <= 1, z[0] <= 0.5])
    assert_close(solution.x["round"], z.value, 1e-5)
    assert solution.multipliers == ()


def test_two_boxes_keep_the_tighter_bounds():
    problem = scp.Problem(distance, domain=[scp.Box(0, 2), scp.Box(np.array([-1, 1, -1]), 1.5)])
    assert_close(scp.solve(problem, np.zeros(3), np.array([-3.0, 0, 3])).x, [0, 1, 1.5])


def test_a_sparse_polyhedron_on_a_part_joins_dense_ones():
    steps, row = np.diff(np.eye(4), axis=0), np.array([[1.0, 0, 0, 2, 0, 1]])
    target = np.array([0.9, -0.2, 0.5, 0.1, 0.8, 0.7])
    domains = [
        scp.Polyhedron(row, 0.6),
        scp.Polyhedron(scipy.sparse.csr_array(steps), np.zeros(3)).on(lambda x: x[2:]),
        scp.Simplex(),
    ]
    x = cp.Variable(6)
    cvxpy_minimum(cp.sum_squares(x - target), [row @ x <= 0.6, steps @ x[2:] <= 0, x >= 0, cp.sum(x) == 1])
    assert_close(scp.solve(scp.Problem(distance, domain=domains), np.zeros(6), target).x, x.value, 1e-5)


def test_a_list_holds_only_domains():
    with pytest.raises(TypeError, match="a list of them"):
        scp.Problem(domain=[scp.Box(0, 1), scp.L1()])


@pytest.mark.parametrize(
    "domain", [scp.Simplex(), scp.Polyhedron(A_eq=np.ones((1, 8)), b_eq=np.ones(1), lower=0)], ids=type
)
def test_entropy_in_float32_gives_the_softmax_and_its_derivative(domain):
    """The least entries are near 1e-20."""
    problem = scp.Problem(lambda x, cost: cost @ x + 0.1 * x @ jnp.log(x), domain=domain)
    costs, weights = RNG.standard_normal((32, 8)).astype(np.float32), np.arange(8, dtype=np.float32) / 8

    def score(cost):
        solution = scp.solve(problem, np.full(8, 0.125, np.float32), cost)
        return weights @ solution.x, solution.x

    for cost in costs:
        slope, x = jax.grad(score, has_aux=True)(cost)
        exact = np.exp(-10.0 * cost.astype(float))
        exact /= exact.sum()
        assert_close(x, exact, 1e-3)
        assert_close(slope, -10 * exact * (weights - weights @ exact), 0.01)

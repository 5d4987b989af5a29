"""Slopes that are infinite on a bound, at the start or at the solution."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import jaxscp as scp

from ..helpers import assert_close

POSITIVE = scp.Box(0, np.inf)


def test_a_bound_on_relative_entropy():
    price = np.array([3.34066667, 6.63, 9.91933333, 13.20866667, 16.498, 19.78733333])
    logs = -np.array([0.34113587, 2.61301062, 1.89579811, 2.86916955, 4.8875752, 6.6925799])
    constraints = [
        scp.Equality(lambda p, _: p.sum() - 336),
        scp.Inequality(lambda p, _: jnp.sum(p / 336 * (jnp.log(p / 336) - logs)) - 0.124),
    ]
    problem = scp.Problem(lambda p, _: price @ p, constraints=constraints, domain=POSITIVE)
    for start in (np.full(6, 56.0), np.zeros(6), 336 * np.eye(6)[5]):
        assert_close(scp.solve(problem, start).objective, 1295.5463, 1e-7)


@pytest.mark.parametrize(
    ("entropy", "size"), [(lambda p: p * jnp.log(p), 300), (lambda p: -jax.scipy.special.entr(p), 5)]
)
def test_entropy_on_a_simplex_from_a_vertex(entropy, size):
    problem = scp.Problem(lambda p, costs: costs @ p + entropy(p).sum(), domain=scp.Simplex())
    for spread in (1, 3):
        costs = spread * np.random.default_rng(0).standard_normal(size)
        assert_close(scp.solve(problem, np.eye(size)[0], costs).x, scipy.special.softmax(-costs))


@pytest.mark.parametrize(("utility", "power"), [(jnp.sqrt, 2), (jnp.log, 1)])
def test_a_budget_from_nothing(utility, power):
    budget = scp.Inequality(lambda x, _: x.sum() - 1)
    problem = scp.Problem(lambda x, tastes: -tastes @ utility(x), constraints=[budget], domain=POSITIVE)
    tastes = np.array([1.0, 2, 0.1, 5])
    assert_close(scp.solve(problem, np.zeros(4), tastes).x, tastes**power / np.sum(tastes**power))


def test_binary_entropy_from_both_bounds():
    problem = scp.Problem(
        lambda p, c: jnp.sum(c * p + p * jnp.log(p) + (1 - p) * jnp.log1p(-p)), domain=scp.Box(0, 1)
    )
    costs = np.array([-6.0, 0.5, 7])
    assert_close(scp.solve(problem, np.array([0.0, 1, 1]), costs).x, scipy.special.expit(-costs))


@pytest.mark.parametrize("repeats", [1, 70])
def test_a_root_holds_entries_at_zero_with_no_derivative(repeats):
    problem = scp.Problem(lambda x, y: jnp.sum((x - y) ** 2 / 2 + jnp.sqrt(x)), domain=POSITIVE)
    y, start = np.tile([4.25, 0.3, -1], repeats), np.tile([3.5, 0.1, 0.1], repeats)
    x, pullback = jax.vjp(lambda y: scp.solve(problem, start, y).x, y)
    assert_close(x, np.tile([4, 0, 0], repeats))
    assert not x[1::3].any()
    assert_close(pullback(jnp.ones_like(x))[0], np.tile([32 / 31, 0, 0], repeats))
    solution = scp.solve(problem, start, y)
    assert scp.solve(problem, solution, y).stats.steps == 0

"""Functions that are not quadratic are evaluated only inside a `Polyhedron`'s inequalities."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxscp as scp

from ..helpers import assert_close, cvxpy_minimum

SEEN = []


def watched(x, target):
    jax.debug.callback(lambda x: SEEN.append(np.array(x)), x)
    return jnp.sum((x - target) ** 2) / 2 + jnp.sum(x**4) / 10


def instance(seed, shape):
    rng = np.random.default_rng(seed)
    A, inner, target = rng.standard_normal((10, 6)), rng.random(6), 3 * rng.standard_normal(6)
    b = A @ inner + rng.random(10) * 10.0 ** rng.integers(-3, 1)
    if shape == "vertex":
        A, b, target = abs(A), abs(A) @ inner, inner + abs(target)
    elif shape in ("flat", "empty"):
        A[1], b[0], b[1] = -A[0], A[0] @ inner, -A[0] @ inner - 0.1 * (shape == "empty")
    domain = scp.Polyhedron(A, b, A_eq=np.ones(6), b_eq=inner.sum(), lower=0.0)
    return scp.Problem(watched, domain=domain), (10 * target, 0 * target, inner)[seed % 3], target


@pytest.mark.parametrize("shape", ["thin", "vertex", "flat"])
def test_cold_and_warm_solves_stay_inside(shape):
    for seed in range(6):
        problem, start, target = instance(seed, shape)
        domain, x = problem.domain, cp.Variable(6, nonneg=True)
        SEEN.clear()
        for moved in (target, target + 0.1):
            start = scp.solve(problem, start, moved)
            rows = [domain.A @ x <= domain.b, cp.sum(x) == domain.b_eq]
            expected = cvxpy_minimum(cp.sum_squares(x - moved) / 2 + cp.sum(x**4) / 10, rows)
            assert start.stats.method == "interior"
            assert_close(start.objective, expected, 1e-6)
        jax.effects_barrier()
        # Two rows that leave no room are an equality.
        excess = (np.array(SEEN) @ domain.A.T - domain.b)[:, 2 * (shape == "flat") :]
        assert excess.max() <= 1e-11
        assert np.min(SEEN) >= 0


def test_an_empty_polyhedron_calls_no_function():
    SEEN.clear()
    solution = scp.solve(*instance(0, "empty"), throw=False)
    jax.effects_barrier()
    assert solution.status == scp.Status.INFEASIBLE
    assert np.isnan(solution.objective)
    assert not SEEN


def test_a_logarithm_of_the_room_from_a_start_outside_with_its_derivative():
    def maximiser(budget):
        def cost(x, _):
            return -jnp.sum(jnp.log(x)) - 2 * jnp.log(budget - x.sum())

        problem = scp.Problem(cost, domain=scp.Polyhedron(np.ones(3), budget, lower=0.0))
        return scp.solve(problem, np.array([50.0, -1, 7])).x[0]

    budgets = np.array([1e-3, 1.0, 40.0])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(maximiser)))(budgets)
    assert_close(values / budgets, 0.2)
    assert_close(slopes, 0.2)


def test_a_subtracted_kink_is_taken_up_after_the_entry():
    domain = scp.Polyhedron([[1.0, 1.0], [-1.0, -1.0]], [1.0, 0.0])
    problem = scp.Problem(lambda x, _: jnp.sum(x**4) / 4, -scp.L1(1.0), domain=domain)
    solution = scp.solve(problem, np.array([5.0, -2.0]), history=50)
    assert_close(solution.x, [1, -1])
    assert np.nanmax(solution.history.violation) == 0

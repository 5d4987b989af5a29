"""Terms of smooth maps, by ILPA and by the default route."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxscp as scp
from benchmarks.dc_problems import CONSTRAINED, EXAMPLES, random_starts

from ..helpers import assert_close, central_difference, cvxpy_minimum, distance, regression

A, b = regression(15, 6)


def residuals(x, scale):
    return A @ x - scale * b


TERMS = (
    scp.L1().of(residuals) + scp.Max(2).of(residuals) + scp.Hinge(0.5).of(lambda x, _: 0.3 - x) + scp.L1(0.1)
)


@pytest.mark.parametrize("method", [None, scp.ILPA()])
def test_sums_of_composite_terms_equal_cvxpy(method):
    solution = scp.solve(
        scp.Problem(nonsmooth=TERMS, domain=scp.Box(-1, 1)), np.zeros(6), 1.0, method=method, history=500
    )
    x = cp.Variable(6)
    objective = (
        cp.norm1(A @ x - b) + 2 * cp.max(A @ x - b) + 0.5 * cp.sum(cp.pos(0.3 - x)) + 0.1 * cp.norm1(x)
    )
    assert_close(solution.objective, cvxpy_minimum(objective, [cp.abs(x) <= 1]), 1e-7)
    if method is not None:
        assert solution.stats.steps < 100
        assert np.nanmax(np.diff(solution.history.objective)) <= 1e-12


def test_with_constraints_and_derivatives():
    problem = scp.Problem(
        distance, TERMS - scp.Max(0.5).of(lambda x, _: jnp.sin(x)), [scp.Inequality(lambda x, _: x @ x - 0.5)]
    )

    @jax.jit
    def solved(scale):
        return jax.jvp(lambda s: scp.solve(problem, jnp.zeros(6), s, tol=1e-11).x, (scale,), (1.0,))

    assert_close(solved(1.0)[1], central_difference(lambda s: solved(s)[0], 1.0, 1.0), 1e-5)
    with pytest.raises(ValueError, match="method=None"):
        scp.solve(problem, np.zeros(6), 1.0, method=scp.ILPA())


def test_an_example_of_the_paper():
    problem, size, optimum, *_ = EXAMPLES["5.3"]
    solutions = scp.solve_batch(problem, random_starts(size, 20), method=scp.ILPA())
    assert solutions.success.all()
    assert_close(solutions.objective, optimum, 1e-6)


def test_multistart_finds_hesses_optimum():
    objective, rows, box, size, *_ = CONSTRAINED["hesse"]
    best = scp.multistart(
        scp.Problem(objective, constraints=[scp.Inequality(rows)], domain=box), random_starts(size, 300)
    )
    assert_close([*best.x, best.objective], [5, 1, 5, 0, 5, 10, -310], 1e-8)

"""The SciPy-style entry point, the plot, and a slice of the random sweep."""

import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import jaxscp as scp
from benchmarks.sweep import run_family

from .helpers import assert_close, distance


def rosenbrock(x, height):
    return jnp.sum(height * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


@pytest.mark.parametrize(
    "keywords",
    [
        {
            "bounds": [(0, None), (None, 0.4), (-1, 1)],
            "constraints": [
                {"type": "ineq", "fun": lambda x, r: r - x @ x, "args": (0.6,)},
                {"type": "eq", "fun": lambda x: x[0] - 4 * x[2]},
            ],
        },
        {
            "bounds": scipy.optimize.Bounds(-1, [1, 1, 0.1]),
            "constraints": [
                scipy.optimize.LinearConstraint(
                    scipy.sparse.csr_array([[1, 1, 0], [0, 1, 1]]), [-np.inf, 0.5], [1.1, 0.5]
                ),
                scipy.optimize.NonlinearConstraint(lambda x: x @ x, 0.1, 2),
            ],
        },
    ],
)
@pytest.mark.filterwarnings("ignore:Equality and inequality")
def test_minimize_agrees_with_scipy(keywords):
    results = [
        minimize(rosenbrock, [0.5, 0.2, 0.0], (10,), "SLSQP", tol=1e-11, **keywords)
        for minimize in (scp.minimize, scipy.optimize.minimize)
    ]
    assert results[0].success is True
    assert_close(results[0].x, results[1].x, 1e-5)


def test_plot_shows_the_history():
    matplotlib.use("Agg")
    solution = scp.solve(scp.Problem(distance, scp.L1()), np.zeros(2), 3.0, history=20)
    objective, residual = scp.plot_convergence(solution).axes
    np.testing.assert_array_equal(objective.lines[0].get_ydata(), solution.history.objective)
    assert residual.get_yscale() == "log"


@pytest.mark.parametrize("seed", [0, 4, 18, 26])
def test_random_problems_against_cvxpy(seed):
    verdicts = [verdict for verdict, *_ in run_family(seed, 20)[1]]
    assert "refuted" not in verdicts
    assert verdicts.count("solved") >= 18

"""The plot, and a slice of the random sweep."""

import matplotlib
import numpy as np
import pytest

import jaxscp as scp
from benchmarks.sweep import run_family

from .helpers import distance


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

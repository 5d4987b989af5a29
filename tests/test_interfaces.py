"""The plot, and a slice of each random sweep."""

import matplotlib
import numpy as np
import pytest

import jaxscp as scp
from benchmarks import expressions, units
from benchmarks.sweep import run_family

from .helpers import distance


def test_plot_shows_the_history():
    matplotlib.use("Agg")
    solution = scp.solve(scp.Problem(distance, scp.L1()), np.zeros(2), 3.0, history=20)
    objective, residual = scp.plot_convergence(solution).axes
    np.testing.assert_array_equal(objective.lines[0].get_ydata(), solution.history.objective)
    assert residual.get_yscale() == "log"


def test_random_problems_against_cvxpy():
    verdicts = [verdict for verdict, *_ in run_family(18, 20)[1]]
    assert "refuted" not in verdicts
    assert verdicts.count("solved") >= 18


@pytest.mark.parametrize("seed", [1, 6])
def test_every_variable_and_row_in_its_own_unit(seed):
    verdicts = [verdict for verdict, _ in units.run_family(seed, 20)[1]]
    assert set(verdicts) <= {"solved", "unsolved"}
    assert verdicts.count("solved") >= 18


@pytest.mark.parametrize("seed", [13, 59, 780, 887])
def test_random_expressions_of_kinks(seed):
    assert expressions.run_case(seed)[2] == "solved"


def test_the_check_of_an_expression_refutes_a_wrong_point():
    case = expressions.Case("xp.sum(abs(x))", False, False, np.array([3.0, 0.5, 0]), np.zeros(3))
    assert not case.descends(np.array([2.0, 0, 0]), case.cost)
    assert case.descends(np.array([2.0, 0.1, 0]), case.cost)

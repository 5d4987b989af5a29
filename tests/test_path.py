"""Paths of solves, against the soft threshold."""

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest

import jaxscp as scp

from .helpers import assert_close, distance

TARGET, WEIGHTS = np.array([3.0, -1.0, 0.05]), np.geomspace(4, 0.1, 6)
EXPECTED = np.sign(TARGET) * np.maximum(np.abs(TARGET) - WEIGHTS[:, None], 0)


def weighted(weight):
    return scp.Problem(distance, scp.L1(weight))


def test_a_path_and_its_picture():
    matplotlib.use("Agg")
    path = scp.solve_path(weighted, np.zeros(3), WEIGHTS, TARGET, throw=True)
    assert_close(path.x, EXPECTED)
    entries, objective = scp.plot_path(WEIGHTS, path).axes
    assert_close(np.array([line.get_ydata() for line in entries.lines]).T, EXPECTED[:, :2])
    assert_close(objective.lines[0].get_ydata(), path.objective)
    again = scp.solve_path(weighted, np.zeros(3), [0.5, 0.5], TARGET)
    assert again.stats.steps[0] > again.stats.steps[1] == 0


def test_a_path_is_differentiated_under_jit():
    def total(weights):
        return scp.solve_path(weighted, np.zeros(3), weights, TARGET).x.sum()

    assert_close(jax.jit(jax.grad(total))(WEIGHTS), -np.sign(EXPECTED).sum(axis=1))


def test_a_member_that_runs_away_does_not_spoil_the_next():
    problem = scp.Problem(lambda x, data: data[1] * jnp.sum(x**2) / 2 - data[0] @ x)
    path = scp.solve_path(problem, np.zeros(3), [1.0, 0.0, 1.0, 2.0], TARGET, history=2, keep_iterates=True)
    assert path.success.tolist() == [True, False, True, True]
    assert_close(path.history.x[2, 0], TARGET)
    assert_close(path.x[3], TARGET / 2)


@pytest.mark.parametrize("values", [[], 1.0, (np.ones(2), np.ones(3))])
def test_values_without_one_length_are_refused(values):
    with pytest.raises(ValueError, match="share one nonzero length"):
        scp.solve_path(weighted, np.zeros(3), values, TARGET)

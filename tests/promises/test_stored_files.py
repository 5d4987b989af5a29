"""Files written by release c7a9cd0 open whole. Neither these tests nor the files may change."""

import pickle

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxscp as scp

from ..helpers import assert_close
from . import stored_objects as stored


def unpickled(name):
    return pickle.loads((stored.FOLDER / f"{name}.pickle").read_bytes())


def opened(name, kind, make_like):
    if kind == "pickle":
        return unpickled(name)
    like = jax.tree.map(lambda a: 0 * a if eqx.is_inexact_array(a) else a, make_like())
    with (stored.FOLDER / f"{name}.eqx").open("rb") as file:
        result = eqx.tree_deserialise_leaves(file, like)
        assert not file.read()
    return result


@pytest.mark.parametrize("kind", ["pickle", "leaves"])
def test_solution(kind):
    solution = opened("solution", kind, lambda: stored.solution(-stored.TARGET))
    assert isinstance(solution, scp.Solution)
    assert "CONVERGED" in repr(solution)
    assert_close(solution.x, [0.6, 0.8, 0])
    assert_close([solution.objective, solution.multipliers[0]], [11.77, 2])
    assert_close(solution.history.objective[0], 16.27)
    assert solution.derivative_check.reliable
    assert scp.solve(stored.ball_problem(), solution, stored.TARGET).stats.steps == 0


@pytest.mark.parametrize("kind", ["pickle", "leaves"])
def test_layer(kind):
    layer = opened("layer", kind, lambda: stored.layer(3.0, 7.0))
    assert (layer.params, layer.problem.nonsmooth.weight, layer.keywords["tol"]) == (2, 1, 1e-9)
    assert_close(layer(stored.TARGET), [0.6, 0.8, 0])


@pytest.mark.parametrize("kind", ["pickle", "leaves"])
def test_completion(kind):
    fit = opened("completion", kind, stored.completion)
    assert fit.success
    assert fit.rank == 1
    assert_close(fit.predict(np.arange(14)[:, None], np.arange(12)), stored.MATRIX, 1e-2)


def test_classifier():
    classifier = unpickled("classifier")
    assert classifier.success
    assert_close([*classifier.weights, classifier.bias], [0.5, 0, 0], 1e-3)
    np.testing.assert_array_equal(classifier.predict(stored.FEATURES), stored.LABELS)


def test_admission():
    admission = unpickled("admission")
    assert admission.success
    np.testing.assert_array_equal(admission.admitted, [True, True, False])
    assert_close(admission.powers, [1 / 9, 1 / 9, 0])


def test_solution_that_holds_a_module():
    module = unpickled("module_solution").x
    assert_close(module[0].weight[0], stored.TARGET)
    assert module[1].p == 0.25


def test_every_building_block():
    assert eqx.tree_equal(unpickled("building_blocks"), stored.building_blocks())

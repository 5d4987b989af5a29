"""Files written by release 1c6ebf5 open whole. They hold format 1's objects, and two of format 2's."""

import pickle

import equinox as eqx
import numpy as np
import pytest

import jaxscp as scp

from ..helpers import assert_close
from . import stored_objects as stored
from .test_format_2 import chain, kinked, spectral, test_warm_start  # noqa: F401
from .test_stored_files import *  # noqa: F403

FOLDER = stored.FOLDER.with_name("format_3")


@pytest.fixture(autouse=True)
def _format_3(monkeypatch):
    monkeypatch.setattr(stored, "FOLDER", FOLDER)


@pytest.mark.parametrize("make", [chain, kinked, spectral])
def test_leaves_fit_a_new_solution_of_the_same_problem(make):
    problem, target = make()
    like = scp.solve(problem, np.ones_like(target), 2 * target)
    old = eqx.tree_deserialise_leaves(FOLDER / f"{make.__name__}.eqx", like)
    new = scp.solve(problem, old, target)
    assert old.success and new.stats.steps <= 2
    assert_close(new.x, old.x)


def write():
    stored.FOLDER = FOLDER
    stored.write()
    for make in (chain, kinked, spectral):
        problem, target = make()
        solution = scp.solve(problem, np.ones_like(target), target)
        eqx.tree_serialise_leaves(FOLDER / f"{make.__name__}.eqx", solution)
        if make is not spectral:
            (FOLDER / f"{make.__name__}.pickle").write_bytes(pickle.dumps(solution))

"""Files written by release 1bea3d5 open whole. They hold format 1's objects, and two more solutions."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest

import jaxscp as scp

from ..helpers import assert_close
from . import stored_objects as stored
from .test_stored_files import *  # noqa: F403
from .test_stored_files import unpickled


def chain():
    """Large and sparse, so the interior method solved it."""
    links = scp.Equality(lambda x, _: jnp.append(x[1:] - jnp.sin(x[:-1]), x[0] - 1)[::2])
    return scp.Problem(stored.distance, constraints=[links], domain=scp.Box(0, 2)), np.linspace(-1, 3, 301)


def kinked():
    return scp.Problem(lambda x, t: stored.distance(x, t) + jnp.abs(jnp.diff(x)).sum()), stored.TARGET


@pytest.fixture(autouse=True)
def _format_2(monkeypatch):
    monkeypatch.setattr(stored, "FOLDER", stored.FOLDER.with_name("format_2"))


@pytest.mark.parametrize("make", [chain, kinked])
def test_warm_start(make):
    (problem, target), old = make(), unpickled(make.__name__)
    new = scp.solve(problem, old, target)
    assert new.stats.steps <= 2
    assert_close(new.x, old.x)


def write():
    stored.FOLDER = stored.FOLDER.with_name("format_2")
    stored.write()
    for make in (chain, kinked):
        problem, target = make()
        solution = scp.solve(problem, np.ones_like(target), target)
        (stored.FOLDER / f"{make.__name__}.pickle").write_bytes(pickle.dumps(solution))

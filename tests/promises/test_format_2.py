"""Files written by release 1bea3d5 open whole. They hold format 1's objects, and three more solutions."""

import pickle
import re
from pathlib import Path

import equinox as eqx
import jax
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


def spectral():
    """That release took its norm for a smooth function."""
    return scp.Problem(lambda x, t: stored.distance(x, t) + jnp.linalg.norm(x, 2)), np.diag([5.0, 1])


@pytest.fixture(autouse=True)
def _format_2(monkeypatch):
    monkeypatch.setattr(stored, "FOLDER", stored.FOLDER.with_name("format_2"))


@pytest.mark.parametrize("make", [chain, kinked])
def test_warm_start(make):
    (problem, target), old = make(), unpickled(make.__name__)
    new = scp.solve(problem, old, target)
    assert new.stats.steps <= 2
    assert_close(new.x, old.x)
    # So, where the method has kept its name, it can be the first carry of a `scan`.
    assert jax.tree.structure(eqx.tree_at(lambda s: s.stats, new, old.stats)) == jax.tree.structure(old)


def test_the_manuals_filter_loads_leaves_with_a_warm_start_of_another_size():
    manual = (Path(__file__).parents[2] / "docs" / "saving.md").read_text(encoding="utf-8")
    recipe = {"eqx": eqx, "np": np}
    exec(re.findall(r"```python\n(.*?)```", manual, re.DOTALL)[-1], recipe)
    problem, target = spectral()
    with (stored.FOLDER / "spectral.eqx").open("rb") as file:
        old = recipe["load"](file, scp.solve(problem, target, 2 * target))
    assert old.success
    assert_close(old.objective, 4.5)
    for each in (old, scp.solve(problem, old, target)):
        assert_close(each.x, np.diag([4.0, 1]))


def write():
    stored.FOLDER = stored.FOLDER.with_name("format_2")
    stored.write()
    for make in (chain, kinked):
        problem, target = make()
        solution = scp.solve(problem, np.ones_like(target), target)
        (stored.FOLDER / f"{make.__name__}.pickle").write_bytes(pickle.dumps(solution))
    problem, target = spectral()
    eqx.tree_serialise_leaves(stored.FOLDER / "spectral.eqx", scp.solve(problem, target, target))

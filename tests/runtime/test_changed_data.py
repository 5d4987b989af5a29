"""Data that changed between two solves is seen, however a function came by it."""

import dataclasses
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxscp as scp

from ..helpers import assert_close, compilations

SETTINGS = {"target": 1.0}


class Plain:
    def __init__(self):
        self.t, self.solutions, self.traces = np.ones(2), [], 0

    def cost(self, x, _):
        self.traces += 1
        return jnp.sum((x - self.t) ** 2)


def test_a_plain_object_as_args():
    c, problem = Plain(), scp.Problem(lambda x, c: jnp.sum((x - c.t) ** 2))
    assert_close(scp.solve(problem, np.zeros(2), c).x, [1, 1])
    c.t[1] = 5
    assert_close(scp.solve(problem, np.zeros(2), c).x, [1, 5])


def target_of(function, args=None):
    """The number that a solve finds `function(args)` to be."""
    return float(scp.solve(scp.Problem(lambda x, args: (x - function(args)) ** 2), 0.0, args).x.round(6))


def test_an_object_without_a_hash():
    c = types.SimpleNamespace(t=1)
    assert target_of(lambda c: c.t, c) == 1
    c.t = 2
    assert target_of(lambda c: c.t, c) == 2


def test_only_what_a_function_reads_makes_it_compile_again(monkeypatch):
    c = Plain()
    problem = scp.Problem(c.cost)
    scp.solve(problem, np.zeros(2))
    with compilations() as compiled:
        for value in (2.0, 3.0):
            # The cost reads an attribute of this name.
            monkeypatch.setitem(globals(), "t", value)
            c.solutions.append(scp.solve(problem, np.zeros(2)))
    assert (compiled, c.traces) == ([], 3)


def test_an_array_that_only_a_custom_rule_reads():
    targets = np.ones(2)

    @jax.custom_jvp
    def shifted(x):
        return x - targets

    shifted.defjvp(lambda x, dx: (shifted(*x), *dx))
    problem = scp.Problem(lambda x, _: jnp.sum(shifted(x) ** 2))
    assert_close(scp.solve(problem, np.zeros(2)).x, [1, 1])
    targets[1] = 5
    assert_close(scp.solve(problem, np.zeros(2)).x, [1, 5])


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_closures_that_differ_only_in_a_rule(wrap):
    def slope(factor):
        @jax.custom_jvp
        def same(a):
            return a

        same.defjvp(lambda a, da: (same(*a), factor * da[0]))
        problem = scp.Problem(lambda x, a: (x - same(a)) ** 2)
        return wrap(jax.grad(lambda a: scp.solve(problem, 0.0, a).x))(1.0)

    assert_close([slope(2.0), slope(3.0)], [2, 3])


def test_a_path_whose_cost_closes_over_its_value_compiles_once():
    def path(values):
        return scp.solve_path(lambda value: scp.Problem(lambda x, _: (x - value) ** 2), 0.0, values)

    with compilations() as few:
        path(np.arange(2.0))
    with compilations() as many:
        assert_close(path(np.arange(12.0)).x, np.arange(12))
    assert len(many) <= len(few)


def test_a_callbacks_error_is_raised_and_changes_nothing():
    class Model(eqx.Module):
        target: float

    def fails(_):
        raise OSError("The disk is full.")

    problem = scp.Problem(lambda x, model: jnp.cosh(x - model.target))
    with pytest.raises(OSError, match="disk"):
        scp.solve(problem, 0.0, Model(1.0), callback=fails)
    scp.solve(problem, 0.0, Model(1.0))
    with compilations() as compiled:
        x = scp.solve(problem, 0.0, Model(2.0)).x
    assert compiled == []
    assert_close(x, 2)


class FromGlobal(eqx.Module):
    def __call__(self):
        return SETTINGS["target"]


@dataclasses.dataclass(slots=True, eq=False)
class Slotted:
    value: float

    @property
    def doubled(self):
        return 2 * self.value

    def __call__(self):
        return self.doubled / 2

    @staticmethod
    def target():
        return SETTINGS["target"]


def test_closures_globals_and_tables(monkeypatch):
    array, table, slotted, rebound = (
        np.ones((3, 2))[:, 0],
        pd.DataFrame({"y": [1.0]}),
        Slotted(1.0),
        jnp.ones(()),
    )
    namespace = types.SimpleNamespace(unnamed=1.0)
    functions = [
        lambda: array[1],
        lambda: table["y"].sum(),
        lambda: rebound,
        lambda: SETTINGS["target"],
        FromGlobal(),
        slotted,
        lambda: Slotted.target(),
        lambda: sum(vars(namespace).values()),
        jax.tree_util.Partial(lambda: SETTINGS["target"]),
    ]

    def program(function):
        return target_of(lambda f: f(), function)

    assert [program(each) for each in functions] == [1] * len(functions)
    array[1], table.loc[0, "y"], slotted.value, rebound = 2, 2, 2.0, jnp.full((), 2.0)
    namespace.unnamed = 2.0
    monkeypatch.setitem(SETTINGS, "target", 2.0)
    assert [program(each) for each in functions] == [2] * len(functions)

"""Data that changed between two solves is seen, however a function came by it."""

import dataclasses
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxscp as scp
from jaxscp.runtime.compilation import compiled

from ..helpers import assert_close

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


def test_an_object_without_a_hash():
    c, program = types.SimpleNamespace(t=1), compiled(lambda c, f: jnp.asarray(f(c)))

    def read(c):
        return c.t

    assert program(c, read) == 1
    c.t = 2
    assert program(c, read) == 2


def test_only_what_a_function_reads_makes_it_trace_again():
    c, program = Plain(), compiled(lambda f, x: f(x, None))
    for target, traces in [(1, 1), (1, 1), (2, 2), (1, 2)]:
        c.t[:] = target
        c.solutions.append(program(c.cost, np.zeros(2)))
        assert (c.solutions[-1], c.traces) == (2 * target**2, traces)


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
    program = compiled(lambda f: jnp.asarray(f()))
    assert [program(each) for each in functions] == [1] * len(functions)
    array[1], table.loc[0, "y"], slotted.value, rebound = 2, 2, 2.0, jnp.full((), 2.0)
    namespace.unnamed = 2.0
    monkeypatch.setitem(SETTINGS, "target", 2.0)
    assert [program(each) for each in functions] == [2] * len(functions)


def test_an_equal_frozen_object_reuses_the_program():
    @dataclasses.dataclass(frozen=True)
    class Frozen:
        inner: object

    traces = []
    program = compiled(lambda c, f: traces.append(1) or jnp.asarray(f(c)))

    def read(c):
        return c.inner.inner

    assert [program(Frozen(Frozen(n)), read) for n in (1, 1, 2)] == [1, 1, 2]
    assert len(traces) == 2

"""Solves in a child process, at JAX's default flags and threads, where a crash is a failed test."""

import numpy as np
import pytest

from benchmarks.sizes import KINDS, in_child, sample

ONE_OF_EACH_ROUTE = ["Box:2:float64", "L2:1001:float32", "PSDCone:4096:float64", "LqHinge:33:float64"]
ONE_OF_EACH_ROUTE += ["variation:2000:float32"]


@pytest.mark.parametrize("cases", [sample(4, seed=0), ONE_OF_EACH_ROUTE], ids=["seeded", "each route"])
def test_every_case_reaches_its_solution(cases):
    assert dict(in_child("benchmarks.sizes", cases)) == dict.fromkeys(cases, "CONVERGED")


@pytest.mark.parametrize("kind", KINDS)
def test_the_sweep_refutes_a_wrong_answer(kind):
    target = np.random.default_rng(1).standard_normal(9)
    assert KINDS[kind](9)[1](target + 1, target) > 0.1

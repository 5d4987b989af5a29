"""Solves in a child process, at JAX's default flags and threads, where a crash is a failed test."""

import jaxscp as scp
from benchmarks.sizes import in_child, sample

ONE_OF_EACH_ROUTE = ["Box:2:float64", "L2:1001:float32", "PSDCone:4096:float64", "LqHinge:33:float64"]
ONE_OF_EACH_ROUTE += ["variation:2000:float32"]


def test_a_seeded_part_of_the_size_sweep():
    outcomes = dict(in_child("benchmarks.sizes", sample(4, seed=0)))
    assert {case: word for case, word in outcomes.items() if word not in scp.Status.__members__} == {}
    assert list(outcomes.values()).count("CONVERGED") >= 0.75 * len(outcomes)


def test_each_route_with_the_default_compiler():
    assert dict(in_child("benchmarks.sizes", ONE_OF_EACH_ROUTE)) == dict.fromkeys(
        ONE_OF_EACH_ROUTE, "CONVERGED"
    )

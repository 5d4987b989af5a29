"""Solves in a child process, at JAX's default flags and threads, where a crash is a failed test."""

from benchmarks.sizes import in_child, sample

ONE_OF_EACH_ROUTE = ["Box:2:float64", "L2:1001:float32", "PSDCone:4096:float64", "LqHinge:33:float64"]
ONE_OF_EACH_ROUTE += ["variation:2000:float32"]


def test_a_seeded_part_of_the_size_sweep():
    outcomes = dict(in_child("benchmarks.sizes", sample(3, seed=0)))
    assert outcomes == dict.fromkeys(outcomes, "CONVERGED")


def test_each_route_with_the_default_compiler():
    assert dict(in_child("benchmarks.sizes", ONE_OF_EACH_ROUTE)) == dict.fromkeys(
        ONE_OF_EACH_ROUTE, "CONVERGED"
    )

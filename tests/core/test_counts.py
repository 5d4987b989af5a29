"""The size of the programs, which decides every wait, and how many a new problem compiles."""

import gc
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxscp as scp
from benchmarks import counts, waiting
from benchmarks.problems import power_flow
from benchmarks.sizes import in_child
from jaxscp.runtime import cache

from ..helpers import assert_close, compilations, distance

KERNELS = {"hs71": 270, "hs71-gradient": 300, "lasso": 300, "lasso-gradient": 330, "unicycle": 340}
KERNELS |= {"grid": 450, "quadrotor": 700, "qp-layer": 280, "lp-layer": 320}


def test_kernels_and_equations_at_the_default_flags():
    found = {name: [*map(int, line.split())] for name, line in in_child("benchmarks.counts", list(KERNELS))}
    assert found.keys() == counts.JOBS.keys()
    over = {
        name: each for name, each in found.items() if each[1] > KERNELS[name] or each[0] >= 12 * KERNELS[name]
    }
    assert over == {}


def test_a_further_small_problem_compiles_at_most_three_programs():
    scp.solve(*waiting.hs71(None))
    rows = [scp.Inequality(lambda x, _: jnp.stack([jnp.exp(x).sum() - 20, jnp.abs(x[0] - x[1]) - 0.5]))]
    problem = scp.Problem(lambda x, t: distance(x, t) + jnp.abs(x[2:]).sum(), constraints=rows)
    with compilations() as compiled:
        solution = scp.solve(problem, np.zeros(7), np.array([1.5, 0, 1.5, -2, 0.3, 0, 0]))
    assert 1 <= len(compiled) <= 3
    assert_close(solution.x, [1, 0.5, 0.5, -1, 0, 0, 0])


def test_the_cache_frees_the_programs_of_old_problems(monkeypatch):
    """Linux allows 65,530 memory maps, which the programs of some tens of problems would fill."""
    monkeypatch.setattr(cache, "_EQUATIONS", 12_000)
    counts = []
    for size in range(1, 13):
        problem = scp.Problem(distance, constraints=[scp.Equality(lambda x, _: x @ x - 1)])
        assert_close(scp.solve(problem, np.ones(size), np.full(size, 2.0)).x, np.full(size, size**-0.5))
        counts.append(len(jax.devices()[0].client.live_executables()))
    assert counts[-1] <= counts[5]


@pytest.fixture(scope="module")
def traced():
    function, args = counts.JOBS["unicycle"](None)
    return jax.jit(lambda args: function(args).x), args


def test_the_flat_loops_are_native_and_copy_nothing(traced):
    text = traced[0].lower(traced[1]).compile().as_text()
    computations = dict(re.findall(r"^(?:ENTRY )?(%\S+) \(.*?\{\n(.*?)^\}", text, re.DOTALL | re.MULTILINE))
    native = set(re.findall(r"call\(.*to_apply=(%[^\s,]+).*xla_cpu_small_call", text))
    loops = [
        (name, body)
        for name, lines in computations.items()
        for body in re.findall(r"while\(.*body=(%[^\s,]+).*flat_loop", lines)
    ]
    assert len(loops) >= 4
    for name, body in loops:
        assert name in native
        assert not re.search(r"= f64\[\d\d+\]\S* copy\(", computations[body])


def test_an_export_for_a_gpu_has_no_scalar_loop(traced):
    modules = {
        platform: jax.export.export(traced[0], platforms=[platform])(traced[1]).mlir_module()
        for platform in ("cpu", "cuda")
    }
    assert "flat_loop" in modules["cpu"]
    assert "flat_loop" not in modules["cuda"]


def test_the_oracle_computes_no_function_again_for_each_colour():
    """XLA would fuse a cosine of one vector into a kernel that makes a row for each product."""
    problem, x0, args = waiting.subsidised(power_flow.lattice(8))
    text = jax.jit(lambda args: scp.solve(problem, x0, args).x).lower(args).compile().as_text()
    kernels = re.findall(r"^%fused\S+ \(.*-> (.*) \{\n((?:  .*\n)*)", text, re.MULTILINE)
    shapes = [result for result, lines in kernels if re.search(r" (cosine|sine)\(", lines)]
    assert shapes
    assert not [each for each in shapes if re.search(r"\[\d\d+,\d\d+", each)]


@pytest.mark.xfail(jax.__version_info__ >= (0, 11), reason="JAX's cache of lowerings keeps the executables")
def test_the_cache_frees_the_pieces_of_old_cone_problems(monkeypatch):
    monkeypatch.setattr(cache, "_EQUATIONS", 40_000)
    ball, counts = scp.Conic(lambda x, _: jnp.append(x, 1.0), scp.NormCone(2)), []
    for size in range(2, 7):
        solution = scp.solve(scp.Problem(distance, constraints=[ball]), np.zeros(size), np.full(size, 2.0))
        assert_close(solution.x, np.full(size, size**-0.5))
        gc.collect()
        counts.append(len(jax.devices()[0].client.live_executables()))
    assert counts[-1] <= counts[2] + 2

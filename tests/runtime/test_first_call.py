"""What keeps the first call short: few traces, small programs, the persistent cache and export."""

import re
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxscp as scp

MANUAL = (Path(__file__).parents[2] / "docs" / "compiling.md").read_text(encoding="utf-8")


def distance(x, target):
    return jnp.sum((x - target) ** 2)


def in_ball(x, _):
    return x @ x - 1


def in_process(source, folder):
    done = subprocess.run([sys.executable, "-c", source], cwd=folder, capture_output=True, text=True)
    assert not done.returncode, done.stderr
    return done.stdout


@pytest.mark.parametrize("size", [10, 200])
@pytest.mark.parametrize("method", [None, scp.SCPls(), scp.SMBA()], ids=["default", "SCPls", "SMBA"])
def test_a_solve_and_its_gradient_trace_each_function_once(method, size):
    traces = []

    def counted(function):
        return lambda x, args: traces.append(function) or function(x, args)

    problem = scp.Problem(counted(distance), scp.L1(), [scp.Inequality(counted(in_ball))])
    first = jax.grad(lambda target: scp.solve(problem, jnp.zeros(size), target, method=method).x[0])
    jax.eval_shape(first, jnp.ones(size))
    assert traces == [distance, in_ball]


class OwnNorm(scp.Term):
    """A user's term has no barrier."""

    def value(self, x):
        return jnp.abs(x).sum()

    def prox(self, x, step):
        return x - jnp.clip(x, -step, step)


BALL = scp.Problem(distance, scp.L1(), [scp.Inequality(in_ball)])
CHAIN = scp.Problem(distance, constraints=[scp.Inequality(lambda x, _: jnp.diff(x) ** 2 - 1)])
DESIGN = np.random.default_rng(0).standard_normal((200, 400))
LASSO = scp.Problem(lambda x, b: jnp.sum((DESIGN @ x - b[:200]) ** 2), scp.L1())
# A problem, its size, the method asked for, the one that runs, and a cap a tenth above its count of kernels.
ROUTES = {
    "interior, dense": (BALL, 10, None, "interior", 270),
    "interior, sparse": (CHAIN, 200, None, "interior", 270),
    "interior, convex": (
        scp.Problem(distance, scp.L1().of(lambda x, _: jnp.diff(x))),
        200,
        None,
        "interior",
        270,
    ),
    "proximal Newton": (scp.Problem(distance, OwnNorm()), 10, None, "newton", 370),
    "sum of squares": (scp.Problem(lambda x, b: distance(jnp.exp(x), b)), 10, None, "gauss-newton", 300),
    "first-order": (BALL, 2000, None, "elastic+newton", 1110),
    "working set": (LASSO, 400, None, "elastic+newton", 890),
    "named": (BALL, 10, scp.SCPls(), "SCPls", 530),
}


@pytest.mark.parametrize("route", ROUTES)
def test_each_route_traces_its_functions_once_and_compiles_few_kernels(route):
    (problem, size, method, name, cap), traces = ROUTES[route], []
    counted = eqx.tree_at(lambda p: p.smooth, problem, lambda x, b: traces.append(1) or problem.smooth(x, b))
    lowered = jax.jit(lambda b: scp.solve(counted, 0 * b, b, method=method, throw=False)).lower(
        jnp.ones(size)
    )
    assert (lowered.out_info.stats.method, len(traces)) == (name, 1)
    kernels = lowered.compile().as_text().count(" fusion(")
    assert cap / 2 < kernels <= cap


def test_a_gradient_adds_a_small_program():
    def solve(b):
        return scp.solve(BALL, 0 * b, b, throw=False).x[0]

    alone, both = (
        jax.jit(f).lower(jnp.ones(10)).as_text().count(" = stablehlo.") for f in (solve, jax.grad(solve))
    )
    assert 0 < both <= 1.1 * alone


def test_the_manuals_persistent_cache_serves_a_second_process(tmp_path):
    source = re.search(r"```py\n(.*?)```", MANUAL, re.DOTALL)[1] + (
        "import numpy as np, jaxscp as scp\n"
        "jax.monitoring.register_event_listener(lambda event, **_: print(event))\n"
        "scp.solve(scp.Problem(lambda x, _: ((x - 1) ** 2).sum()), np.zeros(2))\n"
    )
    assert "cache_misses" in in_process(source, tmp_path)
    again = in_process(source, tmp_path)
    assert "cache_hits" in again and "cache_misses" not in again


def test_an_exported_solver_runs_without_the_library(tmp_path):
    solver = jax.jit(lambda b: scp.solve(scp.Problem(distance, domain=scp.Ball()), b, b, throw=False).x)
    (tmp_path / "solver").write_bytes(jax.export.export(solver)(jnp.zeros(2)).serialize())
    source = (
        "import sys, jax, numpy as np\n"
        "jax.config.update('jax_enable_x64', True)\n"
        "solver = jax.export.deserialize(bytearray(open('solver', 'rb').read()))\n"
        "print(*np.asarray(solver.call(np.array([3.0, 4.0]))).round(6), 'jaxscp' in sys.modules)\n"
    )
    assert in_process(source, tmp_path).split() == ["0.6", "0.8", "False"]

"""What keeps the first call short: few traces, small programs, the persistent cache and export."""

import re
import subprocess
import sys
from pathlib import Path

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


BALL = scp.Problem(distance, scp.L1(), [scp.Inequality(in_ball)])
# Each cap is about a tenth above today's count of operations.
PROGRAMS = {
    "smooth": (lambda b: scp.solve(scp.Problem(distance), 0 * b, b, throw=False).x, 3950),
    "constrained": (lambda b: scp.solve(BALL, 0 * b, b, throw=False).x, 4700),
    "gradient": (jax.grad(lambda b: scp.solve(BALL, 0 * b, b, throw=False).x[0]), 5650),
    "recovery": (lambda b: scp.models.sparse_recovery(np.eye(10, 20), b, 0.1, throw=False).x, 4750),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_the_lowered_program_stays_small(name):
    function, cap = PROGRAMS[name]
    assert jax.jit(function).lower(jnp.ones(10)).as_text().count(" = stablehlo.") <= cap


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
    solver = jax.jit(lambda b: scp.solve(BALL, 0 * b, b, throw=False).x)
    (tmp_path / "solver").write_bytes(jax.export.export(solver)(jnp.zeros(2)).serialize())
    source = (
        "import sys, jax, numpy as np\n"
        "jax.config.update('jax_enable_x64', True)\n"
        "solver = jax.export.deserialize(bytearray(open('solver', 'rb').read()))\n"
        "print(*np.asarray(solver.call(np.array([3.5, 4.5]))).round(6), 'jaxscp' in sys.modules)\n"
    )
    assert in_process(source, tmp_path).split() == ["0.6", "0.8", "False"]

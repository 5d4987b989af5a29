"""What the methods promise about their iterates, and the options that every method shares."""

from functools import partial

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxscp as scp
from benchmarks.instances import loss_value, recovery_instance

from ..helpers import assert_close, cvxpy_minimum, distance, least_squares, regression


def recorded(solution):
    count = int(solution.stats.accepted_steps) + 1
    assert np.isnan(solution.history.objective[count:]).all()
    return np.asarray(solution.history.x[:count]), np.asarray(solution.history.objective[:count])


@pytest.mark.parametrize(
    ("method", "dtype"),
    [
        (scp.SCP(0, 8), np.float64),
        (scp.SCP(0, 8), np.float32),
        (scp.SCPls(), np.float32),
        (scp.SCPls(memory=5), np.float64),
    ],
)
def test_one_ball_iterates_are_feasible_and_descend(method, dtype):
    A, b, delta, _ = recovery_instance(27, 60)
    A, b, eps = A.astype(dtype), b.astype(dtype), np.finfo(dtype).eps
    bound = scp.Inequality(lambda x, data: least_squares(x, data) - delta)
    problem = scp.Problem(nonsmooth=scp.L1() - scp.L2(0.5), constraints=[bound])
    solution = scp.solve(
        problem, np.linalg.pinv(A) @ b, (A, b), method=method, history=9000, keep_iterates=True
    )
    iterates, objectives = recorded(solution)
    assert np.nanmax(solution.history.violation) == 0
    assert loss_value("squares", iterates.astype(float) @ A.T - b).max() <= delta * (1 + 300 * eps)
    memory = getattr(method, "memory", 0)
    for k in range(1, len(objectives)):
        assert objectives[k] <= objectives[max(0, k - 1 - memory) : k].max() * (1 + 50 * eps)
    assert_close(
        solution.objective, scp.models.sparse_recovery(A.astype(float), b, delta, mu=0.5).objective, eps**0.5
    )


def test_many_balls_iterates_are_feasible():
    rng, method = np.random.default_rng(0), scp.SCPls()
    shapes, centers, target = (
        rng.standard_normal((6, 8, 8)),
        0.1 * rng.standard_normal((6, 8)),
        3 * rng.standard_normal(8),
    )

    def ellipsoids(x, _):
        return jnp.sum((shapes @ x - centers) ** 2, axis=1) - 2

    constraints = [scp.Inequality(ellipsoids), scp.Inequality(lambda x, _: -1.2, scp.L1())]
    problem = scp.Problem(distance, scp.L1(0.1), constraints, scp.Box(-0.4, 0.4))
    solve = partial(scp.solve, problem, args=target, method=method, history=5000, keep_iterates=True)
    solution = solve(np.zeros(8))
    iterates, _ = recorded(solution)
    assert jax.vmap(ellipsoids, (0, None))(iterates, None).max() <= 1e-14
    assert np.abs(iterates).sum(axis=1).max() <= 1.2 + 1e-14
    x = cp.Variable(8)
    inside = [cp.sum_squares(S @ x - c) <= 2 for S, c in zip(shapes, centers, strict=True)]
    expected = cvxpy_minimum(
        cp.sum_squares(x - target) / 2 + 0.1 * cp.norm1(x), [*inside, cp.norm1(x) <= 1.2, cp.abs(x) <= 0.4]
    )
    assert_close(solution.objective, expected, 1e-7)
    assert_close(solve(np.full(8, 5.0)).objective, expected, 1e-7)


@pytest.mark.parametrize("size", [5, 80])
def test_warm_start_and_step_limit(size):
    A, b = regression(2 * size, size)
    problem = scp.Problem(least_squares, scp.L1(0.05), [scp.Inequality(lambda x, _: x @ x - 0.1)])
    cold = scp.solve(problem, np.zeros(size), (A, b))
    assert scp.solve(problem, cold, (A, b)).stats.steps == 0
    assert scp.solve(problem, cold, (A, b + 1e-5)).stats.steps < cold.stats.steps
    cut = scp.solve(problem, np.zeros(size), (A, b), max_steps=2, throw=False)
    assert (cut.status, cut.stats.steps) == (scp.Status.MAX_STEPS, 2)
    assert cut.residuals.violation == 0
    assert_close(scp.solve(problem, cut, (A, b)).x, cold.x)


def test_newton_finishes_an_ill_conditioned_problem():
    rng = np.random.default_rng(0)
    A = (
        np.linalg.qr(rng.standard_normal((80, 80)))[0]
        * np.logspace(0, -3, 80)
        @ np.linalg.qr(rng.standard_normal((80, 80)))[0]
    )
    signal = rng.standard_normal(80)
    problem = scp.Problem(least_squares, domain=scp.Ball(100))
    solution = scp.solve(problem, np.zeros(80), (A, A @ signal), tol=1e-11)
    assert solution.stats.method == "elastic+newton"
    assert solution.stats.steps < 2000
    assert_close(solution.x, signal, 1e-4)


def test_verbose_prints_a_table_and_the_solution_a_summary(capsys):
    solution = scp.solve(scp.Problem(distance, scp.L1(), domain=scp.Ball(9)), np.zeros(2), 3.0, verbose=True)
    jax.effects_barrier()
    lines = capsys.readouterr().out.splitlines()
    assert lines[0].startswith("Route: proximal Newton (newton), since")
    assert lines[2].split()[:4] == ["iter", "objective", "inf_pr", "inf_du"]
    assert len(lines) == solution.stats.steps + 4
    assert "CONVERGED" in repr(solution)
    assert "objective  5" in repr(solution)

import itertools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import jaxscp as scp
from benchmarks.conic import QCQP, on_device, qcqp

from ..helpers import assert_close, cvxpy_minimum, distance, least_squares, regression


def test_scales_change_neither_the_answer_nor_the_multipliers_meaning():
    """Problem 71 of Hock and Schittkowski, with its objective, constraints and variables rescaled."""

    def objective(z, s):
        x = z / s[3]
        return s[0] * (x[0] * x[3] * x[:3].sum() + x[2])

    constraints = [
        scp.Inequality(lambda z, s: s[1] * (25 - jnp.prod(z / s[3]))),
        scp.Equality(lambda z, s: {"sphere": s[2] * (z @ z / s[3] ** 2 - 40)}),
    ]
    for s in map(np.array, itertools.product([1e-6, 1, 1e6], repeat=4)):
        problem = scp.Problem(objective, constraints=constraints, domain=scp.Box(s[3], 5 * s[3]))
        solution = scp.solve(problem, s[3] * np.array([1, 5, 5, 1]), s)
        assert_close(solution.x / s[3], [1, 4.7429996, 3.8211500, 1.3794083])
        found = solution.multipliers[0] * s[1] / s[0], solution.multipliers[1]["sphere"] * s[2] / s[0]
        assert_close(found, [0.5522937, 0.1614686], 1e-5)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_random_linear_programmes(dtype):
    constraints = [scp.Inequality(lambda x, d: d[1] @ x - d[2]), scp.Equality(lambda x, d: d[3] @ x - d[4])]
    problem = scp.Problem(lambda x, d: d[0] @ x, constraints=constraints, domain=scp.Box(0, 10))
    for seed in range(20):
        rng = np.random.default_rng(seed)
        inside, A, E = rng.random(12), rng.standard_normal((15, 12)), rng.standard_normal((3, 12))
        data = rng.standard_normal(12), A, A @ inside + rng.random(15) * (seed % 2), E, E @ inside
        solution = scp.solve(problem, np.zeros(12, dtype), [a.astype(dtype) for a in data])
        assert_close(
            solution.objective, linprog(*data, bounds=(0, 10)).fun, 1e-6 if dtype == np.float64 else 2e-3
        )


@pytest.mark.parametrize("size", [12, 1100])
def test_l1_budget(size):
    A, b = regression(30, size)
    budget = scp.Inequality(lambda x, _: -2.0, nonsmooth=scp.L1())
    solution = scp.solve(scp.Problem(least_squares, constraints=[budget]), np.ones(size), (A, b))
    x = cp.Variable(size)
    bound = cp.norm1(x) <= 2
    assert_close(solution.objective, cvxpy_minimum(cp.sum_squares(A @ x - b) / 2, [bound]), 1e-7)
    assert_close(solution.multipliers[0], bound.dual_value, 1e-5)


def test_cardinality_bound_keeps_the_largest_entries():
    few = scp.Inequality(lambda x, _: 0.0, nonsmooth=scp.L1() - scp.TopK(k=3))
    for seed in range(5):
        target = np.random.default_rng(seed).standard_normal(10)
        solution = scp.solve(scp.Problem(distance, constraints=[few]), np.zeros(10), target)
        assert_close(solution.x, np.where(np.abs(target) >= np.sort(np.abs(target))[-3], target, 0))


@pytest.mark.parametrize(
    ("outside", "method"),
    [
        (scp.Inequality(lambda x, _: 1.0, -scp.L2()), scp.SCPls()),
        (scp.Inequality(lambda x, _: 1 - x @ x), None),
    ],
)
def test_keep_out_region_from_its_centre(outside, method):
    solution = scp.solve(
        scp.Problem(distance, constraints=[outside]), np.zeros(2), np.array([0.3, 0.4]), method=method
    )
    assert_close(solution.x, [0.6, 0.8])


def test_symmetric_start_is_not_taken_for_infeasibility():
    problem = scp.Problem(distance, constraints=[scp.Equality(lambda x, _: x @ x - 1)])
    assert_close(scp.solve(problem, np.zeros(3), 0.0).objective, 0.5)


def test_infeasible_problems_end_at_the_least_violation():
    discs = scp.Inequality(lambda x, _: jnp.array([distance(x, 2.0), distance(x, -2.0)]) - 1)
    solution = scp.solve(scp.Problem(lambda x, _: x[0], constraints=[discs]), [3.0, -1.0], throw=False)
    assert solution.status == scp.Status.INFEASIBLE
    assert_close(solution.x, [0, 0], 1e-3)
    beyond = scp.Problem(constraints=[scp.Equality(lambda x, _: x.sum() - 5)], domain=scp.Box(0, 1))
    solution = scp.solve(beyond, np.zeros(2), throw=False)
    assert solution.status == scp.Status.INFEASIBLE
    assert_close([*solution.x, solution.residuals.violation], [1, 1, 3])


@pytest.mark.parametrize("method", [None, scp.SCPls()])
def test_functions_are_evaluated_only_inside_a_polyhedron(method):
    rng = np.random.default_rng(0)
    A, target, seen = rng.standard_normal((10, 6)), 3 * rng.standard_normal(6), []
    b = A @ np.full(6, 1 / 6) + 0.2

    def objective(x, _):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return distance(x, target) + jnp.sum(x**4)

    domain = scp.Polyhedron(A, b, A_eq=np.ones(6), b_eq=1, lower=0)
    solution = scp.solve(scp.Problem(objective, scp.L2(0.1), domain=domain), 10 * target, method=method)
    x = cp.Variable(6)
    expected = cp.sum_squares(x - target) / 2 + cp.sum(x**4) + 0.1 * cp.norm(x)
    assert_close(solution.objective, cvxpy_minimum(expected, [A @ x <= b, cp.sum(x) == 1, x >= 0]), 1e-7)
    jax.effects_barrier()
    points = np.array(seen)
    assert points.min() >= 0
    assert max((points @ A.T - b).max(), np.abs(points.sum(axis=1) - 1).max()) <= 1e-11


def test_large_problem_is_matrix_free():
    size = 20_000
    rng = np.random.default_rng(0)
    target, normals = rng.standard_normal(size), rng.standard_normal((3, size))
    constraints = [scp.Equality(lambda x, d: d[1] @ x), scp.Inequality(lambda x, _: x @ x - 100)]
    problem = scp.Problem(lambda x, d: distance(x, d[0]), constraints=constraints)
    program = (
        jax.jit(lambda d: scp.solve(problem, jnp.zeros(size), d, throw=False))
        .lower((target, normals))
        .compile()
    )
    assert program.memory_analysis().temp_size_in_bytes < 200 * 8 * size
    projected = target - normals.T @ np.linalg.lstsq(normals.T, target)[0]
    solution = program((target, normals))
    assert solution.success
    assert_close(solution.x, 10 * projected / np.linalg.norm(projected), 1e-7)


def test_gradient_steps_alone_solve_a_large_qcqp():
    """A penalty that runs away would hand this over to Newton's method, at a hundred times the cost."""
    factors, linear = qcqp(1000, 25)
    solution = scp.solve(QCQP, np.zeros(1000), on_device(1000, 25), tol=1e-5, max_steps=900)
    x, weights = np.asarray(solution.x), np.append(1, solution.multipliers[0])
    values = np.array([np.sum((R @ x) ** 2) / 2 for R in factors]) + linear @ x
    slope = weights @ (np.array([R.T @ (R @ x) for R in factors]) + linear)
    assert values[1:].max() <= 20 + 1e-4
    assert weights[1:] @ (20 - values[1:]) <= 1e-4
    assert np.abs(slope).max() <= 1 + 1e-4
    assert_close(slope[x != 0], -np.sign(x[x != 0]), 1e-4)


def test_a_polyhedron_of_very_many_rows():
    """A regular polygon. Any array of rows × rows would take 29 GB."""
    angles = np.linspace(0, 2 * np.pi, 60_000, endpoint=False)
    problem = scp.Problem(distance, domain=scp.Polyhedron(np.c_[np.cos(angles), np.sin(angles)], 1.0))
    assert_close(scp.solve(problem, np.zeros(2), np.array([3.0, 4.0])).x, [0.6, 0.8], 1e-4)


def test_infeasible_where_the_constraints_gradient_vanishes():
    """The multiplier grows so large here that adding a row to it changes nothing."""
    rng = np.random.default_rng(0)
    Q, q, target = rng.standard_normal((3, 60)), rng.standard_normal(3), rng.standard_normal(60)
    impossible = scp.Inequality(lambda x, unit: unit * (jnp.sum((Q @ x - q) ** 2) + 1))
    problem = scp.Problem(lambda x, _: distance(x, target), scp.L1(0.1), [impossible])
    for unit in (1e-6, 1.0, 1e6):
        solution = scp.solve(problem, rng.standard_normal(60), unit, throw=False)
        assert solution.status == scp.Status.INFEASIBLE
        assert_close(Q @ solution.x, q, 1e-4)


def test_few_variables_and_very_many_rows_stay_dense():
    """The nearest point of a polygon with 2.1 million sides, which is the unit disc to 1e-12."""
    angles = np.linspace(0, 2 * np.pi, 2_100_000, endpoint=False)
    sides = scp.Inequality(lambda x, d: d[1] @ x - 1)
    problem = scp.Problem(lambda x, d: distance(x, d[0]), constraints=[sides])
    data = np.array([3.0, 4.0]), np.c_[np.cos(angles), np.sin(angles)]
    solution = scp.solve(problem, np.zeros(2), data, tol=1e-5)
    assert solution.stats.method == "newton"
    assert_close(solution.x, [0.6, 0.8], 1e-3)

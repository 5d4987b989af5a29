"""Neither a small weight, a far start nor a degenerate row changes a verdict."""

import itertools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import jaxscp as scp
from benchmarks import sweep
from benchmarks.problems import layers

from ..helpers import assert_close, cvxpy_minimum

LP = scp.Problem(
    lambda x, d: d[0] @ x,
    constraints=[scp.Inequality(lambda x, d: d[1] @ x - d[2]), scp.Equality(lambda x, d: d[3] @ x - d[4])],
)
QP = scp.Problem(lambda x, d: x @ d[5] @ x / 2 + d[0] @ x, constraints=LP.constraints)
LASSO = scp.Problem(lambda x, d: jnp.sum((d[0] @ x - d[1]) ** 2) / 40 + d[2] * jnp.abs(x).sum())


@pytest.mark.parametrize(
    ("dtype", "weights"), [(np.float32, [1e-3, 3e-5, 1e-5, 1e-6]), (np.float64, [1e-5, 1e-9, 1e-11, 1e-13])]
)
def test_a_small_weight_still_chooses_among_the_exact_fits(dtype, weights):
    expected = np.eye(40)[3] - 2 * np.eye(40)[17]
    for seed in range(4):
        A = np.random.default_rng(seed).standard_normal((20, 40)).astype(dtype)
        for weight in weights:
            data = A, A[:, 3] - 2 * A[:, 17], dtype(weight)
            solution = scp.solve(LASSO, np.zeros(40, dtype), data, throw=False)
            # The least weight is close to the gradient's rounding error, and may be refused.
            assert solution.success or weight == weights[-1]
            if solution.success:
                assert_close(solution.x, expected, 5e-3)


def test_a_far_start_does_not_hide_small_sides():
    G = np.array([[2.0, 0, 2], [-1, 0, 0], [0, 0, 0], [0, -2, 0], [0, 0, 1]])
    start, side = np.array([2499835.8465512013, 7344372.199580513, 8089559.415008338]), 9.528057751857778e-4
    data = np.eye(3)[0], G, side * np.array([1, 1, 1, 3, -1]), np.zeros((2, 3)), np.zeros(2)
    assert_close(scp.solve(LP, start, data).objective / side, -1)


def test_a_free_cost_beside_contradictory_rows():
    rows = scp.Inequality(lambda x, G: G @ x - np.array([0, -1]))
    problem = scp.Problem(lambda x, _: x[1], constraints=[rows])
    solution = scp.solve(problem, np.zeros(2), np.array([[1.0, 0], [-1, 0]]), throw=False)
    assert solution.status == scp.Status.INFEASIBLE


def small_programme(seed):
    rng = np.random.default_rng(seed)
    c, G, h, A, b = (rng.integers(-2, 3, shape).astype(float) for shape in (3, (5, 3), 5, (2, 3), 2))
    h += 1
    if seed % 3 == 1:
        A[1], b[1] = 2 * A[0], 2 * b[0]
    elif seed % 3 == 2:
        A, b = 0 * A, 0 * b
    scale = 10 ** rng.uniform(-6, 9) if seed % 8 < 3 else 1.0
    return (c, G, h, A, b), scale, rng.standard_normal(3) * 10 ** rng.uniform(0, 8) * (seed // 8 % 2)


def test_small_degenerate_programmes_get_the_verdicts_of_highs():
    statuses = {0: scp.Status.CONVERGED, 2: scp.Status.INFEASIBLE, 3: scp.Status.UNBOUNDED}
    solve = jax.jit(lambda start, data: scp.solve(LP, start, data, throw=False))
    wrong = []
    for seed in range(400):
        (c, G, h, A, b), scale, start = small_programme(seed)
        peer = linprog(c, G, h, A, b, bounds=(None, None), options={"presolve": False})
        solution = solve(start, (c, G, scale * h, A, scale * b))
        # From far away, a solution that is not unique keeps the digits only of its largest entry.
        allowed = 1e-6 + 1e-13 * np.abs(solution.x).max() / scale
        if solution.status != statuses[peer.status] or (
            peer.success and abs(solution.objective / scale - peer.fun) > allowed
        ):
            wrong.append((seed, scp.Status(int(solution.status)).name, peer.status))
    assert wrong == []


def test_an_inequality_that_repeats_an_equality_to_rounding():
    for seed in range(60):
        rng = np.random.default_rng(seed)
        root, G, A = (rng.standard_normal((rows, 6)) for rows in (6, 4, 2))
        inside, factor, digits = rng.standard_normal(6), rng.uniform(0.3, 3), 8 + seed % 3
        h, b = G @ inside + rng.random(4), A @ inside
        G[0], h[0] = np.round(factor * A[0], digits), np.round(factor * b[0], digits)
        P, q, x = root.T @ root + 0.1 * np.eye(6), rng.standard_normal(6), cp.Variable(6)
        solution = scp.solve(QP, np.zeros(6), (q, G, h, A, b, P))
        assert solution.residuals.violation < 1e-7
        # The rounded row may cut off some of the others' points, by a violation that no tolerance can see.
        least = cvxpy_minimum(cp.quad_form(x, P) / 2 + q @ x, [G[1:] @ x <= h[1:], A @ x == b])
        is_implied = G[0] @ x.value - h[0] < 1e-9
        assert solution.objective > least - 1e-6 and (not is_implied or solution.objective < least + 1e-6)


def test_the_gradient_of_entropic_routes_in_float32():
    task = layers.routes()
    problem = scp.Problem(
        lambda x, cost: cost @ x + 0.1 * jnp.sum(x * jnp.log(x)), domain=task.problem.domain
    )
    costs = np.random.default_rng(0).standard_normal((64, 24))
    weights = np.cos(np.arange(24))

    def score(costs):
        batch = scp.solve_batch(problem, np.full(24, 0.25, costs.dtype), costs, (None, 0))
        return jnp.sum(batch.x @ weights.astype(costs.dtype)), batch

    (single, batch), (double, exact) = (
        jax.grad(score, has_aux=True)(costs.astype(t)) for t in (np.float32, float)
    )
    assert exact.success.all() and batch.success.sum() >= 62
    # On the rows' null space the Hessian is 0.1 / x, which gives the gradient in closed form.
    for x, found in zip(np.asarray(exact.x), double, strict=True):
        root = np.sqrt(x / 0.1)
        rest = root * weights - (task.A * root).T @ np.linalg.lstsq((task.A * root).T, root * weights)[0]
        assert_close(found, -root * rest, 1e-4)
    assert np.abs(single - double)[np.asarray(batch.success)].max() < 0.01


def test_an_infinite_derivative_is_not_passed_off_as_zero():
    def root(a):
        return scp.solve(scp.Problem(lambda x, a: (x - jnp.sqrt(a)) ** 2), 1.0, a).x

    assert_close(jax.jvp(root, (4.0,), (1.0,))[1], 0.25)
    with pytest.raises(Exception, match="not finite"):
        jax.jvp(root, (0.0,), (1.0,))


@pytest.mark.parametrize("quartic", [0.0, 1.0])
def test_a_long_chain_of_ill_conditioned_rows(quartic):
    """The nearest convex sequence to a concave one is a straight line, and so every row is active."""
    t = np.linspace(-1, 1, 1500)

    def cost(x, _):
        return jnp.sum((x + t**2) ** 2) + (quartic and jnp.sum((x - flat) ** 4))

    flat = -np.mean(t**2)
    convex = scp.Inequality(lambda x, _: -jnp.diff(x, 2))
    assert_close(scp.solve(scp.Problem(cost, constraints=[convex]), 0 * t).x, flat, 1e-5)


def test_dependent_rows_that_force_variables_to_zero():
    problem = scp.Problem(
        lambda x, d: d[0] @ x + x @ x / 2e3, constraints=[LP.constraints[1]], domain=scp.Box(0, None)
    )
    for seed in range(5):
        rng = np.random.default_rng(seed)
        A = rng.standard_normal((12, 30)) * 10.0 ** rng.integers(-2, 3, (12, 1))
        A[0], A[-3:] = np.arange(30) < 5, rng.standard_normal((3, 9)) @ A[:9]
        b, c, x = A @ (rng.random(30) * (np.arange(30) >= 5)), rng.random(30), cp.Variable(30, nonneg=True)
        expected = cvxpy_minimum(c @ x + cp.sum_squares(x) / 2e3, [A @ x == b])
        assert_close(scp.solve(problem, np.zeros(30), (c, None, None, A, b)).objective, expected, 1e-6)


def test_rounding_far_along_a_ray_certifies_nothing():
    """Some costs fall along the axis of a cylinder, where the slope soon drowns in rounding error."""
    family, results = sweep.run_family(2, 50)
    assert "quadratic" in family.constraints
    far = [verdict for verdict, solution, d in results if abs(solution.x / d["x_unit"]).max() > 1e7]
    assert len(far) >= 5
    assert "refuted" not in far


def test_a_minimum_beyond_the_horizon_is_still_found():
    problem = scp.Problem(lambda x, far: jnp.sum(jnp.hypot(x - far, 1e-3 * far)))
    for far in (1e9, 1e12):
        assert_close(scp.solve(problem, np.array([1.0, 2.0]), far).x / far, 1)


@pytest.mark.parametrize(("dtype", "scales"), [(np.float32, [1e-9, 1e-6, 1e6]), (np.float64, [1e-18, 1e15])])
def test_hidden_bounds_on_terms_of_any_weight(dtype, scales):
    """Neither the cost's unit nor the budget's changes the answer, which has two equal entries."""
    target = np.array([3, 2.5, 0.2, -0.1], dtype)
    for cost, row in itertools.product([*scales, 1], repeat=2):
        budget = scp.Inequality(lambda x, d: -2 * d[1], scp.L1(dtype(row)))
        problem = scp.Problem(
            lambda x, d: d[0] * jnp.sum((x - target) ** 2) / 2, scp.LInf(dtype(cost)), [budget]
        )
        assert_close(scp.solve(problem, 0 * target, (dtype(cost), dtype(row))).x, [1, 1, 0, 0], 1e-3)


def test_a_simplex_in_float32_beside_x64():
    problem = scp.Problem(lambda x, t: jnp.sum((x - t) ** 2), domain=scp.Simplex())
    solution = scp.solve(problem, np.ones(3, np.float32), np.array([0.5, 1, -2], np.float32))
    assert solution.x.dtype == np.float32
    assert_close(solution.x, [0.25, 0.75, 0], 1e-4)


def test_contradictory_equalities_under_a_free_cost_in_float32():
    problem = scp.Problem(lambda x, d: d[0] @ x, constraints=[LP.constraints[1]])
    for seed in range(10):
        c, a, start = np.random.default_rng(seed).standard_normal((3, 60)).astype(np.float32)
        data = 1e-3 * c, None, None, 1e6 * np.stack([a, a]), np.array([0, 1e3], np.float32)
        assert scp.solve(problem, 1e-2 * start, data, throw=False).status == scp.Status.INFEASIBLE


def test_a_constraint_that_is_flat_at_the_start_and_steep_beyond():
    ball = scp.Inequality(lambda x, power: jnp.sum((x * x + 1e-300) ** power) - 1)
    problem = scp.Problem(lambda x, _: jnp.sum((x - 2) ** 2), constraints=[ball])
    for power in np.arange(2.0, 27):
        assert_close(scp.solve(problem, np.zeros(5), power, max_steps=40).x, 5 ** (-0.5 / power))

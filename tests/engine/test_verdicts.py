"""A status is true in any units, and `UNBOUNDED` and `INFEASIBLE` rest on evidence."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxscp as scp

from ..helpers import assert_close

F32, F64 = np.float32, np.float64


@pytest.mark.parametrize(("s", "dtype", "domain"), [(1e3, F32, None), (1e8, F64, scp.Box(0, np.inf))])
def test_a_steep_variable_does_not_hide_a_flat_one(s, dtype, domain):
    problem = scp.Problem(lambda x, _: (x[0] / s - 1) ** 2 + (s * x[1] - 2) ** 2, domain=domain)
    solution = scp.solve(problem, np.array([3 * s, 3 / s], dtype), history=200, keep_iterates=True)
    assert_close(solution.x * np.array([1 / s, s]), [1, 2], 1e-6 if dtype == F64 else 1e-3)
    np.testing.assert_array_equal(solution.history.x[0], np.array([3 * s, 3 / s], dtype))
    np.testing.assert_array_equal(solution.history.x[solution.stats.accepted_steps], solution.x)


@pytest.mark.parametrize(
    ("cost", "dtype", "domain", "reach"), [(1e10, F64, scp.Simplex(), 1), (1e5, F32, scp.Box(0, 100), 100)]
)
def test_a_large_cost_does_not_hide_a_small_one(cost, dtype, domain, reach):
    problem = scp.Problem(lambda x, _: cost * x[0] - x[1] + x[2], domain=domain)
    assert_close(scp.solve(problem, np.ones(3, dtype) / 3).x, [0, reach, 0], 1e-6 if dtype == F64 else 1e-4)


def test_bounds_of_very_different_sizes():
    box = scp.Box([0.5, 45000, 10000, 5000], [1.5, 250000, 125000, 75000])
    problem = scp.Problem(lambda x, _: -0.7 * (x[1:].sum() - 175000) * (x[0] ** 2 + 3 * x[0] + 3), domain=box)
    assert_close(scp.solve(problem, np.zeros(4, F32)).objective, -1876875)


@pytest.mark.parametrize(("dtype", "unit"), [(F32, 1.0), (F64, 0.025 / 4e-16)])
def test_a_decay_whose_rate_is_small_beside_its_amplitude(dtype, unit):
    t = np.array([0, 13.1, 26.1, 37.7, 50.3, 65.3, 78.4, 88], dtype)
    y = np.array([7349.91, 6889.77, 6354.54, 5952.89, 5709.72, 5599.58, 5618.98, 5405.07], dtype)
    problem = scp.Problem(lambda p, _: jnp.sum((p[2] + p[1] * jnp.exp(-unit * p[0] * t) - y) ** 2))
    solution = scp.solve(problem, np.array([0.025 / unit, 1944.84, 5405.07], dtype))
    assert_close(solution.objective, 49329.33, 1e-4 if dtype == F32 else 1e-6)


@pytest.mark.parametrize(("s", "dtype"), [(1e8, F64), (1e3, F32)])
def test_units_do_not_spoil_a_derivative(s, dtype):
    units, target = np.array([s, 1 / s], dtype), np.array([1, 2], dtype)
    problem = scp.Problem(lambda x, t: jnp.sum((x / units - t) ** 2))
    jacobian = jax.jacfwd(lambda t: scp.solve(problem, units * target, t).x / units)(target)
    assert_close(jacobian, np.eye(2), 1e-4)


def test_a_row_of_small_variables_is_not_judged_by_a_large_one():
    problem = scp.Problem(
        lambda x, _: (x[0] / 1e8 - 1) ** 2 + (1e8 * x[1]) ** 2,
        constraints=scp.Inequality(lambda x, _: 1e-8 - x[1] + 0 * x[0]),
    )
    assert_close(scp.solve(problem, np.array([1e8, 0])).x * np.array([1e-8, 1e8]), [1, 1])


def test_a_papers_method_is_held_to_the_same_verdict():
    problem = scp.Problem(
        lambda x, _: (x[0] / 1e8 - 1) ** 2 + (1e8 * x[1] - 2) ** 2,
        constraints=scp.Inequality(lambda x, _: 1e8 * x[1] - 5),
    )
    solution = scp.solve(problem, np.array([3e8, 3e-8]), method=scp.SCPls(), throw=False, max_steps=300)
    # One step size cannot serve both variables. The norms are met once the steep one is right.
    assert np.isclose(1e8 * solution.x[1], 2) and solution.objective > 1
    assert solution.status in (scp.Status.STALLED, scp.Status.MAX_STEPS)


@pytest.mark.parametrize(
    "limit",
    [{"domain": scp.Box(0, 1e10)}, {"constraints": scp.Inequality(lambda x, _: x - 1e10)}],
    ids=["domain", "constraint"],
)
def test_a_distant_bound_is_still_a_bound(limit):
    solution = scp.solve(scp.Problem(lambda x, _: -x.sum(), **limit), np.ones(2, F32))
    assert_close(solution.x, [1e10, 1e10], 1e-4)


def test_a_distant_minimum_is_not_unbounded():
    assert_close(scp.solve(scp.Problem(lambda x, _: (x - 1e10) ** 2), F32(0)).x, 1e10, 1e-4)


def test_a_trial_of_minus_infinity_is_rejected():
    problem = scp.Problem(lambda x, _: jnp.log(jnp.exp(-x).sum()) + 0.004 * x @ x)
    assert_close(scp.solve(problem, np.array([0, 1], F32)).x, [62.5, 62.5], 1e-3)


def test_a_far_point_that_takes_two_rows_to_reach():
    rows = scp.Inequality(lambda x, _: jnp.array([1e9 - x[0], x[0] - x[1]]))
    assert_close(scp.solve(scp.Problem(lambda x, _: x @ x, constraints=rows), np.zeros(2)).x, [1e9, 1e9])


def test_no_point_is_near_enough_to_a_pole():
    problem = scp.Problem(lambda x, _: jnp.log(x).sum(), domain=scp.Box(0, 1))
    solution = scp.solve(problem, np.full(2, 0.5), throw=False, max_steps=200)
    assert solution.status in (scp.Status.STALLED, scp.Status.MAX_STEPS)
    assert solution.objective < -10


def test_a_falling_ray_does_not_hide_a_conflict_between_rows():
    """The cost falls along x₀, and the rows ask for x₁ = 1 and x₁ = `level`."""
    rows = scp.Equality(lambda x, level: jnp.stack([x[1] + x[2] - 1, x[1] + x[2] - level]))
    problem = scp.Problem(lambda x, _: 3 - x[0] - x[1], constraints=[rows])
    consistent, conflicting = (scp.solve(problem, np.zeros(3), level, throw=False) for level in (1.0, 1.01))
    assert (consistent.status, conflicting.status) == (scp.Status.UNBOUNDED, scp.Status.INFEASIBLE)
    assert consistent.certificate.ray[:2].sum() > 0.1
    assert_close(conflicting.certificate.multipliers[0], [1, -1])
    assert_close(conflicting.objective, problem.smooth(conflicting.x, None))

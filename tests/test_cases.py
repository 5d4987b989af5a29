"""Inputs that break other solvers, with default settings."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxscp as scp

from .helpers import assert_close, compilations, distance, least_squares, regression

METHODS = [None, scp.SCPls()]


@pytest.mark.parametrize("method", [None, scp.SCP()])
def test_dc_objective_as_written(method):
    problem = scp.Problem(lambda x, _: x**4 - 3 * x**2 - x, domain=scp.Box(0, 2))
    solution = scp.solve(problem, 1, method=method)
    assert_close([solution.x, solution.objective], [1.30084, -3.51391], 1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_trial_outside_a_functions_domain(method):
    problem = scp.Problem(lambda x, _: jnp.log(x), constraints=[scp.Inequality(lambda x, _: 5 - x**2)])
    for start in (3.0, 100.0, 0.5):
        assert_close(scp.solve(problem, start, method=method).x, 5**0.5)


@pytest.mark.parametrize("method", METHODS)
def test_nonsmooth_nonconvex_constraint(method):
    shell = [scp.Inequality(lambda x, _: 1, -scp.LInf()), scp.Inequality(lambda x, _: -2, scp.LInf())]
    problem = scp.Problem(lambda x, _: x.sum(), constraints=shell)
    assert_close(scp.solve(problem, [-1, 0], method=method).x, [-2, -2])


@pytest.mark.parametrize("size", [3, 60])
def test_start_on_a_kink_leaves_it_only_when_it_should(size):
    target = np.zeros(size)
    target[:3] = 0.1, -0.6, 0.3

    def minimiser(mu):
        return scp.solve(scp.Problem(distance, scp.L1() - scp.L2(mu)), np.zeros(size), target).x

    assert_close(minimiser(1.0), -0.6 * np.eye(size)[1])
    assert_close(minimiser(0.5), -0.1 * np.eye(size)[1])
    assert_close(minimiser(0.3), 0)


def test_group_norms_from_zero():
    target = np.array([[0.3, 0.4], [-0.54, 0.72], [0.0, 0.0]])
    for term, factors in [(scp.GroupL2(0.6), [0, 1 / 3, 0]), (scp.GroupL2() - scp.L2(0.5), [0, 4 / 9, 0])]:
        solution = scp.solve(scp.Problem(distance, term), np.zeros((3, 2)), target)
        assert_close(solution.x, target * np.array(factors)[:, None])


@pytest.mark.parametrize("method", METHODS)
def test_contradiction_is_infeasible(method):
    both = [scp.Inequality(lambda x, _: 1 - x[0]), scp.Inequality(lambda x, _: x[0])]
    solution = scp.solve(scp.Problem(distance, constraints=both), np.ones(2), 0.0, method=method, throw=False)
    assert solution.status == scp.Status.INFEASIBLE
    assert not solution.success
    assert_close(solution.x[0], 0.5, 1e-3)


def test_start_on_the_boundary():
    assert_close(scp.solve(scp.Problem(distance, domain=scp.Box(0, 1)), [0, 0.5], 0.0).x, [0, 0])


def test_infinite_bounds_and_empty_constraints():
    problem = scp.Problem(
        lambda x, _: 4 * x[0] ** 2 + 2 * x[0] * x[1] + 5 * x[1] ** 2 + 1.5 * x[0] - 2 * x[1],
        constraints=[
            scp.Inequality(lambda x, _: 2 - 2 * x[0] - x[1]),
            scp.Inequality(lambda x, _: jnp.zeros(0)),
            scp.Inequality(lambda x, _: jnp.array([-x[0] + 2 * x[1] - 6, x[1] - jnp.inf])),
        ],
        domain=scp.Box([0, 0], [20, np.inf]),
    )
    solution = scp.solve(problem, [0, 0])
    assert_close(solution.x, [0.7625, 0.475])
    assert [m.shape for m in solution.multipliers] == [(), (0,), (2,)]
    assert_close(solution.multipliers[0], 4.275)


def test_new_numbers_compile_nothing():
    counts = []

    def objective(x, args):
        return distance(x, args["target"]) * args["scale"]

    for weight, tol, upper in [(1, 1e-6, 5), (0.25, 1e-9, np.float64(7)), (jnp.asarray(0.5), 1e-7, 6.0)]:
        problem = scp.Problem(objective, scp.L1(weight), domain=scp.Box(-1, upper))
        args = {"target": np.full(3, 2.0 + weight), "scale": 1.0 + 0 * tol}
        with compilations() as compiled:
            x = scp.solve(problem, np.zeros(3), args, tol=tol, max_steps=int(1e3 * upper)).x
        counts.append(len(compiled))
        assert_close(x, 2, 1e-5)
    assert counts[1:] == [0, 0]


def test_float32_data_with_x64_on():
    within = scp.Inequality(lambda x, _: jnp.array([x.sum() - 1, -1 - x.sum()]))
    problem = scp.Problem(lambda x, _: x @ x / 2 + x.sum(), constraints=[within])
    solution = scp.solve(problem, np.zeros(30, np.float32))
    assert solution.x.dtype == solution.objective.dtype == np.float32
    assert_close(solution.x, -1 / 30, 1e-5)


def test_everyday_starts_and_data():
    A, b = regression(6, 3)
    expected = np.linalg.lstsq(A, b)[0]
    for start in ([0, 0, 0], np.arange(3), jnp.arange(3), [0.5, 1, 2]):
        assert_close(scp.solve(scp.Problem(least_squares), start, (np.asfortranarray(A), b)).x, expected)


def test_module_as_the_variable():
    model = eqx.nn.Sequential(
        [
            eqx.nn.Linear(3, 1, key=jax.random.key(0)),
            eqx.nn.Lambda(jnp.squeeze),
            eqx.nn.Dropout(0.1, inference=True),
        ]
    )
    A, b = regression(12, 3)
    problem = scp.Problem(lambda m, _: distance(jax.vmap(m)(A), b), scp.L1(100.0).on(lambda m: m[0].weight))
    fitted = scp.solve(problem, model).x
    assert_close(fitted[0].weight, 0)
    assert_close(fitted[0].bias, b.mean())
    assert fitted[2].p == 0.1


def test_complex_variables():
    target = np.array([3 + 4j, 0.3j])
    problem = scp.Problem(lambda z, t: jnp.sum(jnp.abs(z - t) ** 2) / 2, scp.L1())
    assert_close(scp.solve(problem, np.zeros(2, complex), target).x, [2.4 + 3.2j, 0])


def test_infinite_budget():
    problem = scp.Problem(distance, constraints=[scp.Inequality(lambda x, _: -jnp.inf, scp.L1())])
    assert_close(scp.solve(problem, np.zeros(2), 30.0).x, 30)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_maximum_entropy_near_the_edge_of_a_simplex(dtype):
    faces = np.arange(1, 7, dtype=dtype)
    mean = scp.Equality(lambda p, m: faces @ p - m)
    problem = scp.Problem(lambda p, _: jnp.sum(p * jnp.log(p)), constraints=[mean], domain=scp.Simplex())

    @jax.jit
    def solved(m):
        return jax.jvp(
            lambda m: scp.solve(problem, jnp.full(6, 1 / 6, dtype), m).x, (m,), (jnp.ones_like(m),)
        )

    for tilt in (0.4, 1.0, 2.4, 3.0)[: 4 if dtype == np.float64 else 2]:
        expected = jax.nn.softmax(tilt * np.arange(1.0, 7))
        offsets = faces - faces @ expected
        p, slope = solved(jnp.asarray(faces @ expected, dtype))
        assert_close(p, expected, 1e-6 if dtype == np.float64 else 1e-3)
        assert_close(
            slope, expected * offsets / (expected @ offsets**2), 1e-4 if dtype == np.float64 else 1e-2
        )


def test_bounds_for_some_keys():
    problem = scp.Problem(
        lambda x, _: distance(x["u"], 3) + distance(x["v"], -3), domain=scp.Box({"v": 0}, {"u": 1})
    )
    assert_close(list(scp.solve(problem, {"u": 0, "v": 1}).x.values()), [1, 0])

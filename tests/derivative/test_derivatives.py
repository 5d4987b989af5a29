"""Derivatives against central differences and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxscp as scp
from benchmarks.instances import recovery_instance

from ..helpers import assert_close, central_difference, distance, least_squares, regression

A, b = regression(20, 12, seed=3)
ROWS = np.random.default_rng(0).standard_normal((5, 12))
RAMP = np.linspace(0.5, 1.5, 12)

# Each is a function of two parameters near one; a third scales the data. Each has its own twelve variables,
# under its name, so that one compiled problem can hold several.
TERMS = {
    "l1": lambda p: scp.L1(0.3 * p[0] * RAMP ** p[1]),
    "l2": lambda p: p[1] * scp.L2(p[0]),
    "linf": lambda p: scp.LInf(2 * p[0]),
    "groups": lambda p: scp.GroupL2(1.3 * p[0], 3) + scp.L1(0.1 * p[1]),
    "nuclear": lambda p: scp.Nuclear(p[0]),
    "topk": lambda p: scp.TopK(0.5 * p[0], 3),
    "scad, mcp": lambda p: scp.SCAD(0.2 * p[0], 9 * p[1]) + scp.MCP(0.1 * p[1], 20 * p[0]),
    "capped": lambda p: scp.CappedL1(0.3 * p[0], p[1]),
    "log, lq": lambda p: scp.LogPenalty(0.3 * p[0], 2 * p[1]) + scp.Lq(0.3, 0.5 * p[0], p[1]),
    "subtracted": lambda p: scp.L1(0.5 * p[0]) - scp.L2(0.3 * p[1]) - scp.TopK(0.1 * p[0], 2),
    "box": lambda p: scp.L2(0.3),
    "simplex": lambda p: scp.L1(0.1 * p[1] * RAMP),
}
DOMAINS = {
    "box": lambda p: scp.Box(-0.5 * p[0], p[1] * RAMP),
    "ball": lambda p: scp.Ball(p[0], 0.1 * p[1] * RAMP),
    "simplex": lambda p: scp.Simplex(3 * p[0]),
    "polyhedron": lambda p: scp.Polyhedron(ROWS * RAMP ** p[0], -p[1], A_eq=RAMP, b_eq=p[0]),
}
CONSTRAINTS = {
    "rows": lambda p: [
        scp.Inequality(lambda x, _: ROWS @ x["rows"] + x["rows"] @ x["rows"] - p[0]),
        scp.Equality(lambda x, _: jnp.sin(x["rows"]).sum() - p[1]),
    ],
    "dc": lambda p: [scp.Inequality(lambda x, _: -2 * p[0], (scp.L1(p[1]) - scp.L2(0.5)).on("dc"))],
}


def problem_of(names, p):
    terms = [TERMS[name](p).on(name) for name in names if name in TERMS]
    if "composite" in names:
        terms.append(scp.L1(0.2 * p[0]).of(lambda x, _: jnp.diff(x["composite"]) - 0.1 * p[1]))
    return scp.Problem(
        lambda x, data: sum(least_squares(part.ravel(), data) for part in x.values()),
        sum(terms) if terms else None,
        [each for name in names if name in CONSTRAINTS for each in CONSTRAINTS[name](p)],
        next((DOMAINS[name](p).on(name) for name in names if name in DOMAINS), None),
    )


def outputs(names, dtype=float):
    def function(p):
        start = {name: jnp.zeros((3, 4) if name == "nuclear" else 12, dtype) for name in names}
        data, tol = (A.astype(dtype), b.astype(dtype) * p[2]), 1e-11 if dtype is float else None
        solution = scp.solve(problem_of(names, p), start, data, tol=tol, throw=False)
        values = [*solution.x.values(), solution.objective, *solution.multipliers]
        return jnp.where(solution.success, jnp.concatenate([jnp.ravel(v) for v in values]), jnp.nan)

    return function


@pytest.mark.parametrize(
    "names",
    [
        ("l1", "l2", "linf", "box"),
        ("groups", "nuclear", "topk", "ball"),
        ("scad, mcp", "capped", "log, lq", "simplex"),
        ("subtracted", "composite", "polyhedron"),
        ("rows", "dc"),
    ],
    ids=" + ".join,
)
def test_both_modes_against_differences(names):
    function = outputs(names)

    @jax.jit
    def both(p):
        value, linear = jax.linearize(function, p)
        (backward,) = jax.vmap(jax.linear_transpose(linear, p))(jnp.eye(value.size))
        return value, jax.vmap(linear)(jnp.eye(3)).T, backward

    _, forward, backward = both(np.ones(3))
    expected = np.array([central_difference(lambda p: both(p)[0], np.ones(3), e, 1e-4) for e in np.eye(3)]).T
    assert np.abs(expected[: 12 * len(names), 0]).reshape(-1, 12).max(axis=1).min() > 1e-2
    assert_close(forward, expected, 1e-5)
    assert_close(backward, expected, 1e-5)


def test_float32():
    single = jax.jacrev(outputs(("subtracted",), np.float32))(np.ones(3, np.float32))
    assert single.dtype == np.float32
    double = outputs(("subtracted",))
    assert_close(single, np.array([central_difference(double, np.ones(3), e) for e in np.eye(3)]).T, 1e-2)


def test_second_derivatives():
    function = outputs(("nuclear", "dc"))

    @jax.jit
    def slope_and_curvature(p):
        return jax.jvp(jax.grad(lambda p: jnp.sum(function(p) ** 2)), (p,), (jnp.array([1.0, -0.5, 0.7]),))

    expected = central_difference(
        lambda p: slope_and_curvature(p)[0], np.ones(3), np.array([1, -0.5, 0.7]), 1e-4
    )
    # A failed solve has a derivative of zero, which its differences would confirm.
    assert np.abs(expected).max() > 1e-2
    assert_close(slope_and_curvature(np.ones(3))[1], expected, 1e-5)


@pytest.mark.parametrize(("loss", "mu"), [("squares", 0.0), ("lorentzian", 0.7)])
def test_sparse_recovery_in_all_its_data(loss, mu):
    A, b, delta, _ = recovery_instance(36, 128, loss)
    rng = np.random.default_rng(0)
    dA, db, weights = rng.standard_normal(A.shape), rng.standard_normal(b.shape), rng.standard_normal(128)

    def score(p):
        data = A + 0.01 * p[0] * dA, b + 0.01 * p[1] * db, delta * (1 + p[2])
        solution = scp.models.sparse_recovery(
            *data, loss=loss, mu=mu and mu + p[3], gamma=0.02 * (1 + p[4]), tol=1e-11
        )
        return weights @ solution.x + solution.objective + 0.01 * solution.multipliers[0]

    expected = [central_difference(score, jnp.zeros(5), e) for e in np.eye(5)]
    assert_close(jax.grad(score)(jnp.zeros(5)), expected, 1e-5)


def test_ridge_by_forward_mode_and_hessian():
    problem = scp.Problem(lambda x, w: least_squares(x, (A, b)) + w * x @ x / 2)

    def solved(weight):
        return scp.solve(problem, jnp.zeros(12), weight).x

    def closed_form(weight):
        return jnp.linalg.solve(A.T @ A + weight * jnp.eye(12), A.T @ b)

    for transform in (jax.jacfwd, jax.hessian, lambda f: jax.jacrev(jax.jacrev(f))):
        assert_close(transform(solved)(0.5), transform(closed_form)(0.5))


@pytest.mark.parametrize("method", [None, scp.SCPls()])
def test_active_and_repeated_constraints(method):
    problem = scp.Problem(distance, constraints=[scp.Inequality(lambda x, _: x @ x - 1)] * 2)
    p = np.array([3.0, 4.0])
    in_start, in_p = jax.jacrev(lambda x0, p: scp.solve(problem, x0, p, method=method).x, (0, 1))(
        np.zeros(2), p
    )
    assert_close(in_p, jax.jacobian(lambda p: p / jnp.linalg.norm(p))(p))
    assert not in_start.any()


def test_matrix_free_with_dependent_constraints():
    size = 2500
    rng = np.random.default_rng(0)
    normals, weights = rng.standard_normal((2, size)), rng.standard_normal(size)
    problem = scp.Problem(distance, constraints=[scp.Equality(lambda x, _: normals @ x)] * 2)
    gradient = jax.grad(lambda p: weights @ scp.solve(problem, jnp.zeros(size), p).x)(
        rng.standard_normal(size)
    )
    assert_close(gradient, weights - normals.T @ np.linalg.lstsq(normals.T, weights)[0])


def test_objective_derivative_has_no_linear_solve():
    problem = scp.Problem(distance, scp.L1())

    def program(read):
        return (
            jax.jit(jax.grad(lambda p: read(scp.solve(problem, jnp.zeros(3), p, throw=False))))
            .lower(np.ones(3))
            .as_text()
        )

    alone = jax.jit(lambda p: scp.solve(problem, jnp.zeros(3), p, throw=False).x).lower(np.ones(3)).as_text()
    texts = alone, program(lambda solution: solution.objective), program(lambda solution: solution.x.sum())
    solving, of_objective, of_x = (text.count("stablehlo.while") for text in texts)
    assert solving == of_objective < of_x


def test_failed_members_add_nothing_to_a_shared_gradient():
    def member(shared, target, radius):
        ball = scp.Inequality(lambda x, _: x @ x - radius)
        problem = scp.Problem(lambda x, _: distance(x, shared * target), scp.L1(0.1 * shared), [ball])
        solution = scp.solve(problem, jnp.zeros(3), throw=False)
        return solution.x.sum() + solution.objective, solution.status

    @jax.jit
    def gradient(targets, radii, weights):
        _, pullback, statuses = jax.vjp(
            lambda s: jax.vmap(member, (None, 0, 0))(s, targets, radii), 1.5, has_aux=True
        )
        return pullback(weights)[0], statuses

    targets, radii = np.random.default_rng(0).standard_normal((100, 3)), np.ones(100)
    targets[7], radii[3] = np.nan, -1
    total, statuses = gradient(targets, radii, np.ones(100))
    assert (statuses[3], statuses[7]) == (scp.Status.INFEASIBLE, scp.Status.NONFINITE)
    good = np.asarray(statuses == scp.Status.CONVERGED)
    assert good.sum() == 98
    # Sound members of no weight stand in for the failed ones.
    assert_close(total, gradient(np.nan_to_num(targets), np.abs(radii), 1.0 * good)[0], 1e-10)


def test_check_tells_when_a_derivative_is_unreliable():
    problem = scp.Problem(
        lambda x, d: jnp.sum(d[0] * (x - d[1]) ** 2), constraints=[scp.Inequality(lambda x, _: x[0] - 1)]
    )

    def check(weights, target):
        return scp.solve(
            problem, np.zeros(2), (np.array(weights), np.array(target)), check_derivative=True
        ).derivative_check

    assert check([1.0, 1.0], [2.0, 0.0]).reliable
    singular, weak = check([1.0, 0.0], [2.0, 0.0]), check([1.0, 1.0], [1.0, 0.0])
    assert not singular.reliable
    assert singular.residual > 0.1
    assert weak.weakly_active
    assert not weak.reliable


def test_infinite_curvature_at_a_held_entry():
    problem = scp.Problem(lambda x, p: distance(x, p) + jnp.sum(jnp.abs(x) ** 1.5), scp.L1())
    x, pullback = jax.vjp(lambda p: scp.solve(problem, jnp.zeros(2), p).x, np.array([3.0, 0.1]))
    assert_close(pullback(np.ones(2))[0], [1 / (1 + 0.75 / x[0] ** 0.5), 0])


def test_large_recovery_on_its_support_and_when_that_overflows():
    A, b, delta, _ = recovery_instance(256, 640)
    rng = np.random.default_rng(0)
    dA, db, weights = rng.standard_normal(A.shape), rng.standard_normal(b.shape), rng.standard_normal(640)

    @jax.jit
    @jax.value_and_grad
    def score(p, A):
        solution = scp.models.sparse_recovery(
            A + 0.01 * p[0] * dA, b + p[1] * db, delta, mu=0.5, tol=1e-11, throw=False
        )
        return weights @ solution.x + solution.objective

    for point in (np.zeros(2), np.array([0, 0.1])):
        expected = [central_difference(lambda p: score(p, A)[0], point, e, 1e-7) for e in np.eye(2)]
        assert np.abs(expected).min() > 1e-4
        assert_close(score(point, A)[1], expected, 1e-5)
    assert not score(np.zeros(2), A * np.nan)[1].any()

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxscp as scp

from ..helpers import assert_close, central_difference, cvxpy_minimum, distance


@pytest.mark.parametrize("p", [1, 1.2, 2, 3, 10, np.inf])
def test_norm_cone_projection_and_smoothing(p):
    cone, rng = scp.NormCone(p), np.random.default_rng(0)
    points = rng.standard_normal((300, 5)) * 10 ** rng.uniform(-2, 2, (300, 5)) * (rng.random((300, 5)) < 0.9)
    near = np.asarray(jax.jit(jax.vmap(cone.project))(points))
    away, sizes = near - points, np.linalg.norm(points, axis=1)
    q = np.inf if p == 1 else 1 / (1 - 1 / p)
    # Moreau: the projection is in the cone, the remainder in the dual cone, and they are orthogonal.
    assert (np.linalg.norm(near[:, :-1], p, axis=1) - near[:, -1] <= 1e-11 * sizes).all()
    assert (np.linalg.norm(away[:, :-1], q, axis=1) - away[:, -1] <= 1e-11 * sizes).all()
    assert (np.abs(np.sum(near * away, axis=1)) <= 1e-11 * sizes**2).all()
    for mu in (1.0, 1e-12):
        excess = jax.vmap(cone.smoothed, (0, None))(points, mu) - (
            np.linalg.norm(points[:, :-1], p, axis=1) - points[:, -1]
        )
        assert ((excess >= -1e-13 * sizes) & (excess <= 4 * mu + 1e-13 * sizes)).all()


def mixed_data(seed):
    rng = np.random.default_rng(seed)
    matrices = rng.standard_normal((8, 4, 4))
    return {
        "target": 2 * rng.standard_normal(8),
        "F": matrices + matrices.mT,
        "S": rng.standard_normal((3, 4, 8)),
        "N": rng.standard_normal((4, 8)),
    }


def lifted(z):
    return z.at[..., -1].add(1)


MIXED = scp.Problem(
    lambda x, d: distance(x, d["target"]),
    scp.L1(0.3),
    [
        scp.Conic(lambda x, d: jnp.eye(4) + jnp.tensordot(x, d["F"], 1), scp.PSDCone()),
        scp.Conic(lambda x, d: lifted(d["S"] @ x), scp.SecondOrderCone()),
        scp.Conic(lambda x, d: lifted(d["N"] @ x), scp.NormCone(3)),
        scp.Conic(lambda x, d: x + 0.3, scp.NonnegativeCone()),
        scp.Inequality(lambda x, d: x @ x - 0.5),
    ],
)


def least_slack(x, d):
    second, third = d["S"] @ x, d["N"] @ x
    return min(
        np.linalg.eigvalsh(np.eye(4) + np.tensordot(x, d["F"], 1))[0],
        np.min(second[:, -1] + 1 - np.linalg.norm(second[:, :-1], axis=1)),
        third[-1] + 1 - np.linalg.norm(third[:-1], 3),
        np.min(x + 0.3),
        0.5 - x @ x,
    )


def mixed_reference(d):
    x = cp.Variable(8)
    constraints = [
        np.eye(4) + sum(x[i] * d["F"][i] for i in range(8)) >> 0,
        x >= -0.3,
        cp.sum_squares(x) <= 0.5,
    ]
    constraints += [
        cp.norm(M[:-1] @ x, p) <= M[-1] @ x + 1 for M, p in [*((S, 2) for S in d["S"]), (d["N"], 3)]
    ]
    return cvxpy_minimum(cp.sum_squares(x - d["target"]) / 2 + 0.3 * cp.norm1(x), constraints), constraints[
        0
    ].dual_value


@pytest.mark.parametrize("method", [None, scp.SMBA()])
def test_a_mix_of_cones_equals_clarabel(method):
    for seed in range(8):
        d = mixed_data(seed)
        recording = {} if method is None else {"history": 400, "keep_iterates": True}
        solution = scp.solve(MIXED, np.full(8, seed % 2 * 3.0), d, method=method, **recording)
        value, dual = mixed_reference(d)
        assert_close(solution.objective, value, 1e-7)
        assert_close(solution.multipliers[0], dual, 1e-4)
        if method is not None:
            assert (
                min(
                    least_slack(np.asarray(x), d)
                    for x in solution.history.x[: solution.stats.accepted_steps + 1]
                )
                > 0
            )
            assert solution.stats.epsilon < 1e-6


def test_papers_schedule_improves_with_its_rate():
    rng = np.random.default_rng(0)
    centers, target = 0.2 * rng.standard_normal((20, 10)), 3 * rng.standard_normal(10)
    balls = scp.Inequality(lambda x, _: jnp.sum((x - centers) ** 2, axis=1) - 1)
    problem = scp.Problem(distance, scp.L1(), [balls])
    x = cp.Variable(10)
    best = cvxpy_minimum(cp.sum_squares(x - target) / 2 + cp.norm1(x), [cp.norm(x - c) <= 1 for c in centers])
    solutions = [
        scp.solve(problem, np.zeros(10), target, method=scp.SMBA(rate), max_steps=12_000, throw=False)
        for rate in (0.51, 0.75, 0.99)
    ]
    errors = [solution.objective - best for solution in solutions]
    assert errors[0] > errors[1] > errors[2] > 0
    assert errors[2] < 1e-4 * best
    x, v = (np.asarray(a) for a in (solutions[2].x, solutions[2].multipliers[0]))
    assert v.min() >= 0
    assert -v @ balls.function(x, None) < 1e-2


def test_derivative_at_repeated_eigenvalues():
    """The nearest semidefinite matrix, where both the kept and the removed eigenvalues are tied."""
    problem = scp.Problem(distance, constraints=[scp.Conic(lambda x, _: (x + x.T) / 2, scp.PSDCone())])
    target, change = np.diag([2.0, 2.0, -1.0, -1.0]), np.random.default_rng(0).standard_normal((4, 4))
    change += change.T

    def closed_form(matrix):
        values, vectors = np.linalg.eigh(matrix)
        return vectors * np.maximum(values, 0) @ vectors.T

    jacobian = jax.jacrev(lambda t: scp.solve(problem, jnp.zeros((4, 4)), t).x)(target)
    assert_close(jnp.tensordot(jacobian, change), central_difference(closed_form, target, change))


def test_derivative_through_a_mix_of_cones():
    d = mixed_data(1)

    def score(p):
        data = d | {"F": p[0] * d["F"], "S": p[1] * d["S"], "N": p[2] * d["N"]}
        solution = scp.solve(MIXED, jnp.zeros(8), data, tol=1e-11)
        return jnp.arange(8.0) @ solution.x + solution.objective

    point = np.array([1.0, 2.0, 4.0])
    expected = [central_difference(score, point, e) for e in np.eye(3)]
    assert np.abs(expected).min() > 1e-3
    assert_close(jax.grad(score)(point), expected, 1e-5)


def test_static_output_feedback():
    """A bilinear matrix inequality: a gain K and a Lyapunov matrix P that prove A + BKC stable."""
    rng = np.random.default_rng(0)
    B, C, skew = rng.standard_normal((5, 2)), rng.standard_normal((2, 5)), rng.standard_normal((5, 5))
    A = skew - skew.T - np.eye(5) + 2 * B @ C
    assert np.linalg.eigvals(A).real.max() > 0

    def lyapunov(v):
        return (v["P"] + v["P"].T) / 2

    def decay(v, _):
        product = lyapunov(v) @ (A + B @ v["K"] @ C + 0.1 * jnp.eye(5))
        return -(product + product.T)

    constraints = [
        scp.Conic(decay, scp.PSDCone()),
        scp.Conic(lambda v, _: lyapunov(v) - jnp.eye(5), scp.PSDCone()),
    ]
    problem = scp.Problem(
        lambda v, _: distance(v["K"], 0) + 0.01 * distance(v["P"], 0), constraints=constraints
    )
    gain = scp.solve(problem, {"K": np.zeros((2, 2)), "P": np.eye(5)}).x["K"]
    assert np.linalg.eigvals(A + B @ gain @ C).real.max() <= -0.1 + 1e-6


def test_bad_matrices_and_infeasibility():
    def solve(function, shape, **keywords):
        problem = scp.Problem(distance, constraints=[scp.Conic(function, scp.PSDCone())])
        return scp.solve(problem, np.zeros(shape), 1.0, **keywords)

    with pytest.raises(ValueError, match=r"square.*\(2, 3\)"):
        solve(lambda x, _: x, (2, 3))
    with pytest.raises(ValueError, match="SMBA"):
        solve(lambda x, _: x, (2, 2), method=scp.SCPls())
    with pytest.raises(scp.SolveError, match="not symmetric"):
        solve(lambda x, _: x, (2, 2))
    solution = solve(lambda x, _: jnp.array([[x[0], 1 + x[1] ** 2], [1 + x[1] ** 2, -x[0]]]), 2, throw=False)
    assert solution.status == scp.Status.INFEASIBLE


def test_a_hermitian_cone_gives_the_nuclear_norm_and_its_multiplier():
    M = np.array([[1 + 2j, 0.5], [-1j, 2 - 1j]])

    def block(v, M):
        X, Y = ((a + a.conj().T) / 2 for a in v)
        return jnp.block([[X, M], [M.conj().T, Y]])

    problem = scp.Problem(
        lambda v, M: jnp.trace(block(v, M)).real / 2, constraints=scp.Conic(block, scp.PSDCone())
    )
    solution = scp.solve(problem, np.zeros((2, 2, 2), complex), M)
    assert_close(solution.objective, 4.6776218)
    u, _, vh = np.linalg.svd(M)
    assert_close(
        solution.multipliers[0], np.block([[np.eye(2), -u @ vh], [-(u @ vh).conj().T, np.eye(2)]]) / 2, 1e-5
    )
    lopsided = scp.Problem(constraints=scp.Conic(lambda X, _: X + X.T, scp.PSDCone()))
    assert scp.solve(lopsided, M, throw=False).status == scp.Status.INVALID_INPUT

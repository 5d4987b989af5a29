"""Conic problems by the interior method, against Clarabel, closed forms and finite differences."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxscp as scp

from ..helpers import assert_close, central_difference, cvxpy_minimum, distance

RNG = np.random.default_rng(0)
# Each key of the variable has its own cones, so that one program tests them all.
SHAPES = {"exp": (12, 3), "power": (12, 3), "psd": (8, 6), "p": (3, 4), "one": (2, 4), "max": (2, 4)}
PLACES = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])
CONES = {
    "exp": scp.ExponentialCone(),
    "power": scp.PowerCone(0.3),
    "p": scp.NormCone(1.5),
    "one": scp.NormCone(1),
    "max": scp.NormCone(np.inf),
}


def test_nearest_points_in_many_small_cones_and_their_derivative(capsys):
    """The projections, which have their own tests, are the closed form."""
    target, move = ({key: RNG.standard_normal(shape) for key, shape in SHAPES.items()} for _ in range(2))
    weights = np.where(np.eye(3)[np.triu_indices(3)], 1, 2**0.5)
    constraints = [scp.Conic(lambda x, _, key=key: x[key], cone) for key, cone in CONES.items()]
    constraints.append(scp.Conic(lambda x, _: (x["psd"] / weights)[:, PLACES], scp.PSDCone()))
    problem = scp.Problem(lambda x, y: sum(distance(x[key], y[key]) for key in x), constraints=constraints)

    @jax.jit
    def projected(y):
        matrices = jax.vmap(scp.PSDCone().project)((y["psd"] / weights)[:, PLACES])
        others = {key: jax.vmap(cone.project)(y[key]) for key, cone in CONES.items()}
        return others | {"psd": matrices[:, *np.triu_indices(3)] * weights}

    start = jax.tree.map(np.zeros_like, target)
    found = jax.jvp(lambda y: scp.solve(problem, start, y, verbose=True).x, (target,), (move,))
    jax.tree.map(assert_close, found, jax.jvp(projected, (target,), (move,)))
    assert "Algebra: sparse" in capsys.readouterr().out


def test_spectral_functions_as_they_are_written():
    F, b = RNG.standard_normal((5, 4, 3)), RNG.standard_normal(4)
    H = F[:, :3] + 1j * RNG.standard_normal((5, 3, 3))
    H = H + H.conj().mT

    def at(matrices, x):
        return matrices[0] + sum(x[i] * matrices[i + 1] for i in range(4))

    def cost(x, b):
        M = at(F, x)
        spectral = jnp.linalg.norm(M, 2) + 0.3 * jnp.linalg.norm(M - 1, "nuc")
        return distance(x, b) + spectral + jnp.linalg.eigvalsh(at(H, x))[-1]

    floor = scp.Inequality(
        lambda x, _: 2.9 - jnp.linalg.eigvalsh(3 * np.eye(3) + at(H.real, x) - H[0].real).min()
    )
    problem = scp.Problem(cost, scp.TopK(0.2, 2), [floor])
    x = cp.Variable(4)
    peer = cp.sigma_max(at(F, x)) + 0.3 * cp.normNuc(at(F, x) - 1) + cp.lambda_max(at(H, x))
    peer += cp.sum_squares(x - b) / 2 + 0.2 * cp.sum_largest(cp.abs(x), 2)
    best = cvxpy_minimum(peer, [cp.lambda_min(at(H.real, x) - H[0].real) >= -0.1])
    solution = scp.solve(problem, np.zeros(4), b)
    assert solution.stats.method == "interior"
    assert_close(solution.objective, best, 1e-7)
    assert solution.multipliers[0] > 0.01
    assert scp.solve(problem, solution, 1.001 * b).stats.steps <= 4


def test_a_degenerate_programme_its_certificates_and_a_batch():
    """The Lovász number of a five-cycle is √5. One edge is stated twice, so the minimiser is not unique."""
    edges = np.array([[0, 1, 2, 3, 4, 4], [1, 2, 3, 4, 0, 0]])

    def matrix(x, data):
        weights = jnp.zeros((5, 5)).at[*edges].add(x[1:])
        return data["slope"] * x[0] * jnp.eye(5) + weights + weights.T - 1

    problem = scp.Problem(lambda x, data: data["cost"] * x[0], constraints=[scp.Conic(matrix, scp.PSDCone())])
    # Solvable, unbounded, infeasible, and infeasible with a cost that falls along a ray.
    data = {"cost": np.array([1.0, -1, 0, 1]), "slope": np.array([1.0, 1, 0, 0])}
    batch = scp.solve_batch(problem, np.zeros(7), data, in_axes=(None, 0))
    S = scp.Status
    assert batch.status.tolist() == [S.CONVERGED, S.UNBOUNDED, S.INFEASIBLE, S.INFEASIBLE]
    assert_close(batch.objective[0], 5**0.5, 1e-8)

    (multipliers,), rays = batch.certificate
    assert not multipliers[:2].any() and not rays[np.array([0, 2, 3])].any()
    assert rays[1, 0] > 0.1
    assert np.linalg.eigvalsh(matrix(rays[1], {"slope": 1}) + 1)[0] > -1e-8
    for Z in multipliers[2:]:
        # ⟨Z, matrix(x)⟩ is the same negative number at every x, which no semidefinite matrix allows.
        assert np.linalg.eigvalsh(Z)[0] > -1e-8
        assert_close(Z[*edges], 0, 1e-6)
        assert Z.sum() > 0.5


@pytest.mark.parametrize("dtype, tolerance", [(np.float64, 1e-6), (np.float32, 2e-3)])
def test_cones_of_curved_functions_from_an_infeasible_start(dtype, tolerance, monkeypatch):
    """With ‖x‖ ≤ r as a matrix inequality, exp(x₀²) ≤ 2 and a geometric mean, each on its own variables."""
    # On a CPU so small a problem would be left to Newton's models.
    monkeypatch.setattr("jaxscp.plan.is_accelerator", lambda: True)

    def disc(v, r):
        return (r**2 - v["disc"] @ v["disc"]) * jnp.eye(2) + jnp.array([[1.0, 1], [1, 1]])

    constraints = [
        scp.Conic(disc, scp.PSDCone()),
        scp.Conic(lambda v, r: jnp.stack([v["bell"] ** 2, 1, 2 * r]), scp.ExponentialCone()),
        scp.Conic(lambda v, r: jnp.stack([jnp.log1p(r), 4 * r, jnp.sinh(v["mean"])]), scp.PowerCone(0.5)),
    ]
    problem = scp.Problem(lambda v, _: -v["disc"].sum() - v["bell"] - v["mean"], constraints=constraints)
    start = jax.tree.map(
        lambda a: np.asarray(a, dtype), {"disc": np.array([3.0, -2]), "bell": 3.0, "mean": -4.0}
    )

    def solved(r):
        solution = scp.solve(problem, start, r)
        assert solution.stats.method == "interior"
        x = solution.x
        return jnp.r_[x["disc"], x["bell"], x["mean"]]

    def exact(r):
        return np.r_[r / 2**0.5, r / 2**0.5, np.log(2 * r) ** 0.5, np.arcsinh((4 * r * np.log1p(r)) ** 0.5)]

    x, slope = jax.jvp(solved, (dtype(1.5),), (dtype(1),))
    assert_close(x, exact(1.5), tolerance)
    assert_close(slope, central_difference(exact, 1.5, 1.0), 10 * tolerance)


def test_gradient_steps_go_first_on_a_large_dense_programme():
    size = 1001
    factor, target = RNG.standard_normal((size, size)) / size**0.5, RNG.standard_normal(size)
    balance = scp.Equality(lambda x, _: jnp.stack([x.sum(), x[0] - 1]))
    problem = scp.Problem(
        lambda x, Q: x @ (Q @ x) / 2 - target @ x, constraints=[balance], domain=scp.Ball(1e9)
    )
    rows, steps = np.stack([np.ones(size), np.eye(size)[0]]), []
    for ridge in (1.0, 1e-6):
        Q = factor @ factor.T + ridge * np.eye(size)
        exact = np.linalg.solve(np.block([[Q, rows.T], [rows, np.zeros((2, 2))]]), np.r_[target, 0, 1])
        solution = scp.solve(problem, np.zeros(size), Q)
        assert solution.stats.method == "augmented+interior"
        assert_close(solution.x, exact[:size], 1e-5)
        steps.append(solution.stats.steps)
    assert max(steps) < 600

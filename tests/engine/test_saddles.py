"""A solve ends at a minimum, and a point without a derivative does not end it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxscp as scp

from ..helpers import assert_close, distance


def _concave(x, _):
    return -(x @ x)


TRIANGLES = {
    "a constraint": scp.Problem(_concave, None, scp.Inequality(lambda x, _: x.sum() - 10), scp.Box(0, 100)),
    "a polyhedron": scp.Problem(
        _concave, domain=scp.Polyhedron(A=np.r_[np.ones((1, 2)), -np.eye(2)], b=[10, 0, 0])
    ),
}


@pytest.mark.parametrize("stated_as", TRIANGLES)
def test_a_concave_cost_ends_at_a_vertex(stated_as):
    for start in (2.0, 0.0, 5.0, 1e-40):
        assert_close(scp.solve(TRIANGLES[stated_as], np.full(2, start)).objective, -100)


def test_the_interior_method_leaves_a_maximum_on_a_sphere():
    problem = scp.Problem(lambda x, w: w @ x**2, constraints=scp.Equality(lambda x, _: x @ x - 1))
    for start in ([0, 0, 1], [0, 2, 0], [0, 1, 1]):
        solution = scp.solve(problem, np.array(start, float), np.array([1.0, 2, 3]))
        assert solution.stats.method == "interior"
        assert_close(solution.objective, 1)


@pytest.mark.parametrize("side", [4, 30])
def test_a_factorisation_from_zeros_is_the_truncated_svd(side):
    matrix = np.random.default_rng(side).standard_normal((side, side))
    problem = scp.Problem(lambda v, M: jnp.sum((jnp.outer(*v) - M) ** 2))
    solution = scp.solve(problem, (np.zeros(side), np.zeros(side)), matrix)
    assert_close(solution.objective, np.sum(np.linalg.svd(matrix)[1][1:] ** 2))


def test_members_leave_their_own_saddles_and_minima_stay():
    problem = scp.Problem(lambda x, bend: x[0] ** 2 + bend * x[1] ** 2 + jnp.cos(x[1]) + x[1] ** 4)
    starts, bends = np.array([[1.0, 0], [0, 0], [0, 0]]), np.array([-1.0, -1, 2])
    solutions = scp.solve_batch(problem, starts, bends)
    assert solutions.success.all() and (solutions.objective[:2] < 0.5).all()
    assert solutions.stats.steps[2] == 0 and not solutions.x[2].any()


def test_a_push_that_gains_nothing_is_taken_back():
    # The Hessian curves down only along (1, −1), which leaves the box.
    problem = scp.Problem(lambda x, _: x @ x + 4 * x[0] * x[1], domain=scp.Box(0, 1))
    solution = scp.solve(problem, np.zeros(2))
    assert solution.stats.steps > 0 and not solution.x.any()


def test_the_root_of_a_constant_zero():
    def time(points, _):
        x, y = jnp.c_[np.zeros(2), points, np.array([5, 1])]
        return jnp.sum(jnp.sqrt(jnp.diff(x) ** 2 + jnp.diff(y) ** 2) / (jnp.sqrt(y[:-1]) + jnp.sqrt(y[1:])))

    assert_close(
        scp.solve(scp.Problem(time), np.outer([5, 1], [0.25, 0.5, 0.75])).objective, 3.11706184, 1e-8
    )


def test_a_norm_at_a_zero_start():
    on_axes = scp.Equality(lambda x, _: jnp.sqrt(x @ x) - x.sum())
    solution = scp.solve(scp.Problem(distance, constraints=on_axes), np.zeros(2), np.array([1.0, 2]))
    assert np.allclose(solution.x, [0, 2], atol=1e-6) or np.allclose(solution.x, [1, 0], atol=1e-6)


def test_a_slope_that_is_never_finite_is_reported_at_the_start():
    broken = jax.custom_jvp(lambda x: x @ x)
    broken.defjvp(lambda x, t: (broken(*x), jnp.nan * t[0].sum()))
    solution = scp.solve(scp.Problem(lambda x, _: broken(x)), np.ones(2), throw=False)
    assert solution.status == scp.Status.NONFINITE and (solution.x == 1).all()


def test_weights_on_a_simplex_beside_huge_variances():
    def cost(v, _):
        return distance(v["weights"], jnp.array([0.9, 0.3, -0.5])) + distance(
            jnp.log(v["variances"] / 5e8), 0
        )

    start = {"weights": np.full(3, 1 / 3), "variances": np.array([1e8, 3e9])}
    solution = scp.solve(scp.Problem(cost, domain=scp.Simplex().on("weights")), start)
    assert_close(np.r_[solution.x["weights"], solution.x["variances"] / 5e8], [0.8, 0.2, 0, 1, 1])

"""Methods whose convex models are factored by their pattern, against CVXPY and closed forms."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxscp as scp
from benchmarks.problems import everyday, unlifted

from ..helpers import assert_close, cvxpy_minimum, distance


@pytest.fixture
def printed(capsys):
    def read():
        jax.effects_barrier()
        return capsys.readouterr().out

    return read


@pytest.mark.parametrize("name, size", [("calibration", 1200), ("covariances", 20)])
def test_answers_equal_clarabels(name, size):
    problem, x0, args, peer = getattr(unlifted, name)(size)
    solution = scp.solve(problem, x0, args)
    assert_close(solution.objective, cvxpy_minimum(peer.objective.expr, peer.constraints), 1e-7)
    assert solution.stats.steps < 30


def test_a_stiff_term_with_a_dense_row_and_its_gradient():
    """At this size and conditioning neither MINRES nor a dense matrix can give the derivative."""
    problem, x0, target, peer = unlifted.own_term(2000)
    weights, size = np.random.default_rng(0).standard_normal(x0.size), x0.size
    value, gradient = jax.value_and_grad(lambda y: weights @ scp.solve(problem, x0, y).x)(target)

    cvxpy_minimum(peer.objective.expr, peer.constraints)
    x = peer.variables()[0].value
    bends = 1e4 * np.diff(np.eye(size), 2, axis=0)
    quadratic = bends[np.abs(bends @ x) < 1]
    free, tied = np.linalg.solve(
        np.eye(size) + 2e-2 * quadratic.T @ quadratic, np.c_[weights, np.ones(size)]
    ).T
    assert_close(value, weights @ x, 1e-5)
    assert_close(gradient, free - tied * free.sum() / tied.sum(), 1e-6)


def test_each_member_of_a_batch_has_its_own_status_and_indices_in_args_their_own_program():
    def solved(matrix, targets):
        term = unlifted.Huber().of(lambda x, args: args[0] @ x)
        problem = scp.Problem(lambda x, args: distance(x, args[1]), term)
        return scp.solve_batch(problem, np.zeros(150), (matrix, targets), (None, (None, 0)))

    rng, x = np.random.default_rng(5), cp.Variable(150)
    targets = rng.standard_normal((3, 150)) * np.array([[1], [np.nan], [3]])
    steps = scipy.sparse.diags_array([5.0, -5.0], offsets=[0, 1], shape=(149, 150)).tocsr()
    for matrix in (steps, steps[:, rng.permutation(150)]):
        batch = solved(matrix, targets)
        assert batch.status.tolist() == [scp.Status.CONVERGED, scp.Status.NONFINITE, scp.Status.CONVERGED]
        assert batch.stats.steps.max() < 30
        peer = cp.sum_squares(x - targets[2]) / 2 + cp.sum(cp.huber(matrix @ x))
        assert_close(batch.objective[2], cvxpy_minimum(peer), 1e-7)


def test_ilpa_factors_its_dual(printed):
    problem, x0, target, peer = everyday.trend_filter(1500)
    solution = scp.solve(problem, x0, target, method=scp.ILPA(), tol=1e-10, max_steps=100, verbose=True)
    assert "The duals are sparse" in printed()
    assert_close(solution.objective, cvxpy_minimum(peer.objective.expr), 1e-7)


def test_moving_balls_stay_feasible_on_sparse_rows(printed):
    target, x = np.random.default_rng(1).standard_normal(150), cp.Variable(150)
    problem = scp.Problem(distance, constraints=[scp.Inequality(lambda x, _: jnp.diff(x) - 0.1)])
    solution = scp.solve(problem, np.zeros(150), target, method=scp.SCPls(), history=200, verbose=True)
    assert "The models are sparse" in printed()
    assert np.nanmax(solution.history.violation) == 0
    assert_close(solution.objective, cvxpy_minimum(cp.sum_squares(x - target) / 2, [cp.diff(x) <= 0.1]))


@pytest.mark.parametrize("method", [None, scp.SSQP("exact")])
def test_hinges_of_differences_find_the_jumps(method):
    steps = np.repeat([0.0, 2.0, -1.0], 400)
    target = steps + 0.05 * np.random.default_rng(2).standard_normal(steps.size)
    problem = scp.Problem(distance, scp.LqHinge(two_sided=True).of(lambda x, _: jnp.diff(x)))
    x = scp.solve(problem, target, target, method=method).x
    np.testing.assert_array_equal(np.flatnonzero(np.abs(np.diff(x)) > 1e-3), [399, 799])
    assert_close(x, steps, 1e-2)


def test_ssqp_reads_the_pattern_of_a_matrix_in_args():
    """Its dense matrix would be refused."""
    steps = scipy.sparse.diags_array([1.0, -1.0], offsets=[0, 1], shape=(19_999, 20_000)).tocsr()
    problem = scp.Problem(lambda x, _: distance(x, 1.0), scp.LqHinge().of(lambda x, A: A @ x))
    solution = scp.solve(problem, np.zeros(20_000), steps, method=scp.SSQP(), max_steps=100, throw=False)
    assert solution.status == scp.Status.MAX_STEPS
    assert solution.objective < 0.8 * distance(np.zeros(20_000), 1.0)


def test_a_start_that_is_not_a_number_is_not_blamed_on_the_polyhedron():
    problem = scp.Problem(distance, domain=scp.Polyhedron(np.ones(2), 1.0))
    assert scp.solve(problem, np.array([np.nan, 0]), 1.0, throw=False).status == scp.Status.NONFINITE


def test_the_interior_method_takes_over_where_models_cannot_keep_to_a_polyhedron():
    """In float32 their multipliers settle too slowly along a long chain of active rows."""
    problem, x0, labels, peer = unlifted.calibration(1500)
    solution = scp.solve(problem, x0.astype(np.float32), labels.astype(np.float32))
    assert solution.stats.method == "interior"
    assert_close(solution.objective, cvxpy_minimum(peer.objective.expr, peer.constraints), 1e-4)


def test_a_polyhedron_is_called_empty_only_if_it_is():
    """The projection may not reach the rows of a long convex curve to rounding."""
    size = 1200
    bends = scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(size - 2, size)).tocsr()
    start = np.random.default_rng(3).standard_normal(size)

    def status(lowest_ends):
        lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
        lower[[5, 7]], upper[6] = lowest_ends, 0.0
        domain = scp.Polyhedron(bends, 0.0, lower=lower, upper=upper)
        problem = scp.Problem(distance, domain=domain)
        return scp.solve(problem, start, start, method=scp.SCPls(), max_steps=0, throw=False).status

    assert status(-1.0) in (scp.Status.STALLED, scp.Status.MAX_STEPS)
    assert status(1.0) == scp.Status.INFEASIBLE

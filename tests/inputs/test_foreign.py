"""Data from pandas, SciPy and Equinox, and JAX's strict modes."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import jaxscp as scp
from benchmarks.instances import recovery_instance
from jaxscp.inputs.foreign import as_args

from ..helpers import assert_close, compilations, distance, least_squares, regression


def test_tables_as_start_data_and_parameters():
    problem = scp.Problem(lambda w, cov: w @ cov @ w, domain=scp.Simplex())
    solution = scp.solve(problem, pd.Series([1 / 3] * 3), pd.DataFrame(np.diag([1, 2, 4])))
    assert_close(solution.x, np.array([4, 2, 1]) / 7)
    bounded = scp.Problem(
        distance, scp.L1(pd.Series([1, 0], dtype="Int64")), domain=scp.Box(0, pd.Series([9, 1]))
    )
    targets = pd.DataFrame([[3, 2], [pd.NA, 0]], dtype="Float64")
    batch = scp.solve_batch(bounded, np.zeros(2), targets, (None, 0))
    assert_close(batch.x[0], [2, 1])
    assert batch.status[1] == scp.Status.NONFINITE
    with pytest.raises(TypeError, match="numeric columns"):
        scp.solve(problem, np.ones(3), pd.DataFrame({"name": ["a"], "size": [1]}))


def test_missing_values_mean_what_nan_does():
    rng = np.random.default_rng(0)
    matrix = np.where(rng.random((20, 15)) < 0.7, np.outer(rng.random(20) + 1, rng.random(15) + 1), np.nan)
    expected = scp.models.complete_matrix(matrix).U
    for table in (pd.DataFrame(matrix, dtype="Float64"), np.where(np.isnan(matrix), None, matrix)):
        assert_close(scp.models.complete_matrix(table).U, expected)


def test_a_scipy_operator_in_a_recovery():
    A, b, delta, _ = recovery_instance(36, 128)
    assert_close(
        scp.models.sparse_recovery(aslinearoperator(A), b, delta).x, scp.models.sparse_recovery(A, b, delta).x
    )


@pytest.mark.parametrize("wrap", [aslinearoperator, scipy.sparse.csr_array])
def test_scipy_matrices_in_args_with_a_gradient(wrap):
    A, b = regression(6, 3)
    slopes = jax.jacrev(lambda b: scp.solve(scp.Problem(least_squares), np.zeros(3), (wrap(A), b)).x)(b)
    assert_close(slopes, np.linalg.pinv(A))


@pytest.mark.parametrize("unit", [1, 1 + 2j])
def test_an_operator_multiplies_as_its_matrix_does(unit):
    A, b = regression(4, 3)
    A, block = A + unit * A[::-1], jnp.arange(6.0).reshape(3, 2)
    operator, y = as_args(aslinearoperator(A)), jnp.asarray(b + unit)
    assert_close(operator @ block, A @ block)
    assert_close(operator.rmatvec(y), A.conj().T @ y)
    assert_close(y @ operator, y @ A)
    if np.iscomplexobj(A):
        with pytest.raises(TypeError, match="Use `.H`"):
            operator.T @ y
    else:
        assert_close(operator.T @ y, A.T @ y)


def test_a_complex_operator():
    fft = LinearOperator((4, 4), np.fft.fft, lambda y: 4 * np.fft.ifft(y), dtype=complex)
    b = np.array([1, 2j, 3, -1 + 1j])
    problem = scp.Problem(lambda z, A: jnp.sum(abs(A @ z - b) ** 2))
    assert_close(scp.solve(problem, np.zeros(4, complex), fft).x, np.fft.ifft(b))


def test_a_module_that_branches_on_a_float():
    attention = eqx.nn.MultiheadAttention(1, 2, key=jax.random.key(0))

    def objective(x, module):
        return distance(x, 1.0) + jnp.sum(module(x, x, x) ** 2)

    passed = scp.solve(scp.Problem(objective), np.zeros((2, 2)), attention)
    assert_close(passed.x, scp.solve(scp.Problem(lambda x, _: objective(x, attention)), np.zeros((2, 2))).x)


def test_the_floats_of_other_modules_stay_data():
    class Target(eqx.Module):
        value: float

    problem = scp.Problem(lambda x, target: distance(x, target.value))
    first = scp.solve(problem, 0.0, Target(1.0))
    with compilations() as compiled:
        second = scp.solve(problem, 0.0, Target(2.0))
    assert_close([first.x, second.x], [1, 2])
    assert compiled == []


def test_strict_modes_change_no_answer():
    problem = scp.Problem(distance, scp.L1(0.5), domain=scp.Box(0, np.inf))
    target, (A, b, delta, _) = np.array([3.5, 4.5, 0.2]), recovery_instance(18, 64)
    matrix = np.outer(np.linspace(1, 2, 14), np.linspace(-1, 3, 12))

    def answers():
        solution = scp.solve(problem, np.zeros(3), target)
        slopes = jax.grad(lambda t: scp.solve(problem, np.zeros(3), t).x[0])(target)
        best = scp.multistart(problem, np.eye(3), target)
        fit = scp.models.complete_matrix(matrix, max_rank=2).predict(np.arange(3), 1)
        return np.concatenate([solution.x, slopes, best.x, scp.models.sparse_recovery(A, b, delta).x, fit])

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"), jax.debug_nans(True):
        strict = answers()
    assert_close(strict, answers(), 1e-12)


def test_no_tracer_outlives_its_trace():
    def doubled(x, target):
        twice = jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, 2 * c[1]), (0, x - target))[1]
        return distance(twice, 0.0)

    def total(target):
        return scp.solve(scp.Problem(doubled, scp.L1()), np.zeros(3), target, throw=False).x.sum()

    with jax.checking_leaks():
        assert_close(jax.value_and_grad(total)(np.ones(3))[1], np.ones(3))

import cvxpy as cp
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse
from sklearn.datasets import load_breast_cancer

import jaxscp as scp
from benchmarks import spgl1_peer
from benchmarks.instances import loss_value, recovery_instance

from ..helpers import assert_close, cvxpy_minimum

recover = scp.models.sparse_recovery
SMALL = recovery_instance(36, 128)


def reference(A, b, delta):
    x = cp.Variable(A.shape[1], complex=np.iscomplexobj(b))
    return cvxpy_minimum(cp.norm1(x), [cp.norm(A @ x - b) <= (2 * delta) ** 0.5 if delta else A @ x == b])


def assert_kkt(A, b, delta, solution, loss="squares", mu=0.0):
    x, multiplier = np.asarray(solution.x), float(solution.multipliers[0])
    residual = A @ x - b
    slope = residual if loss == "squares" else 2 * residual / (0.02**2 + np.abs(residual) ** 2)
    gradient = multiplier * A.conj().T @ slope - mu * x / np.linalg.norm(x)
    assert abs(loss_value(loss, residual) / delta - 1) <= 1e-7
    assert np.abs(gradient).max() <= 1 + 1e-7
    assert_close(gradient[x != 0], -np.sign(x[x != 0]), 1e-7)


@pytest.mark.parametrize("mu", [0.0, 1.0])
@pytest.mark.parametrize("loss", ["squares", "lorentzian"])
def test_kkt_conditions_in_numpy(loss, mu):
    for seed in range(8):
        A, b, delta, _ = recovery_instance(36, 128, loss, seed)
        assert_kkt(A, b, delta, recover(A, b, delta, loss=loss, mu=mu), loss, mu)


@pytest.mark.parametrize("offset", [0, 2, 7])
def test_working_set_on_a_matrix_read_in_place(offset):
    A, b, delta, _ = recovery_instance(288, 1024)
    buffer = np.empty(A.size + 16)
    start = -buffer.ctypes.data % 64 // 8 + offset
    placed = buffer[start : start + A.size].reshape(A.shape)
    # The first and last columns, which the in-place layout treats apart, are made to matter.
    placed[:], b = A, b + A[:, [0, 1, 6, -1]].sum(axis=1)
    solution = recover(placed, b, delta)
    assert_kkt(A, b, delta, solution)
    assert_close(solution.objective, np.abs(spgl1_peer.solve(A, b, delta, 1e-8)[0]).sum())


AWKWARD = {
    "signs": np.sign,
    "correlated": lambda A: np.cumsum(A, axis=1),
    "repeated": lambda A: np.tile(A[:, :64], 2),
    "unevenly scaled": lambda A: A * np.geomspace(1e-2, 1e2, 128),
}


@pytest.mark.parametrize("kind", AWKWARD)
def test_active_set_needs_no_gradient_steps(kind):
    for seed in range(6):
        A, *_, signal = recovery_instance(36, 128, seed=seed)
        A = AWKWARD[kind](A)
        b = A @ np.sign(signal) + 0.01 * np.random.default_rng(seed).standard_normal(36)
        assert_kkt(A, b, 2e-3, recover(A, b, 2e-3, max_steps=150))


def test_active_set_keeps_to_max_steps():
    solution = recover(*SMALL[:3], max_steps=3, throw=False)
    assert (solution.status, solution.stats.steps) == (scp.Status.MAX_STEPS, 3)


def test_basis_pursuit_on_noisy_data():
    for seed in range(4):
        A, b, *_ = recovery_instance(36, 128, seed=seed)
        solution = recover(A, b, 0)
        assert_close(A @ solution.x, b, 1e-8)
        assert_close(solution.objective, reference(A, b, 0), 1e-7)


def test_working_set_with_complex_data():
    A, _, delta, signal = recovery_instance(288, 1024)
    rng = np.random.default_rng(0)
    A = A * np.exp(2j * np.pi * rng.random(A.shape))
    b = A @ (signal * (1 + 2j)) + 0.01 * rng.standard_normal(288)
    assert_kkt(A, b, delta, recover(A, b, delta, max_steps=150))


def test_solution_too_dense_for_the_working_set():
    A, *_ = recovery_instance(288, 1024)
    b = np.random.default_rng(0).standard_normal(288)
    assert_kkt(A, b, 5.0, recover(A, b, 5.0))


@pytest.mark.parametrize(
    "convert",
    [
        scipy.sparse.csr_array,
        sparse.BCOO.fromdense,
        sparse.BCSR.fromdense,
        lambda A: lx.MatrixLinearOperator(jnp.asarray(A)),
        lambda A: lambda x: A @ x,
    ],
)
def test_kinds_of_operator(convert):
    A, b, delta, _ = SMALL
    assert_kkt(A, b, delta, recover(convert(A), b[:, None], delta, x_shape=128))


@pytest.mark.parametrize("loss", ["squares", "lorentzian"])
def test_complex_data(loss):
    A, _, _, signal = SMALL
    rng = np.random.default_rng(0)
    A = A * np.exp(2j * np.pi * rng.random(A.shape))
    noise = 0.01 * (rng.standard_normal(36) + 1j * rng.standard_normal(36))
    b, delta = A @ (signal * (1 + 2j)) + noise, 1.2 * loss_value(loss, noise)
    assert_kkt(A, b, delta, recover(A, b, delta, loss=loss), loss)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_scaled_data(dtype):
    A, b, delta, _ = SMALL
    expected = reference(A, b, delta)
    for of_A, of_b in [
        (1, 1),
        (1, 1e6),
        (1, 1e-6),
        (1e6, 1),
        (1e-6, 1),
        (1e6, 1e6),
        (1e-6, 1e-6),
        (1e-6, 1e6),
    ]:
        solution = recover((of_A * A).astype(dtype), (of_b * b).astype(dtype), delta * of_b**2)
        assert solution.x.dtype == dtype
        assert_close(solution.objective * of_A / of_b, expected, 1e-7 if dtype == np.float64 else 1e-4)


def test_every_delta_from_one_compiled_program():
    A, b, _, signal = SMALL
    run = jax.jit(lambda b, delta: recover(A, b, delta, throw=False))
    for delta in (0.0, 1e-14, 1e-9, 1e-5, 0.3):
        solution = run(b, delta)
        assert solution.success
        assert_close(solution.objective, reference(A, b, delta), 1e-7)
        assert np.linalg.norm(A @ solution.x - b) <= (2 * delta) ** 0.5 + 2e-8
    assert_close(run(A @ signal, 0.0).x, signal, 1e-7)
    assert run(b, 100.0).success
    assert not run(b, 100.0).x.any()
    assert run(0 * b, 0.0).success
    assert run(b, -1.0).status == scp.Status.INVALID_INPUT
    assert run(b * np.nan, 0.1).status == scp.Status.NONFINITE


def test_tall_rank_deficient_with_zero_columns():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((100, 12)) @ rng.standard_normal((12, 60))
    A[:, 3] = 0
    b = A[:, :3].sum(axis=1) + 0.1 * rng.standard_normal(100)
    least = loss_value("squares", A @ np.linalg.lstsq(A, b)[0] - b)
    assert_close(recover(A, b, 1.2 * least).objective, reference(A, b, 1.2 * least))
    for delta in (0.5 * least, 0.0):
        solution = recover(A, b, delta, throw=False)
        assert solution.status == scp.Status.INFEASIBLE
        assert_close(loss_value("squares", A @ solution.x - b), least, 1e-4)


@pytest.mark.parametrize("standardise", [True, False])
def test_logistic_on_breast_cancer(standardise):
    A, labels = load_breast_cancer(return_X_y=True)
    A = (A - A.mean(axis=0)) / A.std(axis=0) if standardise else A
    x = cp.Variable(30)
    expected = cvxpy_minimum(cp.norm1(x), [cp.sum(cp.logistic(cp.multiply(1 - 2 * labels, A @ x))) <= 60])
    for b in (labels.astype(np.uint8), 2 * labels - 1):
        assert_close(recover(A, b, 60, loss="logistic").objective, expected)


def test_poisson():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((80, 100)) / 2
    rates = 1.5 * A[:, :4].sum(axis=1)
    b = rng.poisson(np.exp(rates))
    delta, x = np.sum(np.exp(rates) - b * rates), cp.Variable(100)
    assert delta < 0
    expected = cvxpy_minimum(cp.norm1(x), [cp.sum(cp.exp(A @ x)) - b @ A @ x <= delta])
    assert_close(recover(A, b, delta, loss="poisson").objective, expected)


def test_batch_axes_broadcast():
    instances = [recovery_instance(36, 128, seed=seed) for seed in range(3)]
    A, b = np.stack([each.A for each in instances]), np.stack([each.b for each in instances])
    deltas = np.array([[0.01], [0.1]])
    solution = recover(A, b, deltas)
    assert solution.x.shape == (2, 3, 128)
    for i, j in np.ndindex(2, 3):
        assert_kkt(A[j], b[j], deltas[i, 0], jax.tree.map(lambda a, i=i, j=j: a[i, j], solution))
    assert not recover(A, b, deltas, x0=solution).stats.steps.any()


def test_path_over_delta():
    A, b, *_ = SMALL
    deltas = np.geomspace(0.3, 0.003, 5)
    path = scp.models.recovery_path(A, b, deltas)
    assert_close(path.objective, [reference(A, b, delta) for delta in deltas])
    assert path.stats.steps.sum() < sum(recover(A, b, delta).stats.steps for delta in deltas)

import jax
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse

import jaxscp as scp
from benchmarks.completion import instance, relative_error
from jaxscp.models.completion.samples import Samples

from ..helpers import assert_close

SCIPY_FORMATS, OLDER_JAX_FORMATS = ("coo", "csc", "dia", "dok", "lil"), (sparse.COO, sparse.CSR, sparse.CSC)
complete = scp.models.complete_matrix
(ROWS, COLS, VALUES, SHAPE), TRUTH = instance(120, 3, 0.7, "normal")


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_recovers_rank_and_entries_at_any_scale(scale):
    fit = complete(ROWS, COLS, scale * VALUES, SHAPE)
    assert fit.rank == fit.U.shape[1] == 3
    assert relative_error((fit.U / scale, fit.V), TRUTH) < 1e-3
    assert_close(fit.predict(np.arange(3)[:, None], [5, 7]) / scale, TRUTH[0][:3] @ TRUTH[1][[5, 7]].T, 1e-2)


def test_other_forms_of_input():
    dense = np.full(SHAPE, np.nan)
    dense[ROWS, COLS] = VALUES
    for matrix in (dense, scipy.sparse.csr_array((VALUES, (ROWS, COLS)), SHAPE)):
        fit = complete(matrix)
        assert relative_error((fit.U, fit.V), TRUTH) < 1e-3


def test_repeats_and_empty_rows():
    again = np.r_[: ROWS.size, : ROWS.size : 10]
    fit = complete(ROWS[again], COLS[again], VALUES[again], (125, 123))
    assert relative_error((fit.U[:120], fit.V[:120]), TRUTH) < 1e-3
    assert (fit.empty_rows.tolist(), fit.empty_cols.tolist()) == ([120, 121, 122, 123, 124], [120, 121, 122])
    whole = TRUTH[0] @ TRUTH[1].T
    expected = whole[:, 0].mean(), whole[0].mean(), whole.mean()
    assert_close(fit.predict([124, 0, 124], [0, 122, 122]), expected, 1e-3)


def rank_two(noise=0.0):
    rng = np.random.default_rng(0)
    matrix = rng.standard_normal((60, 2)) @ rng.standard_normal((2, 40))
    rows, cols = np.nonzero(rng.random(matrix.shape) < 0.6)
    return matrix, rows, cols, matrix[rows, cols] + noise * rng.standard_normal(rows.size)


def test_indices_that_start_high_under_jit():
    matrix, rows, cols, values = rank_two()
    fit = jax.jit(lambda rows, cols: complete(rows, cols, values, (161, 241)))(rows + 101, cols + 201)
    assert fit.rank == 2
    assert np.linalg.norm(fit.U[101:] @ fit.V[201:].T - matrix) < 1e-3 * np.linalg.norm(matrix)
    np.testing.assert_array_equal(fit.empty_rows, np.arange(101))
    np.testing.assert_array_equal(fit.empty_cols, np.arange(201))


@pytest.mark.parametrize("rounded", [False, True])
def test_any_numbering_gives_the_same_fit(rounded):
    _, rows, cols, values = rank_two(0.3)
    values, rng = np.round(values) if rounded else values, np.random.default_rng(1)
    new_rows, new_cols, order = (
        rng.permutation(500)[:60],
        rng.permutation(70)[:40],
        rng.permutation(rows.size),
    )
    plain = complete(rows, cols, values, (60, 40))
    other = complete(new_rows[rows][order], new_cols[cols][order], values[order], (500, 70))
    assert_close(other.U[new_rows] @ other.V[new_cols].T, plain.U @ plain.V.T, 1e-12)
    assert not plain.empty_rows.size


FORMATS = {
    **{name: lambda M, name=name: scipy.sparse.csr_array(M).asformat(name) for name in SCIPY_FORMATS},
    "bsr": lambda M: scipy.sparse.bsr_matrix(M, blocksize=(2, 2)),
    "coo in halves": lambda M: scipy.sparse.coo_array(
        (np.tile(M[M != 0] / 2, 2), np.tile(np.nonzero(M), 2)), M.shape
    ),
    "BCOO": lambda M: sparse.BCOO.fromdense(M, nse=M.size),
    "BCOO by rows": lambda M: sparse.BCOO.fromdense(M, n_batch=1),
    "BCOO with dense rows": lambda M: sparse.BCOO.fromdense(M, n_dense=1),
    "BCSR": lambda M: sparse.BCSR.fromdense(M, nse=M.size),
    **{kind.__name__: lambda M, kind=kind: kind.fromdense(M, nse=M.size) for kind in OLDER_JAX_FORMATS},
}


@pytest.mark.parametrize("name", FORMATS)
def test_padding_is_no_observation(name):
    matrix, rows, cols, values = rank_two()
    kept = rows + cols > 0
    rows, cols, values, seen = rows[kept], cols[kept], values[kept], np.zeros_like(matrix)
    seen[rows, cols] = values
    fit, expected = complete(FORMATS[name](seen)), complete(rows, cols, values, matrix.shape)
    assert_close(fit.U @ fit.V.T, expected.U @ expected.V.T, 1e-12)


@pytest.mark.parametrize("convert", [scipy.sparse.csc_array, sparse.BCOO.from_scipy_sparse])
def test_a_stored_zero_is_an_observation(convert):
    fit = complete(
        convert(scipy.sparse.coo_array(([1.0, 0, 2], ([0, 1, 3], [0, 0, 1])), (4, 2))), throw=False
    )
    assert fit.empty_rows.tolist() == [2]


def test_penalty_chosen_on_held_out_entries():
    fit = complete(ROWS, COLS, VALUES, SHAPE, penalty=[20.0, 0.06, 5.0])
    assert (fit.penalty, fit.rank) == (0.06, 3)


def test_under_jit_and_by_ilpa():
    (rows, cols, values, shape), truth = instance(40, 1, 2.5, "laplace")

    @jax.jit
    def run(rows, values):
        fit = complete(rows, cols, values, shape, max_rank=3, method=scp.ILPA(), tol=1e-6, throw=False)
        return fit.status, fit.rank, fit.U, fit.V

    status, rank, *factors = run(rows, values)
    assert (status, rank) == (scp.Status.CONVERGED, 1)
    assert relative_error(factors, truth) < 1e-6
    assert run(rows + 1, values)[0] == scp.Status.INVALID_INPUT


def test_sampled_products_equal_dense_ones():
    rng = np.random.default_rng(0)
    rows, cols, values = rng.integers(0, 200, 300), rng.integers(0, 150, 300), rng.standard_normal(300)
    left, right, samples = (
        rng.standard_normal((11, 200)),
        rng.standard_normal((11, 150)),
        Samples(rows, cols, (200, 150)),
    )
    assert_close(samples.entries(left, right), (left.T @ right)[rows, cols], 1e-12)
    assert_close(
        samples.against(values, right),
        right @ scipy.sparse.coo_array((values, (rows, cols)), (200, 150)).T,
        1e-12,
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 2], [0, 1], [1.0, 2.0], (2, 2)), "rows must be in the range 0 to 1"),
        (([0, 1], [-1, 1], [1.0, 2.0], (2, 2)), "cols must be in the range"),
        (([0, 1], [0, 1], [1.0, np.nan], (2, 2)), "finite"),
        (([0, 1], [0], [1.0, 2.0], (2, 2)), r"\(2,\), \(1,\)"),
        (([0.5, 1], [0, 1], [1.0, 2.0], (2, 2)), "integers"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        complete(*arguments)

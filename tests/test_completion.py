import jax
import numpy as np
import pytest
import scipy.sparse

import jaxscp as scp
from benchmarks.completion import instance, relative_error
from jaxscp.models.samples import Samples

from .helpers import assert_close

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
    assert_close(fit.predict([124, 0], [0, 122]), 0)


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

"""Completion of noisy values, and by IDs."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest

import jaxscp as scp
from benchmarks.completion import instance, relative_error

from ..helpers import assert_close

complete = scp.models.complete_matrix
SHAPE, COUNT = (150, 200), 7000


def ratings(seed=0):
    """Offsets, two factors and noise of 0.8. Popular columns have hundreds of entries, and many have one."""
    rng = np.random.default_rng(seed)
    left, right = (0.7 * rng.standard_normal((size, 3)) for size in SHAPE)
    matrix = 3 + left[:, :1] + right[:, 0] + left[:, 1:] @ right[:, 1:].T
    odds = np.arange(5, SHAPE[1] + 5) ** -1.5 * (np.arange(SHAPE[1]) < 160)
    rows = np.arange(COUNT) % SHAPE[0]
    cols = np.r_[: SHAPE[1], rng.choice(SHAPE[1], COUNT - SHAPE[1], p=odds / odds.sum())]
    return matrix, rows, cols, matrix[rows, cols] + 0.8 * rng.standard_normal(COUNT)


MATRIX, ROWS, COLS, VALUES = ratings()


def error(fit, matrix=MATRIX):
    return np.mean(((fit.U @ fit.V.T)[:, :30] - matrix[:, :30]) ** 2) ** 0.5


@pytest.fixture(scope="module")
def fit():
    return complete(ROWS, COLS, VALUES, SHAPE)


@pytest.mark.parametrize("seed", range(3))
def test_defaults_remove_half_of_the_noise_even_among_outliers(seed):
    matrix, rows, cols, values = ratings(seed)
    assert error(complete(rows, cols, values, SHAPE), matrix) < 0.4
    values[np.random.default_rng(seed).random(COUNT) < 0.05] = 1e3
    assert error(complete(rows, cols, values, SHAPE), matrix) < 0.6


def test_columns_of_one_entry_stay_near_the_offsets(fit):
    lonely = np.bincount(COLS) == 1
    assert lonely.sum() > 5
    # The rows' true means are about the best guess at a column of which so little is known.
    baseline = MATRIX.mean(axis=1, keepdims=True) - MATRIX[:, lonely]
    assert np.linalg.norm((fit.U @ fit.V.T - MATRIX)[:, lonely]) < 1.1 * np.linalg.norm(baseline)


def test_units_and_origin_do_not_matter(fit):
    other = complete(ROWS, COLS, 1e4 * VALUES - 5e5, SHAPE)
    assert_close((other.U @ other.V.T + 5e5) / 1e4, fit.U @ fit.V.T, 1e-6)


def test_a_table_of_ids(fit, capsys):
    table = pd.DataFrame(
        {"user": [f"user {row}" for row in ROWS], "film": 10**12 + 7 * COLS, "stars": VALUES}
    )
    named = pickle.loads(pickle.dumps(complete(table, progress=True)))
    assert "penalties" in capsys.readouterr().err
    assert_close(named.predict(table.user, table.film), fit.predict(ROWS, COLS), 1e-9)
    assert (named.row_ids[0], named.col_ids[0]) == ("user 0", 10**12)
    assert jax.tree.structure(pickle.loads(pickle.dumps(named))) == jax.tree.structure(named)
    whole = fit.U @ fit.V.T
    assert_close(
        named.predict(["nobody", "user 3", "nobody"], [10**12, 5, 5]),
        [whole[:, 0].mean(), whole[3].mean(), whole.mean()],
    )
    assert_close(jax.jit(lambda fit: fit.predict("user 3", 10**12))(named), whole[3, 0])
    with pytest.raises(TypeError, match="are strings"):
        named.predict(3, 5)
    with pytest.raises(ValueError, match="has 4 columns"):
        complete(table.assign(time=1))
    with pytest.raises(TypeError, match="none missing"):
        complete(["a", None], [1, 2], [1.0, 2.0])


def test_under_jit_with_a_derivative(fit):
    @jax.jit
    def predicted(values):
        return complete(
            ROWS, COLS, values, SHAPE, noisy=True, penalty=fit.penalty, max_rank=2, tol=1e-7
        ).predict(3, 0)

    entry = np.flatnonzero((ROWS == 3) & (COLS == 0) & (abs(VALUES - MATRIX[3, 0]) < 0.5))[0]
    step = 1e-3 * (np.arange(COUNT) == entry)
    value, slopes = jax.value_and_grad(predicted)(VALUES)
    assert abs(value - MATRIX[3, 0]) < 0.6
    assert_close(slopes[entry], (predicted(VALUES + step) - predicted(VALUES - step)) / 2e-3, 2e-3)


def test_little_noise_keeps_the_papers_model():
    (rows, cols, values, shape), truth = instance(120, 3, 0.7, "normal")
    found = complete(rows, cols, values + 0.05 * np.random.default_rng(0).standard_normal(values.size), shape)
    assert found.rank == 3
    assert relative_error((found.U, found.V), truth) < 0.03

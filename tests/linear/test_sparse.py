"""The sparse factorisation and the colouring, against dense NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

from jaxscp.linear.base import Entries, Symmetric
from jaxscp.linear.maps import LinearMap
from jaxscp.linear.sparse.algebra import Sparse
from jaxscp.linear.sparse.colouring import Colouring
from jaxscp.linear.sparse.dissection import dissected
from jaxscp.linear.sparse.multifrontal import factor, substitute
from jaxscp.linear.sparse.ordering import TooLarge
from jaxscp.linear.sparse.schedule import Schedule

from ..helpers import assert_close


def band(size, width):
    return sp.diags_array([np.ones(size - k) for k in range(1, width + 1)], offsets=range(1, width + 1))


def grid(side):
    return sp.kron(band(side, 1), sp.eye_array(side)) + sp.kron(sp.eye_array(side), band(side, 1))


def bordered(size):
    return sp.block_array([[band(size, 2), np.ones((size, 2))], [None, sp.csr_array((2, 2))]])


PATTERNS = {
    "one entry": sp.csr_array((1, 1)),
    "diagonal": sp.csr_array((50, 50)),
    "band": band(300, 3),
    "bordered": bordered(200),
    "grid": grid(30),
    "apart": sp.block_diag([band(20, 1), grid(5), band(3, 2)]),
    "random": sp.triu(sp.random_array((400, 400), density=0.02, rng=0), 1),
    "dense": sp.triu(np.ones((70, 70)), 1),
}


@pytest.mark.parametrize("name", PATTERNS)
def test_solves_and_inertia_equal_numpys(name):
    (rows, columns), size, rng = PATTERNS[name].nonzero(), PATTERNS[name].shape[0], np.random.default_rng(0)
    schedule, signs = Schedule(size, rows, columns, 10**8), rng.choice([-1, 1], size)
    entries, right_sides = rng.standard_normal((2, rows.size)), rng.standard_normal((2, size))
    diagonal = signs * (3 + 2 * np.sqrt(rows.size / size) + rng.random(size))

    def solved(entries, right_side):
        factors = factor(schedule, entries, diagonal, signs)
        return substitute(schedule, factors, right_side), factors.negatives

    results = jax.jit(jax.vmap(solved))(entries, right_sides)
    for own, right_side, x, negatives in zip(entries, right_sides, *results, strict=True):
        upper = sp.coo_array((own, (rows, columns)), (size, size)).toarray()
        matrix = upper + upper.T + np.diag(diagonal)
        assert_close(x, np.linalg.solve(matrix, right_side), 1e-9)
        assert negatives == np.sum(np.linalg.eigvalsh(matrix) < 0)


@pytest.mark.parametrize(("curvature", "is_sound"), [(1.0, True), (-1.0, False)])
def test_refinement_undoes_the_shift_and_a_wrong_inertia_is_told(curvature, is_sound):
    differences = sp.csr_array(band(60, 1) - sp.eye_array(60))[:-1].tocoo()
    algebra = Sparse(Schedule(119, differences.col, 60 + differences.row, 10**8))
    signs, diagonal = np.repeat([1, -1], [60, 59]), jnp.zeros(119).at[::7].set(curvature).at[60:].set(0)
    entries, right_side = jnp.asarray(differences.data), jnp.sin(jnp.arange(119.0))
    apply = algebra.product(entries, diagonal)
    system = Symmetric(apply, diagonal, False, entries=Entries(entries, diagonal, signs, 1e-7))
    solved = jax.jit(lambda: algebra.factor(system)(right_side, 0.0))()
    assert solved.finished == is_sound
    assert_close(apply(solved.x), right_side * is_sound, 1e-10)


def test_work_grows_linearly_and_depth_logarithmically_along_a_band():
    short, long = (Schedule(size, *band(size, 3).nonzero(), 10**8) for size in (2000, 20_000))
    assert long.entry_count < 13 * short.entry_count
    assert long.widest <= 30
    assert long.step_count < 100


def test_factors_that_would_not_fit_are_refused_with_their_size():
    with pytest.raises(TooLarge, match="GB"):
        Schedule(400, *PATTERNS["random"].nonzero(), 5000)


@pytest.mark.parametrize("is_symmetric", [False, True])
@pytest.mark.parametrize(("name", "products"), [("band", 7), ("bordered", 9), ("grid", 8), ("random", 60)])
def test_colouring_recovers_every_entry_from_few_products(name, products, is_symmetric):
    upper = PATTERNS[name].toarray() + np.eye(PATTERNS[name].shape[0])
    matrix = (upper + upper.T != 0) * np.random.default_rng(0).uniform(1, 2, upper.shape)
    matrix = matrix + matrix.T if is_symmetric else matrix[3:]
    colouring = Colouring(sp.csr_array(matrix != 0), is_symmetric)
    entries = colouring.entries(LinearMap.of_matrix(matrix), float, 1)
    assert colouring.count <= products
    assert colouring.rows.size == np.count_nonzero(np.triu(matrix) if is_symmetric else matrix)
    stored = matrix[colouring.rows, colouring.columns]
    assert_close(entries, np.r_[matrix[colouring.pairs], np.diag(matrix)] if is_symmetric else stored, 1e-14)


def test_a_graph_without_good_cuts_is_dissected_only_to_a_logarithmic_depth():
    edges = sp.random_array((600, 600), density=0.05, rng=0)
    assert dissected(sp.csr_array(edges + edges.T + sp.eye_array(600), dtype=bool))[1].max() <= 32


def test_a_star_of_many_points_is_scheduled():
    """Its parts are too many for their product with the size to fit in 32 bits."""
    schedule = Schedule(50_001, np.arange(50_000), np.full(50_000, 50_000), 10**8)
    assert schedule.entry_count < 30 * 50_000


@pytest.mark.parametrize("size", [48, 72, 100, 120])
def test_dense_rows_share_a_front(size):
    """A front for each would take a workspace that is cubic in the size."""
    pattern = np.triu(np.ones((2 * size, 2 * size)), 1)
    pattern[size:] = 0
    assert Schedule(2 * size, *np.nonzero(pattern), 2**30).entry_count <= 2 * (2 * size) ** 2


def test_a_patterns_entries_have_one_order_however_it_is_stored():
    stored = [sp.csr_array((np.ones(3), order, [0, 3]), (1, 3)) for order in ([0, 1, 2], [2, 0, 1])]
    assert [Colouring(each).columns.tolist() for each in stored] == [[0, 1, 2]] * 2

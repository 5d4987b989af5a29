"""The flat factorisation against a dense one, both one trip and one slab at a time."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp

from jaxscp.linear.sparse import flat
from jaxscp.linear.sparse.ordering import eliminate

from ..helpers import assert_close


@pytest.mark.parametrize("platform", ["cpu", "default"])
@pytest.mark.parametrize(("seed", "primal", "rows", "padding"), [(0, 1, 1, 0), (1, 12, 5, 0), (2, 60, 35, 7)])
def test_a_quasi_definite_system(seed, primal, rows, padding, platform, monkeypatch):
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda **branches: branches[platform]())
    rng, size = np.random.default_rng(seed), primal + rows
    upper = np.triu(rng.standard_normal((size, size)) * (rng.random((size, size)) < 4 / size), 1)
    upper[0, -1], upper[primal:] = 1, 0
    diagonal = np.where(np.arange(size) < primal, 1 + np.abs(upper + upper.T).sum(1), -0.1)
    matrix, pairs = upper + upper.T + np.diag(diagonal), np.nonzero(upper)
    fronts = eliminate(sp.csr_array(upper != 0), 10**6, np.zeros(size, bool), dissects=False)
    room = flat.Room(*(each + padding for each in (size, len(pairs[0]), *flat.work(fronts))))
    tables = flat.tables(fronts, *pairs, primal, room)
    entries, x = np.pad(upper[pairs], (0, padding)), np.pad(rng.standard_normal(size), (0, padding))

    @jax.jit
    def found(diagonal):
        factors, has_inertia = tables.factor(diagonal, entries)
        return tables.solve(factors, entries, x), has_inertia, sum(tables.products(entries, x, lambda a: a))

    padded = np.pad(diagonal, (0, padding), constant_values=-1)
    solution, has_inertia, product = found(padded)
    assert has_inertia and not found(-np.abs(padded) - 1e3)[1]
    assert_close(solution[:size], np.linalg.solve(matrix, x[:size]), 1e-10)
    assert_close(product[:size], (upper + upper.T) @ x[:size], 1e-12)


def test_pairs_keep_each_equality_behind_a_variable_and_save_work():
    """Two variables and two balances at each node of a mesh, as in a power grid."""
    line = sp.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(12, 12))
    block = sp.kron(np.ones((2, 2)), sp.kronsum(line, line))
    pattern, size = sp.csr_array(sp.block_array([[block, block], [block, None]]) != 0), block.shape[0]
    is_late = np.arange(2 * size) >= size
    alone, paired = (eliminate(pattern, 10**7, is_late, dissects=False, pairs=each) for each in (False, True))
    assert flat.work(paired)[1] < flat.work(alone)[1]
    rows, columns = pattern[size:].nonzero()
    assert set(rows[paired.owners[size + rows] == paired.owners[columns]]) == set(range(size))

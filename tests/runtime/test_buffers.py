"""Once a call returns, the caller may overwrite its arrays."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxscp as scp
from benchmarks.instances import recovery_instance

from ..helpers import assert_close, distance

SIZE = 4000
SHRINKAGE = scp.Problem(distance, scp.L1(0.5))


def aligned(values):
    """A copy that starts on a 64-byte boundary, where JAX reads it in place."""
    values = np.asarray(values, float)
    memory = np.empty(values.size + 8)
    array = memory[-memory.ctypes.data % 64 // 8 :][: values.size].reshape(values.shape)
    array[:] = values
    return array


def shrunk(y):
    return scp.solve(SHRINKAGE, np.zeros(SIZE), y, throw=False).x


CALLS = {
    "solve": shrunk,
    "batch": lambda y: scp.solve_batch(SHRINKAGE, np.zeros(SIZE), y[None], (None, 0)).x,
    "vmap": lambda y: jax.vmap(lambda x0: scp.solve(SHRINKAGE, x0, y, throw=False).x)(jnp.zeros((1, SIZE))),
    "layer": scp.Layer(SHRINKAGE, np.zeros(SIZE)),
}


@pytest.mark.parametrize("name", CALLS)
def test_one_buffer_filled_in_turn(name):
    buffer, results = aligned(np.zeros(SIZE)), []
    for value in range(1, 9):
        buffer[:] = value
        results.append(CALLS[name](buffer))
    buffer[:] = np.nan
    for value, result in enumerate(results, 1):
        assert_close(result, value - 0.5)


def test_a_reverse_pass_sees_the_old_data():
    buffer = aligned(np.full(SIZE, 2.0))
    problem = scp.Problem(lambda x, data: distance(x, data[0] * data[1]))
    _, pullback = jax.vjp(lambda p: scp.solve(problem, np.zeros(SIZE), (p, buffer)).x.mean(), 1.0)
    buffer[:] = np.nan
    assert_close(pullback(1.0)[0], 2)


def test_problems_and_layers_keep_their_own_parameters():
    weight, upper, params, start = buffers = [aligned(np.full(16, value)) for value in (0.5, 2, 1.5, 0)]
    problem = scp.Problem(lambda x, a: distance(x, a[0] * a[1]), scp.L1(weight), domain=scp.Box(None, upper))
    layer = scp.Layer(problem, start, params)
    for buffer in buffers:
        buffer[:] = np.nan
    assert_close(layer(np.arange(16.0)), np.clip(1.5 * np.arange(16) - 0.5, 0, 2))


@pytest.mark.parametrize("convert", [aligned, scipy.sparse.coo_array], ids=["in place", "sparse"])
def test_a_large_matrix(convert):
    A, b, delta, _ = recovery_instance(288, 1024)
    matrix, measured = convert(A), aligned(b)
    expected = scp.models.sparse_recovery(matrix, measured, delta).x
    found = scp.models.sparse_recovery(matrix, measured, delta, throw=False).x
    (matrix if convert is aligned else matrix.data)[:], measured[:] = np.nan, np.nan
    assert_close(found, expected, 1e-12)

"""`minimize` calls a function as SciPy would, unless a trace of it is plainly the same function."""

import functools
import time
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse

import jaxscp as scp
from jaxscp.scipy_style.purity import is_pure

from .helpers import assert_close


def guarded(x):
    try:
        return float(np.sum((x - 2) ** 2))
    except Exception:
        return 1e10


def shift(r):
    r -= 2


def in_place(x):
    r = x.copy()
    shift(r)
    return np.sum(r**2)


def aliased(x):
    r = x.copy()
    same = r
    same *= 3
    return np.sum((r - 2) ** 2)


FUNCTIONS = {
    "try": (guarded, ()),
    "in place": (in_place, ()),
    "in place, unseen at the start": (aliased, ()),
    "a test of the type": (lambda x: np.sum((x - (2 if isinstance(x, np.ndarray) else 5)) ** 2), ()),
    "pandas": (lambda x, s: np.sum((x - s.std()) ** 2), (pd.Series([1, 3]),)),
    "a dictionary": (
        lambda x, d: sum((a - b) ** 2 for a, b in zip(x, d.values(), strict=True)),
        ({"z": 1.0, "a": 4.0},),
    ),
    "large integers": (lambda x, t: np.sum((x[0] - t / 1e9) ** 2) + x[1] ** 2, (np.array([3, 5]) * 10**9,)),
    "a sparse matrix's product": (
        lambda x, A: np.sum((A * x - 1) ** 2),
        (scipy.sparse.csr_matrix([[1.0, 2], [0, 1]]),),
    ),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_result_is_scipys(name):
    function, args = FUNCTIONS[name]
    with jax.enable_x64(False):
        result = scp.minimize(function, [0, 0], args)
        assert not jax.enable_x64.value
    assert result.success and result.x.dtype == np.float64
    assert_close(result.x, scipy.optimize.minimize(function, [0, 0], args).x, 1e-4)


def test_an_index_out_of_range_raises():
    with pytest.raises(IndexError):
        scp.minimize(lambda x: x[0] ** 2 + x[2] ** 2, [1, 1])


@pytest.mark.parametrize(("library", "jac"), [(np, True), (jnp, None)])
def test_side_effects_see_numbers_once_a_point(library, jac):
    def fun(x):
        points.append(tuple(x))
        value = library.sum((x - 2) ** 4 + x**2)
        return (value, 4 * (x - 2) ** 3 + 2 * x) if jac else value

    points = []
    result = scp.minimize(fun, [0, 1], jac=jac, bounds=[(0, 1), (0, 5)])
    assert_close(result.x, [1, scipy.optimize.brentq(lambda x: 4 * (x - 2) ** 3 + 2 * x, 0, 2)])
    assert len(set(points)) == len(points) == result.nfev
    assert np.array(points).dtype == np.float64


def test_random_numbers_are_drawn_at_every_point():
    rng, twin = np.random.default_rng(0), np.random.default_rng(0)
    result = scp.minimize(lambda x: jnp.sum((x - 2) ** 2) + 1e-20 * rng.random(), [0, 0])
    assert_close(result.x, [2, 2])
    assert result.nfev > 2 and rng.random() == twin.random(result.nfev + 1)[-1]


def test_a_given_gradient_is_used():
    def fun(x):
        norm = jnp.linalg.norm(x)
        return norm**3 - 3 * x[0], 3 * norm * x - np.array([3, 0])

    assert_close(scp.minimize(fun, [0, 0], jac=True).x, [1, 0])
    hidden = scp.minimize(
        lambda x: jax.lax.stop_gradient(jnp.sum((x - 2) ** 2)), [0, 0], jac=lambda x: 2 * x - 4
    )
    assert_close(hidden.x, [2, 2])


def test_a_pure_function_is_compiled_in_float64_with_its_kinks():
    def fun(x):
        total = jnp.sum((x - np.array([3 + 1e-7, 0.2])) ** 2) / 2
        total += jnp.abs(x).at[1].get() + jnp.abs(x).sum()
        return total

    with jax.enable_x64(False):
        result = scp.minimize(fun, np.ones(2, np.float32))
    assert abs(result.x[0] - 2 - 1e-7) < 2e-8 and result.x[1] == 0


def test_a_function_that_needs_float32_keeps_it():
    with jax.enable_x64(False):
        kernel = jnp.array([1.0, 2.0])
        result = scp.minimize(lambda x: jnp.sum(jax.lax.sub(x, kernel) ** 2), [0, 0])
    assert result.success
    assert_close(result.x, [1, 2], 1e-4)


def test_the_callback_of_trust_constr():
    def callback(x, state):
        values.append(state.fun)
        return state.nit == 3

    values = []
    with pytest.warns(scipy.optimize.OptimizeWarning, match="trust-constr"):
        result = scp.minimize(scipy.optimize.rosen, [-1, 1], method="trust-constr", callback=callback)
    assert len(values) == 3 and not result.success
    assert values[-1] == result.fun == pytest.approx(scipy.optimize.rosen(result.x))


class Model(eqx.Module):
    weights: jax.Array

    def __call__(self, x):
        return jax.nn.softplus(self.weights @ x)


class Counted:
    calls = 0

    def cost(self, x):
        return x @ x

    def counted_cost(self, x):
        self.calls += 1
        return self.cost(x)


def test_what_counts_as_pure():
    log, data, count = [], types.SimpleNamespace(A=np.eye(2), log=print), 0

    def counting(x):
        nonlocal count
        count += 1

    record = log.append
    pure = [
        lambda x: jnp.linalg.norm(data.A @ x) + np.exp(1) + max(len(x), 2),
        lambda x: jax.vmap(jnp.sin)(x) + jax.random.normal(jax.random.key(0)),
        jax.grad(Counted().cost),
        jax.jit(counting),
        functools.partial(Model(jnp.ones(2))),
    ]
    impure = [
        lambda x: record(x),
        lambda x: data.log(x),
        lambda x: x + np.random.normal(),
        lambda x: x + time.time(),
        lambda x: print(x),
        jax.grad(Counted().counted_cost),
        counting,
    ]
    assert [is_pure(each, ()) for each in pure + impure] == [True] * len(pure) + [False] * len(impure)

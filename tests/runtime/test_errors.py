"""With `throw=True` a failure raises, however the solve is transformed and whichever outputs are used."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxscp as scp

from ..helpers import assert_close, distance

PROBLEM = scp.Problem(distance)
GOOD, BAD = np.array([5.0, 0.0]), np.array([np.nan, 2.0])


def total(y):
    return scp.solve(PROBLEM, jnp.zeros(2), y).x.sum()


def with_good(y):
    return jnp.stack([GOOD, y])


def scanned(y):
    return jax.lax.scan(lambda carry, y: (carry + total(y), None), 0.0, with_good(y))[0]


TRANSFORMED = {
    "jit of grad": jax.jit(jax.grad(total)),
    "grad": jax.grad(total),
    "tangent alone": jax.jit(lambda y: jax.jvp(total, (y,), (y,))[1]),
    "jit of vmap of grad": jax.jit(lambda y: jax.vmap(jax.grad(total))(with_good(y))[0]),
    "jit of grad of scan": jax.jit(jax.grad(scanned)),
    "grad in the start": jax.jit(lambda y: jax.grad(lambda x0: scp.solve(PROBLEM, x0, y).x.sum())(y)),
    "nothing used": eqx.filter_jit(lambda y: (total(y), y)[1]),
    "layer": jax.jit(jax.grad(lambda y: scp.Layer(PROBLEM, np.zeros(2), throw=True)(y).sum())),
    "batch": jax.jit(
        jax.grad(lambda y: scp.solve_batch(PROBLEM, np.zeros(2), with_good(y), (None, 0), throw=True).x.sum())
    ),
}


@pytest.mark.parametrize("name", TRANSFORMED)
def test_a_failure_never_vanishes(name):
    assert np.isfinite(TRANSFORMED[name](GOOD)).all()
    with pytest.raises(Exception, match="NONFINITE"):
        jax.block_until_ready(TRANSFORMED[name](BAD))


def test_a_batch_that_raises_loses_nothing():
    with pytest.raises(
        scp.SolveError, match=r"1 of 2 members failed; the first is \[1\].*NONFINITE"
    ) as caught:
        scp.solve_batch(PROBLEM, np.zeros(2), with_good(BAD), (None, 0), throw=True)
    assert_close(caught.value.solution.x[0], [5, 0])


MATRIX, models = np.array([[1.0, 0.1], [0.2, 1]]), scp.models
MODELS = {
    "recovery": lambda y: models.sparse_recovery(MATRIX, y, 0.1).x,
    "recoveries": lambda y: models.sparse_recovery(MATRIX, with_good(y), 0.1, throw=True).x,
    "path": lambda y: models.recovery_path(MATRIX, y, [0.2, 0.1], throw=True).x,
    "decoding": lambda y: models.lq_decode(MATRIX, y).x,
    "svm": lambda y: models.lq_svm(MATRIX * y, np.array([0, 1])).weights,
    "admission": lambda y: models.admission_control(MATRIX, y, 1.0, 1.0).powers,
    "completion": lambda y: models.complete_matrix([0, 1], [0, 0], y, (2, 1)).U,
}


@pytest.mark.parametrize("name", MODELS)
def test_models_raise_whichever_result_is_read(name):
    """The check is an effect, which is never dropped. The tests above show that it then raises."""
    assert jax.make_jaxpr(lambda y: MODELS[name](y).size)(GOOD).effects


def test_a_model_that_is_told_not_to_raise_has_no_effect():
    assert not jax.make_jaxpr(lambda y: models.lq_decode(MATRIX, y, throw=False).x)(GOOD).effects

"""A later JAX may have primitives and parameters that are new. They cost speed, and never raise."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import ad, batching, mlir

import jaxscp as scp
from jaxscp.trace.sparsity import Product

from ..helpers import assert_close, distance


def reversal(name):
    """A primitive with a parameter of its own. Under a known name, it lacks those that are expected."""
    primitive = core.Primitive(name)

    def reverse(x):
        return primitive.bind(x, novel=1)

    primitive.def_impl(lambda x, novel: x[..., ::-1])
    primitive.def_abstract_eval(lambda x, novel: x)
    ad.deflinear2(primitive, lambda y, x, novel: [reverse(y)])
    batching.primitive_batchers[primitive] = lambda xs, axes, novel: (
        reverse(jnp.moveaxis(xs[0], axes[0], 0)),
        0,
    )
    mlir.register_lowering(primitive, mlir.lower_fun(lambda x, novel: x[..., ::-1], multiple_results=False))
    return reverse


NAMES = ["novel", "rev", "slice", "gather", "reduce_sum", "reduce_max", "dot_general", "scan", "cond", "jit"]


def test_a_pattern_becomes_dense():
    for name in NAMES:
        pattern = Product(reversal(name), jax.ShapeDtypeStruct((4,), float)).pattern(1000)
        assert pattern.toarray().all(), name


def test_a_constant_that_passes_through_one_is_still_read():
    mask, reverse = np.array([1.0, 0, 0]), reversal("rev")
    pattern = Product(lambda x: reverse(jnp.asarray(mask)) * x, jax.ShapeDtypeStruct((3,), float)).pattern(
        1000
    )
    np.testing.assert_array_equal(pattern.toarray(), np.diag([False, False, True]))


def test_a_kink_is_left_alone():
    def problem(name):
        reverse = reversal(name)
        return scp.Problem(lambda x, y: distance(x, y) + jnp.abs(reverse(x)) @ np.array([1.0, 2]))

    for name in NAMES:
        assert jax.eval_shape(lambda y, name=name: scp.solve(problem(name), y, y).x, np.ones(2)).shape == (2,)
    assert_close(scp.solve(problem("reduce_max"), np.ones(2), np.full(2, 5.0)).x, [3, 4])

"""Calling NumPy code from a compiled program."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from jax.interpreters import ad, batching, mlir


def on_host(function: Callable[..., Any], shape: tuple[int, ...], x: Array, *others: Array) -> Array:
    """`function(x, *others)`, which has this shape and the real dtype of `x`.

    Numbers cross as words of 32 bits. A callback may run on a thread where float64 is not enabled.
    """
    dtype = np.dtype(x.dtype)
    words = x.dtype.itemsize // 4

    def call(bits: Any, *others: Any) -> np.ndarray:
        given = np.array(bits).reshape(-1).view(dtype).reshape(x_shape)
        result = np.ascontiguousarray(function(given, *map(np.asarray, others)), dtype)
        return result.view(np.uint32).reshape(like.shape)

    x_shape = x.shape
    like = jax.ShapeDtypeStruct(shape + (words,) * (words > 1), np.uint32)
    bits = jax.lax.bitcast_convert_type(x, jnp.uint32)
    return jax.lax.bitcast_convert_type(
        jax.pure_callback(call, like, bits, *others, vmap_method="sequential"), dtype
    )


def host_product(x: Array, forward: Callable[..., Any], adjoint: Callable[..., Any], size: int) -> Array:
    """A linear map of a real vector to one of `size` entries, with every derivative and under `vmap`."""
    return _product.bind(x, forward=forward, adjoint=adjoint, size=size)


def _run(x: Array, *, forward: Any, adjoint: Any, size: int) -> Array:
    def each(vectors: np.ndarray) -> list[Any]:
        return [forward(vector) for vector in vectors.reshape(-1, vectors.shape[-1])]

    return on_host(each, (*x.shape[:-1], size), x)


def _transposed(y: Array, x: Any, *, forward: Any, adjoint: Any, size: int) -> list[Array]:
    return [host_product(y, adjoint, forward, x.aval.shape[-1])]


def _batched(inputs: Any, axes: Any, **parameters: Any) -> tuple[Array, int]:
    return _product.bind(jnp.moveaxis(inputs[0], axes[0], 0), **parameters), 0


_product = core.Primitive("host_product")
_product.def_impl(_run)
_product.def_abstract_eval(lambda x, *, size, **_: x.update(shape=(*x.shape[:-1], size), weak_type=False))
ad.deflinear2(_product, _transposed)
batching.primitive_batchers[_product] = _batched
mlir.register_lowering(_product, mlir.lower_fun(_run, multiple_results=False))

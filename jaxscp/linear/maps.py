"""Linear maps, held as a matrix when that is small and as a pair of functions when not."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..numerics import limits


def matmul(a: Array, b: Array) -> Array:
    """a @ b for vectors and matrices. A small product is a sum, which XLA fuses with its neighbours."""
    if b.ndim == 1 and a.size <= limits.INLINE_PRODUCT:
        return jnp.sum(a * b, axis=-1)
    if b.ndim == 2 and (a.size * b.shape[1] <= limits.INLINE_PRODUCT or len(b) <= 1):
        return jnp.sum(a[..., None] * b, axis=-2)
    return jnp.matmul(a, b, precision="highest")


class LinearMap(NamedTuple):
    apply: Callable[[Array], Array]
    transpose: Callable[[Array], Array]
    matrix: Array | None = None

    @classmethod
    def of_matrix(cls, matrix: Array) -> "LinearMap":
        return cls(lambda v: matmul(matrix, v), lambda w: matmul(w, matrix), matrix)

    @classmethod
    def of_function(cls, apply: Callable[[Array], Array], like: Array) -> "LinearMap":
        transpose = jax.linear_transpose(apply, like)
        return cls(apply, lambda w: transpose(w)[0])


def on_basis(linear: Callable[[Array], Array], like: Array, width: int = 1) -> Array:
    """The matrix whose i-th row is `linear` of the i-th unit vector.

    `width` is the size of the largest array that `linear` makes; it bounds the batch's memory.
    """
    if like.size == 1:
        # A batch of one would turn the user's matrix-vector products into slower matrix products.
        return linear(jnp.ones_like(like))[None]
    positions = jnp.arange(like.size)
    batch = max(1, limits.BATCH_ENTRIES // max(width, like.size))

    def image(position: Array) -> Array:
        return linear((positions == position).astype(like.dtype))

    if batch >= like.size:
        return jax.vmap(image)(positions)
    return jax.lax.map(image, positions, batch_size=batch)


def value_and_jacobian(function: Callable[[Array], Array], x: Array, width: int = 1) -> tuple[Array, Array]:
    """Of a map between vectors, by whichever mode of differentiation takes fewer passes."""
    value, linear = jax.linearize(function, x)
    if value.size == 0:
        return value, jnp.zeros((0, x.size), x.dtype)
    if value.size > 2 * x.size:
        return value, on_basis(linear, x, max(width, value.size)).T
    return value, on_basis(LinearMap.of_function(linear, x).transpose, value, max(width, x.size))


def linearised(
    function: Callable[[Array], Array], x: Array, is_whole: bool, width: int = 1
) -> tuple[Array, LinearMap]:
    """The value and the derivative, which holds its matrix if `is_whole`."""
    if is_whole:
        value, matrix = value_and_jacobian(function, x, width)
        return value, LinearMap.of_matrix(matrix)
    value, linear = jax.linearize(function, x)
    return value, LinearMap.of_function(linear, x)

"""Linear maps, held as a matrix when that is small and as a pair of functions when not."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .small import matmul

# The most entries that the intermediate arrays of one batch of derivative passes may hold.
_BATCH_ENTRIES = 2**24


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
    basis = jnp.eye(like.size, dtype=like.dtype)
    batch = max(1, _BATCH_ENTRIES // width)
    return jax.vmap(linear)(basis) if batch >= like.size else jax.lax.map(linear, basis, batch_size=batch)

"""Fixed vectors in general position."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def scrambled(bits: Any) -> Any:
    """A hash of each 32-bit unsigned integer, in NumPy or in JAX."""
    bits = bits * np.uint32(0x9E3779B9)
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 15)) * np.uint32(multiplier)
    return bits


def probes(count: int, size: int, dtype: Any) -> Array:
    """`count` fixed pseudo-random vectors whose entries have mean 0 and variance 1.

    An integer hash compiles far faster than `jax.random` and embeds no constant.
    """
    bits = scrambled(jnp.arange(1, count * size + 1, dtype=jnp.uint32))
    uniform = ((bits >> 8).astype(dtype) + 0.5) / 2**23 - 1
    return (3**0.5 * uniform).reshape(count, size)


class SignProbes:
    """For each of `count` rounds, `each` vectors of random signs, shaped as `like`.

    Their sizes vary about one, so that equal entries do not cancel. All are windows on one sequence.
    """

    def __init__(self, count: int, each: int, like: Array):
        self._shape = each, like.size
        uniform = probes(1, each * like.size + count, like.dtype)[0] / 3**0.5
        self._sequence = (jnp.sign(uniform) + uniform) / 1.5

    def __getitem__(self, index: Array) -> Array:
        size = self._shape[0] * self._shape[1]
        return jax.lax.dynamic_slice_in_dim(
            self._sequence, index, size, allow_negative_indices=False
        ).reshape(self._shape)


def probe_like(x: Array) -> Array:
    return probes(1, x.size, x.dtype).reshape(x.shape)

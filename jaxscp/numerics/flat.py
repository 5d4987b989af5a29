"""Arrays, real or complex, as flat real vectors."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def join(arrays: list[Array], dtype: Any) -> Array:
    """The concatenation of flattened arrays; the list may be empty.

    Empty arrays stay out of the program. If a concatenation ends with one and is then sliced there, jaxlib
    0.10 to 0.12 crashes, or fails to compile calls to LAPACK and to the host.
    """
    parts = [jnp.ravel(a).astype(dtype) for a in arrays if np.size(a)]
    return jnp.concatenate(parts) if parts else jnp.zeros(0, dtype)


def split(flat: Array, sizes: list[int]) -> list[Array]:
    """Consecutive parts of a vector. Empty ones stay out of the program, as in `join`."""
    filled = [size for size in sizes if size]
    parts = iter(jax.lax.split(flat, filled) if len(filled) > 1 else [flat])
    return [next(parts) if size else jnp.zeros(0, flat.dtype) for size in sizes]


def to_real(z: Array) -> Array:
    """A flat real vector: the real parts of `z`, then its imaginary parts if it has any."""
    z = jnp.ravel(z)
    return jnp.concatenate([z.real, z.imag]) if jnp.iscomplexobj(z) else z


def from_real(flat: Array, like: Any) -> Array:
    """The inverse of `to_real`, for an array with the shape and kind of `like`."""
    if jnp.issubdtype(like.dtype, jnp.complexfloating):
        flat = jax.lax.complex(*jnp.split(flat, 2))
    return flat.reshape(like.shape)


def real_size(like: Any) -> int:
    """The length of `to_real(like)`."""
    return int(np.prod(like.shape)) * (2 if jnp.issubdtype(like.dtype, jnp.complexfloating) else 1)

"""Arrays, real or complex, as flat real vectors."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def join(arrays: list[Array], dtype: Any) -> Array:
    """The concatenation of flattened arrays; the list may be empty."""
    return jnp.concatenate([jnp.zeros(0, dtype), *(jnp.ravel(a).astype(dtype) for a in arrays)])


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

"""Gathers and scatters on vectors, by indices that are known to be in range."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

_TRUSTED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def opaque(table: Any) -> Any:
    """A constant that XLA will not compute with while it compiles, which takes seconds on a large one."""
    return jax.lax.optimization_barrier(jnp.asarray(table))


def take(values: Array, indices: Any) -> Array:
    return jnp.asarray(values).at[indices].get(**_TRUSTED)


def added(totals: Array, indices: Any, values: Array) -> Array:
    return totals.at[indices.ravel()].add(values.ravel(), **_TRUSTED)


def summed(values: Array, indices: Any, size: int) -> Array:
    return added(jnp.zeros(size, values.dtype), indices, values)


def largest_at(values: Array, indices: Any, size: int) -> Array:
    """The largest of the nonnegative `values` at each index."""
    return jnp.zeros(size, values.dtype).at[indices].max(values, **_TRUSTED)

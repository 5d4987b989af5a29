"""Gathers and scatters on vectors, by indices that are known to be in range."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_TRUSTED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def opaque(table: Any) -> Any:
    """A constant that XLA will not compute with while it compiles, which takes seconds on a large one."""
    return jax.lax.optimization_barrier(jnp.asarray(table))


def _span(indices: Any) -> slice | None:
    """Consecutive indices as a slice, which needs no kernel of its own."""
    if not isinstance(indices, np.ndarray) or indices.ndim != 1 or np.any(np.diff(indices) != 1):
        return None
    return slice(int(indices[0]), int(indices[-1]) + 1) if indices.size else slice(0, 0)


def take(values: Array, indices: Any) -> Array:
    if (span := _span(indices)) is not None:
        return jnp.asarray(values)[span]
    return jnp.asarray(values).at[indices].get(**_TRUSTED)


def added(totals: Array, indices: Any, values: Array) -> Array:
    return totals.at[indices.ravel()].add(values.ravel(), **_TRUSTED)


def summed(values: Array, indices: Any, size: int) -> Array:
    """A vector of this `size` that has the sum of the `values` at each index."""
    if (span := _span(indices)) is not None:
        return jnp.pad(values, (span.start, size - span.stop))
    return added(jnp.zeros(size, values.dtype), indices, values)


def largest_at(values: Array, indices: Any, size: int) -> Array:
    """The largest of the nonnegative `values` at each index."""
    return jnp.zeros(size, values.dtype).at[indices].max(values, **_TRUSTED)

"""Euclidean projections onto a simplex, with or without a cap on each entry."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from . import tolerances
from .roots import decreasing_root
from .trees import stop_gradient


def project_simplex(v: Array, total: Any) -> Array:
    """The nearest point to the vector `v` with entries that are nonnegative and sum to `total`."""
    # The projection ignores a common shift, and removing it keeps large inputs accurate.
    top = stop_gradient(jnp.max(v))
    shift = jnp.where((top > 0) & (top <= stop_gradient(total)), 0, top)
    v = v - shift
    ordered = -jnp.sort(-stop_gradient(v))
    level = jnp.max((jnp.cumsum(ordered) - stop_gradient(total)) / jnp.arange(1, v.size + 1, dtype=v.dtype))
    kept = (v > level) | (v == top - shift)
    excess = jnp.sum(jnp.where(kept, v, 0)) - total
    # A point of the simplex stays as it is, so that its smallest entries keep their digits.
    excess -= stop_gradient(jnp.where(jnp.abs(excess) <= tolerances.sum_rounding(v) * total, excess, 0))
    level = excess / jnp.sum(kept, dtype=v.dtype)
    return jnp.where(kept & (v >= level), v - level, 0)


def project_capped(v: Array, cap: Array, total: Array) -> Array:
    """The nearest point to a nonnegative `v` with entries in [0, cap] and sum at most `total`."""
    frozen, frozen_cap, frozen_total = stop_gradient((v, cap, total))
    top = jnp.max(frozen)
    slack = tolerances.sum_rounding(v) * frozen_total
    level = decreasing_root(
        lambda t: jnp.sum(jnp.clip(frozen - t, 0, frozen_cap)) - frozen_total - slack,
        jnp.zeros_like(top),
        top,
        2 * slack,
        top,
    )
    full = frozen - level >= frozen_cap
    partial = ~full & (frozen >= level)
    count = jnp.sum(partial, dtype=v.dtype)
    # Solving again on the sets just found gives the level its derivative.
    excess = jnp.sum(jnp.where(full, cap, jnp.where(partial, v, 0))) - total
    level = jnp.where(level > 0, excess / jnp.maximum(count, 1), 0)
    return jnp.where(full, cap, jnp.where(partial, v - level, 0))

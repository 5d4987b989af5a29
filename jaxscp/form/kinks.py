"""Subgradients of subtracted terms at their kinks."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from ..numerics import tolerances
from ..numerics.arrays import inner, largest, positive_or, tiny
from ..numerics.trees import stop_gradient


def infinitesimal(x: Array, toward: Array) -> Array:
    """A move from `x` along `toward`, a few rounding errors long."""
    length = tolerances.beyond_rounding(x) * largest(x) + tiny(x) ** 0.75
    return toward * (length / positive_or(largest(toward), 1))


def from_side(function: Callable[[Array], Array], x: Array, kink_side: Array) -> Array:
    """`function(x)`, whose gradient at a kink is the limit of gradients along `kink_side`.

    Automatic differentiation gives zero, an average or NaN at a kink, and a method stalls there.
    """
    frozen = stop_gradient(x)
    nearby_point = frozen + stop_gradient(kink_side)
    here, nearby = jax.vmap(jax.grad(function))(jnp.stack([frozen, nearby_point]))
    kink = ~(jnp.abs(nearby - here) <= tolerances.distinct(x) * largest(nearby))
    return function(jnp.where(kink, frozen, x)) + inner(jnp.where(kink, nearby, 0), x - frozen)

"""Subgradients of subtracted terms at their kinks."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from ..numerics.arrays import epsilon, inner, largest, positive_or, stop_gradient, tiny


def infinitesimal(x: Array, toward: Array) -> Array:
    """A move from `x` along `toward`, a few rounding errors long."""
    length = 64 * epsilon(x) * largest(x) + tiny(x) ** 0.75
    return toward * (length / positive_or(largest(toward), 1))


def leaning(function: Callable[[Array], Array], x: Array, lean: Array) -> Array:
    """`function(x)`, whose gradient at a kink is the limit of gradients along `lean`.

    Automatic differentiation gives zero, an average or NaN at a kink, and a method stalls there.
    """
    frozen = stop_gradient(x)
    nearby_point = frozen + stop_gradient(lean)
    here, nearby = jax.vmap(jax.grad(function))(jnp.stack([frozen, nearby_point]))
    kink = ~(jnp.abs(nearby - here) <= epsilon(x) ** 0.5 * largest(nearby))
    return function(jnp.where(kink, frozen, x)) + inner(jnp.where(kink, nearby, 0), x - frozen)

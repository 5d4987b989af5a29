from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from ..numerics.arrays import norm, positive_or
from .base import ScalarWeighted


def removed_fraction(length: Array, threshold: Array) -> Array:
    """The share of a vector of this `length` that shrinking it by `threshold` takes away."""
    return jnp.where(length < threshold, 1, threshold / positive_or(length, 1))


class L2(ScalarWeighted):
    """The Euclidean norm w‖x‖₂, not squared."""

    homogeneous: ClassVar[bool] = True
    sign_invariant: ClassVar[bool] = True

    def value(self, x: Array) -> Array:
        return self.weight * norm(x)

    def prox(self, x: Array, step: Array) -> Array:
        return x * (1 - removed_fraction(norm(x), step * self.weight))

    def envelope_gradient(self, x: Array, step: Array) -> Array:
        return x * (removed_fraction(norm(x), step * self.weight) / step)

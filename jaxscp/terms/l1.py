from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from ..numerics.arrays import direction, magnitude
from .base import EntrywiseWeighted


class L1(EntrywiseWeighted):
    """The weighted ℓ1 norm Σ wᵢ|xᵢ|. The weight is a scalar or broadcasts against `x`."""

    separable: ClassVar[bool] = True
    homogeneous: ClassVar[bool] = True
    sign_invariant: ClassVar[bool] = True

    def value(self, x: Array) -> Array:
        return self.weighted_sum(magnitude(x))

    def prox(self, x: Array, step: Array) -> Array:
        threshold = step * self.weight
        return jnp.where(magnitude(x) < threshold, 0, x - threshold * direction(x))

    def envelope_gradient(self, x: Array, step: Array) -> Array:
        return jnp.where(magnitude(x) < step * self.weight, x / step, self.weight * direction(x))

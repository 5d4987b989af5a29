from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from .base import EntrywiseWeighted, require_real


class Hinge(EntrywiseWeighted):
    """Σ wᵢ max(xᵢ, 0). The weight is a scalar or broadcasts against `x`."""

    separable: ClassVar[bool] = True
    homogeneous: ClassVar[bool] = True

    def value(self, x: Array) -> Array:
        require_real(self, x)
        return self.weighted_sum(jnp.where(x > 0, x, 0))

    def prox(self, x: Array, step: Array) -> Array:
        return jnp.where(x < 0, x, jnp.where(x < step * self.weight, 0, x - step * self.weight))

    def envelope_gradient(self, x: Array, step: Array) -> Array:
        return jnp.where(x < 0, 0, jnp.where(x < step * self.weight, x / step, self.weight))

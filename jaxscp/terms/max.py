from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from ..numerics.simplex import project_simplex
from .base import ScalarWeighted, require_real


class Max(ScalarWeighted):
    """The largest entry, w maxᵢ xᵢ."""

    homogeneous: ClassVar[bool] = True

    def value(self, x: Array) -> Array:
        require_real(self, x)
        return self.weight * jnp.max(x)

    def prox(self, x: Array, step: Array) -> Array:
        return x - step * self.envelope_gradient(x, step)

    def envelope_gradient(self, x: Array, step: Array) -> Array:
        return project_simplex(x.ravel() / step, self.weight).reshape(x.shape)

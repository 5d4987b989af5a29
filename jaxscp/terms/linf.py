from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from ..numerics.arrays import direction, magnitude
from ..numerics.simplex import project_simplex
from .base import ScalarWeighted


class LInf(ScalarWeighted):
    """The largest magnitude, w maxᵢ|xᵢ|."""

    homogeneous: ClassVar[bool] = True
    sign_invariant: ClassVar[bool] = True

    def value(self, x: Array) -> Array:
        return self.weight * jnp.max(magnitude(x))

    def prox(self, x: Array, step: Array) -> Array:
        sizes = magnitude(x)
        budget = step * self.weight
        removed = project_simplex(sizes.ravel(), budget).reshape(x.shape)
        return jnp.where(jnp.sum(sizes) < budget, 0, x - removed * direction(x))

    def envelope_gradient(self, x: Array, step: Array) -> Array:
        sizes = magnitude(x) / step
        shares = project_simplex(sizes.ravel(), self.weight).reshape(x.shape)
        return jnp.where(jnp.sum(sizes) < self.weight, x / step, shares * direction(x))

import operator
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..inputs.parameters import Requirements
from ..numerics.arrays import direction, magnitude
from ..numerics.simplex import project_capped
from .base import ScalarWeighted


class TopK(ScalarWeighted):
    """w times the sum of the `k` largest magnitudes.

    `L1() - TopK(k=k)` is zero exactly where `x` has at most `k` nonzero entries.
    """

    k: int = eqx.field(default=-1, static=True, converter=operator.index)

    homogeneous: ClassVar[bool] = True
    sign_invariant: ClassVar[bool] = True

    def requirements(self) -> Requirements:
        yield from super().requirements()
        yield self.k >= 1, "k must be given and at least 1, as in TopK(k=5); the weight comes first"

    def value(self, x: Array) -> Array:
        return self.weight * jnp.sum(jax.lax.top_k(magnitude(x).ravel(), min(self.k, x.size))[0])

    def _removed(self, x: Array, cap: Array) -> Array:
        sizes = magnitude(x)
        removed = project_capped(sizes.ravel(), cap, self.k * cap).reshape(x.shape)
        # An entry removed whole is x itself, which also has the right derivative at zero.
        whole = (sizes < cap) & (jnp.sum(jnp.minimum(sizes, cap)) < self.k * cap)
        return jnp.where(whole, x, removed * direction(x))

    def prox(self, x: Array, step: Array) -> Array:
        return x - self._removed(x, jnp.asarray(step * self.weight))

    def envelope_gradient(self, x: Array, step: Array) -> Array:
        return self._removed(x / step, jnp.asarray(self.weight))

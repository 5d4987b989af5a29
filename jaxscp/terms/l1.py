from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..numerics.arrays import direction, magnitude
from ..parameters import Requirements, as_parameter, nonnegative, require_broadcast
from .base import Term


class L1(Term):
    """The weighted ℓ1 norm Σ wᵢ|xᵢ|. The weight is a scalar or broadcasts against `x`."""

    weight: Any = eqx.field(default=1.0, converter=as_parameter)

    separable: ClassVar[bool] = True
    homogeneous: ClassVar[bool] = True
    sign_invariant: ClassVar[bool] = True

    def requirements(self) -> Requirements:
        yield nonnegative("weight", self.weight)

    def value(self, x: Array) -> Array:
        require_broadcast("The term's weight", self.weight, x.shape)
        return jnp.sum(self.weight * magnitude(x))

    def prox(self, x: Array, step: Array) -> Array:
        threshold = step * self.weight
        return jnp.where(magnitude(x) < threshold, 0, x - threshold * direction(x))

    def envelope_gradient(self, x: Array, step: Array) -> Array:
        return jnp.where(magnitude(x) < step * self.weight, x / step, self.weight * direction(x))

from typing import Any

import equinox as eqx
from jax import Array

from ..inputs.parameters import Requirements, as_parameter, nonnegative, scalar
from ..numerics.simplex import project_simplex
from .base import Domain, require_real


class Simplex(Domain):
    """x ≥ 0 with Σ xᵢ = total."""

    total: Any = eqx.field(default=1.0, converter=as_parameter)

    def requirements(self) -> Requirements:
        yield scalar("total", self.total)
        yield nonnegative("total", self.total)

    def fitted(self, x: Any) -> "Simplex":
        require_real(self, x)
        return self

    def project(self, x: Array) -> Array:
        return project_simplex(x.ravel(), self.total).reshape(x.shape)

    def drawn_in(self, x: Array, share: Any, unit: Array) -> Array:
        return (1 - share) * x + share * self.total / x.size

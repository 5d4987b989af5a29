from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..inputs.parameters import Requirements, as_parameter, nonnegative, scalar
from ..numerics import tolerances
from ..numerics.arrays import norm, positive_or
from ..numerics.trees import replace
from .base import Domain, as_parameter_tree, spread_over


class Ball(Domain):
    """‖x − center‖₂ ≤ radius. The center is the origin unless given."""

    radius: Any = eqx.field(default=1.0, converter=as_parameter)
    center: Any = eqx.field(default=None, converter=as_parameter_tree)

    def requirements(self) -> Requirements:
        yield scalar("radius", self.radius)
        yield nonnegative("radius", self.radius)

    def fitted(self, x: Any) -> "Ball":
        if self.center is None:
            return self
        return replace(self, center=spread_over("Ball's center", self.center, x))

    def project(self, x: Array) -> Array:
        center = 0 if self.center is None else self.center
        length = norm(x - center)
        # Landing just inside keeps functions such as sqrt(radius² − ‖x‖²) defined.
        inside = self.radius * (1 - tolerances.last_place(x))
        return jnp.where(length < inside, x, center + (x - center) * (inside / positive_or(length, 1)))

    def drawn_in(self, x: Array, share: Any, unit: Array) -> Array:
        return replace(self, radius=(1 - share) * self.radius).project(x)

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..inputs.parameters import Requirements, as_parameter, require_broadcast
from ..numerics.arrays import positive_or
from .base import EntrywiseWeighted, require_real


class LqHinge(EntrywiseWeighted):
    """Σ wᵢ max(xᵢ, 0)^q for 0 < q ≤ 1, or Σ wᵢ|xᵢ|^q if `two_sided`.

    It is neither convex nor Lipschitz. So it can only be added to an objective, of `x` or `.of` an
    affine map, and a solve ends at an ε-KKT point, with ε the solve's `tol`.
    """

    q: Any = eqx.field(default=0.5, converter=as_parameter)
    two_sided: bool = eqx.field(default=False, static=True)

    def requirements(self) -> Requirements:
        yield from super().requirements()
        yield (self.q > 0) & (self.q <= 1), "q must lie in (0, 1]"

    def value(self, x: Array) -> Array:
        require_real(self, x)
        require_broadcast("LqHinge's q", self.q, x.shape)
        sizes = jnp.abs(x) if self.two_sided else x
        return self.weighted_sum(jnp.where(sizes <= 0, 0, positive_or(sizes, 1) ** self.q) + 0 * x)

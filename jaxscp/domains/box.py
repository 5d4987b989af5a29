from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..inputs.parameters import Requirements
from ..numerics.trees import replace
from .base import Domain, as_parameter_tree, require_real, spread_over


def _with_all_keys(bound: Any, x: Any, missing: float) -> Any:
    """A dict of bounds may leave out the variables that are free."""
    if isinstance(bound, dict) and isinstance(x, dict):
        return dict.fromkeys(x, jnp.asarray(missing)) | bound
    return bound


class Box(Domain):
    """lower ≤ x ≤ upper. Each end is a scalar, an array or a pytree like `x`, and may be infinite."""

    lower: Any = eqx.field(default=None, converter=lambda v: as_parameter_tree(-np.inf if v is None else v))
    upper: Any = eqx.field(default=None, converter=lambda v: as_parameter_tree(np.inf if v is None else v))

    def requirements(self) -> Requirements:
        lowers, uppers = jax.tree.leaves(self.lower), jax.tree.leaves(self.upper)
        if eqx.is_array(self.lower) and not self.lower.ndim:
            lowers *= len(uppers)
        elif eqx.is_array(self.upper) and not self.upper.ndim:
            uppers *= len(lowers)
        elif len({jax.tree.structure(self.lower), jax.tree.structure(self.upper)}) > 1:
            return  # Only x says how these pair up; the fitted box is checked again.
        for lower, upper in zip(lowers, uppers, strict=True):
            sizes = zip(lower.shape[::-1], upper.shape[::-1], strict=False)
            agree = all(a == b or 1 in (a, b) for a, b in sizes)
            yield agree, f"lower has shape {lower.shape}, but upper has shape {upper.shape}"
            yield (
                (lower < np.inf) & (upper > -np.inf),
                "lower must be below +inf, upper above -inf, and neither NaN",
            )
            yield lower <= upper, "lower must not exceed upper"

    def fitted(self, x: Any) -> "Box":
        require_real(self, x)
        name = type(self).__name__
        lower = spread_over(f"{name}'s lower", _with_all_keys(self.lower, x, -np.inf), x)
        return replace(
            self, lower=lower, upper=spread_over(f"{name}'s upper", _with_all_keys(self.upper, x, np.inf), x)
        )

    def project(self, x: Array) -> Array:
        return jnp.where(x < self.lower, self.lower, jnp.where(x > self.upper, self.upper, x))

    def overshoot(self, x: Array, move: Array) -> Array:
        below, above = (x - self.lower) + move, (x - self.upper) + move
        return jnp.where(below <= 0, below, jnp.where(above >= 0, above, 0))

    def drawn_in(self, x: Array, share: Any, unit: Array) -> Array:
        def margin(bound: Array) -> Array:
            size = jnp.maximum(jnp.where(jnp.isfinite(bound), jnp.abs(bound), 0), unit)
            return share * jnp.minimum(size, self.upper - self.lower)

        return jnp.clip(x, self.lower + margin(self.lower), self.upper - margin(self.upper))

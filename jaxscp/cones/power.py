import math
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..inputs.parameters import Requirements
from ..numerics.arrays import epsilon, largest, positive_or
from ..numerics.roots import smooth_root
from ..numerics.trees import stop_gradient
from .base import ThreeDimensional


class PowerCone(ThreeDimensional):
    """The points (x, y, z) with x^alpha y^(1 − alpha) ≥ |z| and x, y ≥ 0, for 0 < alpha < 1."""

    alpha: float = eqx.field(static=True, converter=float)

    def requirements(self) -> Requirements:
        yield 0 < self.alpha < 1, "alpha must be between 0 and 1"

    @property
    def centre(self) -> tuple[float, ...]:
        return (1 + self.alpha) ** 0.5, (2 - self.alpha) ** 0.5, 0.0

    def project(self, z: Array) -> Array:
        return _project(z, self.alpha)


# A solve projects in dozens of places, and so this is traced once for all.
@partial(jax.jit, static_argnums=1)
def _project(point: Array, alpha: float) -> Array:
    """By Hien's (2015) equation in the height r of the projection, which is a share of the point's."""
    unit = stop_gradient(positive_or(largest(point), 1))
    powers = jnp.array([alpha, 1 - alpha], point.dtype)
    fixed = stop_gradient(point / unit)
    is_inside = jnp.all(fixed[:2] >= 0) & (jnp.prod(fixed[:2] ** powers) >= jnp.abs(fixed[2]))
    is_polar = jnp.all(fixed[:2] <= 0) & (jnp.prod((-fixed[:2] / powers) ** powers) >= jnp.abs(fixed[2]))
    # Where the boundary's formula is not used it gets a harmless input, to keep NaN out of derivatives.
    scaled = jnp.where(is_inside | is_polar, jnp.array([0, 0, 1], point.dtype), point / unit)
    base = scaled[:2]
    sign = jnp.where(scaled[2] < 0, -1, 1)
    height = sign * scaled[2] + epsilon(point)

    def log_base(logit: Array) -> Array:
        """Of x and y, which are the positive roots of t² − base t − power r (height − r)."""
        log_push = jnp.log(powers * height**2) + jax.nn.log_sigmoid(logit) + jax.nn.log_sigmoid(-logit)
        log_larger = jnp.log(jnp.abs(base) / 2 + jnp.sqrt(base**2 / 4 + jnp.exp(log_push)))
        return jnp.where(base >= 0, log_larger, log_push - log_larger)

    def excess(logit: Array) -> Array:
        return jnp.log(height) + jax.nn.log_sigmoid(logit) - jnp.sum(powers * log_base(logit))

    logit = smooth_root(excess, -1.5 * math.log(epsilon(point)), height)
    boundary = unit * jnp.append(jnp.exp(log_base(logit)), scaled[2] * jax.nn.sigmoid(logit))
    return jnp.where(is_inside, point, jnp.where(is_polar, 0, boundary))

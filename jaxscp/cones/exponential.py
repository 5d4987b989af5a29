import math
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from ..numerics.arrays import epsilon, inner, largest, positive_or
from ..numerics.roots import smooth_root
from ..numerics.trees import stop_gradient
from .base import ThreeDimensional


class ExponentialCone(ThreeDimensional):
    """The points (x, y, z) with y exp(x / y) ≤ z and y > 0, and their limits at y = 0."""

    centre: ClassVar[tuple[float, ...]] = (-0.8278383990656786, 0.8051020015847954, 1.290927709856958)

    def project(self, z: Array) -> Array:
        return _project(z)


# A solve projects in dozens of places, and so this is traced once for all.
@jax.jit
def _project(point: Array) -> Array:
    """By Friberg's (2023) equation in the ratio ρ = x / y of the projection.

    With a, b > 0, the point is a (ρ, 1, exp ρ) + b (1, 1 − ρ, −exp −ρ): a boundary ray plus its normal.
    """
    unit = stop_gradient(positive_or(largest(point), 1))
    x, y, z = stop_gradient(point / unit)
    is_inside = (y > 0) & (z > 0) & (x <= y * jnp.log(z / y))
    is_polar = (x > 0) & (z < 0) & (y <= x * (1 + jnp.log(-z / x)))
    # Beyond this ratio the projection is that onto the flat face y = 0, to rounding.
    steepest = 1 / epsilon(point)
    is_flat = ((x <= 0) & (y <= -x / steepest)) | ((y <= 0) & (x <= -y / steepest))
    # Where the boundary's formula is not used it gets a harmless input, to keep NaN out of derivatives.
    scaled = jnp.where(is_inside | is_polar | is_flat, 1, point / unit)
    x, y, z = scaled

    def ray(ratio: Array) -> Array:
        """It is scaled so that it cannot overflow."""
        shrink = jnp.exp(-stop_gradient(jnp.maximum(ratio, 0)))
        return jnp.stack([ratio * shrink, shrink, jnp.exp(ratio - stop_gradient(jnp.maximum(ratio, 0)))])

    def excess(angle: Array) -> Array:
        ratio = jnp.sinh(angle)
        size = ratio**2 - ratio + 1
        far = stop_gradient(jnp.abs(ratio))
        a = ((ratio - 1) * x + y) / size
        b = (x - ratio * y) / size
        value = a * jnp.exp(ratio - far) - b * jnp.exp(-ratio - far) - z * jnp.exp(-far)
        # Only the sign matters outside the interval in which a and b are positive.
        is_below, is_above = (x > 0) & (a < 0), (y > 0) & (b < 0)
        return jnp.where(is_below & (value >= 0), -1, jnp.where(is_above & (value <= 0), 1, value))

    direction = ray(jnp.sinh(smooth_root(excess, 1 - math.log(epsilon(point)), z)))
    boundary = unit * direction * jnp.maximum(inner(scaled, direction), 0) / inner(direction, direction)
    flat = jnp.where(jnp.stack([point[0] < 0, False, point[2] > 0]), point, 0)
    return jnp.where(is_inside, point, jnp.where(is_polar, 0, jnp.where(is_flat, flat, boundary)))

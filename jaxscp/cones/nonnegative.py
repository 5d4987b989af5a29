from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from .base import Cone


class NonnegativeCone(Cone):
    """Every entry is at least zero."""

    rank: ClassVar[int] = 0

    def project(self, z: Array) -> Array:
        return jnp.where(z < 0, 0, z)

    def interior(self, z: Array) -> Array:
        return jnp.ones_like(z)

    def smoothed(self, z: Array, mu: Array) -> Array:
        return -z

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from ..numerics import tolerances
from ..numerics.arrays import largest
from ..numerics.spectral import negative_part
from .base import Cone


class PSDCone(Cone):
    """Symmetric or Hermitian matrices with no negative eigenvalue."""

    rank: ClassVar[int] = 2

    def check_shape(self, shape: tuple[int, ...]) -> None:
        if shape[0] != shape[1]:
            raise ValueError(f"PSDCone needs square matrices, but got shape {shape}.")

    def is_malformed(self, z: Array) -> Array:
        return largest(z - z.T) > tolerances.distinct(z) * largest(z)

    def project(self, z: Array) -> Array:
        # Rounding leaves a skew part. The cone ignores it, so it never enters a multiplier.
        return z - negative_part((z + z.T) / 2)

    def interior(self, z: Array) -> Array:
        return jnp.eye(len(z), dtype=z.dtype)

    def smoothed(self, z: Array, mu: Array) -> Array:
        return mu * jax.nn.logsumexp(-jnp.linalg.eigvalsh(z) / mu)

"""A stack of cones as a block."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..cones import Cone
from .blocks import Block


class ConeBlock(Block):
    cone: Cone
    shape: tuple[int, ...] = eqx.field(static=True)  # of one cone's point

    def _each(self, function: Callable[[Array], Any], rows: Array) -> Array:
        return jax.vmap(function)(rows.reshape(-1, *self.shape)).ravel()

    def _outside(self, rows: Array) -> Array:
        return rows - self._each(self.cone.project, rows).astype(rows.dtype)

    def dual(self, rows: Array, y: Array, penalty: Array) -> Array:
        return self._outside(y + penalty * rows)

    def violation(self, rows: Array) -> Array:
        """Each cone's distance from its point, on all of its rows."""
        return self._each(lambda z: jnp.full_like(z, jnp.linalg.norm(z.ravel())), self._outside(rows))

    def pool(self, scales: Array) -> Array:
        # The entries that vary set the scale; a mean over all would count a sparse matrix's zeros.
        return self._each(
            lambda z: jnp.full_like(z, jnp.sqrt(jnp.sum(z * z) / jnp.maximum(jnp.sum(z != 0), 1))), scales
        )

    def gaps(self, rows: Array, y: Array) -> Array:
        if not self.shape:
            return super().gaps(rows, y)
        return self._each(lambda products: jnp.full_like(products, jnp.abs(products.mean())), rows * y)

    def tightened(self, rows: Array, margin: Array) -> Array:
        return rows - margin * self._each(self.cone.interior, rows)

    def smoothed(self, rows: Array, mu: Array) -> Array:
        return self._each(lambda z: self.cone.smoothed(z, mu), rows)

    def is_malformed(self, rows: Array) -> Array:
        return jnp.any(self._each(self.cone.is_malformed, rows))

    def reported(self, y: Array) -> Array:
        """Users expect multipliers in the dual cone, and `y` is in the polar one."""
        return -y


def embedded(z: Array) -> Array:
    """The real form of a stack of complex matrices."""
    return jnp.block([[z.real, -z.imag], [z.imag, z.real]])


class HermitianBlock(ConeBlock):
    """A Hermitian matrix A + iB is semidefinite exactly if the real matrix [[A, −B], [B, A]] is."""

    def reported(self, y: Array) -> Array:
        half = self.shape[0] // 2
        parts = -y.reshape(-1, 2, half, 2, half)
        real, imaginary = parts[:, 0, :, 0] + parts[:, 1, :, 1], parts[:, 1, :, 0] - parts[:, 0, :, 1]
        return jnp.concatenate([real.ravel(), imaginary.ravel()])

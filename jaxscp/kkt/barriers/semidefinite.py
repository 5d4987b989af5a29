"""Semidefinite cones, with the barrier −log det S and the scaling of Nesterov and Todd (1998).

A point lists each matrix's upper triangle, with the entries off the diagonal times √2, which keeps lengths.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...numerics import tolerances
from ...numerics.arrays import positive_or
from ...numerics.stacks import cholesky, eigh, product
from .base import BlockFamily, Eigenframe, Scaling


class Semidefinite(BlockFamily):
    def __init__(self, count: int, order: int):
        self.order = self.degree = order
        self.upper = rows, columns = np.triu_indices(order)
        self.weights = np.where(rows == columns, 1, 2**0.5)
        self.places = np.zeros((order, order), np.int32)
        self.places[rows, columns] = self.places[columns, rows] = np.arange(rows.size)
        super().__init__(count, 1.0 * (rows == columns))

    def unpacked(self, points: Array) -> Array:
        entries = jnp.asarray(points / self.weights.astype(points.dtype))
        return entries.at[..., self.places].get(mode="promise_in_bounds")

    def packed(self, matrices: Array) -> Array:
        return self._upper(matrices) * self.weights.astype(matrices.dtype)

    def _upper(self, matrices: Array) -> Array:
        flat = matrices.reshape(*matrices.shape[:-2], -1)
        places = (self.upper[0] * self.order + self.upper[1]).astype(np.int32)
        return flat.at[..., places].get(mode="promise_in_bounds")

    def matrices(self, point: Array) -> Array:
        return self.unpacked(self.each(point))

    def barrier(self, s: Array) -> Array:
        return -2 * jnp.sum(jnp.log(jnp.diagonal(cholesky(self.matrices(s)), axis1=1, axis2=2)))

    def shortfall(self, point: Array, is_dual: bool) -> Array:
        return jnp.maximum(-jnp.min(eigh(self.matrices(point))[0], axis=1), 0)

    def scaling(self, s: Array, z: Array) -> Scaling:
        return _NesterovTodd(self, self.matrices(s), self.matrices(z))

    def identity(self, dtype: Any) -> Eigenframe:
        basis = jnp.broadcast_to(jnp.eye(self.order, dtype=dtype), (self.count, self.order, self.order))
        return Eigenframe(basis, jnp.ones((self.count, self.width), dtype))

    def turned(self, basis: Array, points: Array) -> Array:
        return self.packed(_congruent(basis, self.unpacked(points)))

    def frame(self, basis: Array, gains: Array) -> Eigenframe:
        """The frame of the map that multiplies a matrix's entries in `basis` by `gains`."""
        return Eigenframe(basis, self._upper(gains))

    def projection_slopes(self, point: Array) -> Eigenframe:
        values, basis = eigh(self.matrices(point))
        above = jnp.maximum(values, 0)
        sizes = jnp.abs(values)
        gains = (above[..., None] + above[:, None]) / positive_or(sizes[..., None] + sizes[:, None], 1)
        return self.frame(basis, jnp.where((values[..., None] >= 0) & (values[:, None] >= 0), 1, gains))


class _NesterovTodd(Scaling):
    """D maps Z to W Z W, for W = R Rᵀ. Both R⁻¹ S R⁻ᵀ and Rᵀ Z R are the diagonal matrix of `middle`."""

    def __init__(self, family: Semidefinite, slack: Array, multiplier: Array):
        lower = cholesky(slack)
        squares, rotation = eigh(_congruent(lower, multiplier))
        self.family = family
        self.middle = jnp.sqrt(_positive(squares))
        self.root = product(lower, rotation) / jnp.sqrt(self.middle)[:, None]
        # Z R Λ⁻¹ is R⁻ᵀ.
        self.inverse_root = product(multiplier, self.root) / self.middle[:, None]
        values, basis = eigh(product(self.root, self.root.mT))
        values = _positive(values)
        self.frame = family.frame(basis, values[..., None] * values[:, None])

    def _scaled(self, ds: Array, dz: Array) -> Array:
        moves = jax.vmap(self.family.matrices)(jnp.stack([ds, dz]))
        return jax.vmap(_congruent)(jnp.stack([self.inverse_root, self.root]), moves)

    def target(self, mu: Array, predicted: tuple[Array, Array] | None) -> Array:
        wanted = 2 * mu * jnp.eye(self.family.order, dtype=mu.dtype)
        if predicted is not None:
            second_order = product(*self._scaled(*predicted))
            wanted -= second_order + second_order.mT
        quotient = wanted / (self.middle[..., None] + self.middle[:, None])
        return self.family.packed(_congruent(self.root.mT, quotient)).ravel()

    def inverse_step(self, ds: Array, dz: Array) -> Array:
        relative = self._scaled(ds, dz) / jnp.sqrt(self.middle[..., None] * self.middle[:, None])
        return jnp.max(-eigh(relative)[0], axis=(1, 2), initial=0)


def _congruent(basis: Array, matrices: Array) -> Array:
    """basisᵀ M basis, for symmetric matrices M that may have more leading axes than `basis`."""
    return product(product(matrices, basis).mT, basis)


def _positive(values: Array) -> Array:
    """The eigenvalues of a definite matrix, of which rounding may have made the least negative."""
    return jnp.maximum(values, tolerances.last_place(values) * jnp.max(values, axis=1, keepdims=True))

"""The KKT matrix as dense blocks. It has no cones."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..linear.condensed import Blocks
from ..linear.maps import matmul
from ..numerics import tolerances
from ..numerics.indexing import take
from .derivatives import Derivatives
from .lifting import Lifting
from .structure import Structure
from .system import KKT, Diagonals


class DenseKKT(KKT):
    def __init__(self, structure: Structure, lifting: Lifting, derivatives: Derivatives, coefficients: Array):
        self.structure, self.lifting = structure, lifting
        extra = 0, lifting.size - lifting.x_size
        self.jacobian = _lifted(lifting, jnp.pad(derivatives.jacobian, ((0, 0), extra)), coefficients)
        hessian = jnp.pad(derivatives.hessian, extra)
        self.above, self.diagonal = (
            jnp.where(jnp.eye(lifting.size, dtype=bool), 0, hessian),
            hessian.diagonal(),
        )

    def rows_of(self, move: Array) -> Array:
        return matmul(self.jacobian, move)

    def reaction(self, y: Array) -> Array:
        return matmul(y, self.jacobian)

    def _largest_in_lines(self, bent: Array) -> tuple[Callable[[Array], Array], np.ndarray]:
        size = self.lifting.size

        def tops(scale: Array) -> Array:
            primal, links = map(
                jnp.abs, self.structure.algebra.scaled(Blocks(self.above, self.jacobian), scale)
            )
            own = jnp.maximum(primal.max(axis=1), jnp.abs(self.diagonal) * scale[:size] ** 2) / bent
            return jnp.concatenate([jnp.maximum(own, links.max(axis=0, initial=0)), links.max(axis=1)])

        return tops, np.arange(size + self.lifting.row_count, dtype=np.int32)

    def _entries(self, diagonals: Diagonals) -> tuple[Blocks, Array]:
        diagonal = jnp.concatenate([self.diagonal + diagonals.curvatures, -diagonals.compliances])
        return Blocks(self.above, self.jacobian), diagonal

    def _row_shifts(self, entries: Blocks, yields: Array, balance: Array) -> Array:
        """An active inequality goes before its variables, and must leave them some of their curvature."""
        is_condensed = np.arange(self.lifting.row_count) >= self.structure.algebra.equalities
        return jnp.where(is_condensed, tolerances.condensed_shift(balance) / balance, 0)


def _lifted(lifting: Lifting, jacobian: Array, coefficients: Array) -> Array:
    """R's Jacobian, from F's."""
    count, rows, sources = len(jacobian), lifting.rows, lifting.sources
    matrix = jnp.zeros((lifting.row_count, lifting.size), jacobian.dtype)
    through, direct = (np.flatnonzero(each).astype(np.int32) for each in (sources < count, sources >= count))
    if through.size:
        lines = take(coefficients, through)[:, None] * take(jacobian, sources[through])
        is_plain = np.array_equal(rows[through], np.arange(lifting.row_count))
        matrix = lines if is_plain else matrix.at[rows[through]].add(lines)
    if direct.size:
        matrix = matrix.at[rows[direct], sources[direct] - count].add(take(coefficients, direct))
    return matrix

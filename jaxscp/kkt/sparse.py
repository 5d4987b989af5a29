"""The KKT matrix as a list of entries."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..numerics import tolerances
from ..numerics.indexing import largest_at, opaque, summed, take
from .derivatives import Derivatives
from .lifting import HEAD, Lifting
from .structure import SparseStructure
from .system import KKT, Diagonals


class SparseKKT(KKT):
    structure: SparseStructure

    def __init__(
        self, structure: SparseStructure, lifting: Lifting, derivatives: Derivatives, coefficients: Array
    ):
        self.structure, self.lifting = structure, lifting
        self.jacobian = take(coefficients, structure.links) * take(
            jnp.append(derivatives.jacobian, 1), structure.factors
        )
        self.above = take(derivatives.hessian, structure.above)
        self.diagonal = take(jnp.append(derivatives.hessian, 0), structure.diagonal)

    def rows_of(self, move: Array) -> Array:
        return summed(
            self.jacobian * take(move, self.structure.columns), self.structure.rows, self.lifting.row_count
        )

    def reaction(self, y: Array) -> Array:
        return summed(self.jacobian * take(y, self.structure.rows), self.structure.columns, self.lifting.size)

    def _largest_in_lines(self, bent: Array) -> tuple[Callable[[Array], Array], np.ndarray]:
        lifting, schedule = self.lifting, self.structure.algebra.schedule
        size, cones, count = lifting.size, lifting.cones, self.above.size + self.jacobian.size
        rows, columns = (
            opaque(np.r_[indices[:count], :size].astype(np.int32))
            for indices in (schedule.rows, schedule.columns)
        )
        sizes = jnp.abs(jnp.concatenate([self.above / bent, self.jacobian, self.diagonal / bent]))
        first_cone = size + lifting.span(HEAD).start
        # The rows of a cone share their head's scale.
        shared = np.r_[: first_cone + cones.count, first_cone + cones.labels].astype(np.int32)
        rows, columns = take(shared, rows), take(shared, columns)

        def tops(scale: Array) -> Array:
            scaled = sizes * take(scale, rows) * take(scale, columns)
            return largest_at(jnp.concatenate([scaled, scaled]), jnp.concatenate([rows, columns]), scale.size)

        return tops, shared

    def _entries(self, diagonals: Diagonals) -> tuple[Array, Array]:
        cones, (axis, along, across, against) = self.lifting.cones, diagonals.frame
        ratio = jnp.where(along > across, across / along, 1)
        up, down = jnp.sqrt(across * (1 - ratio) / 2), jnp.sqrt(jnp.maximum(across - against, 0) / 2)
        ties = up, cones.on_tails(up) * axis, down, -cones.on_tails(down) * axis
        primal, dual = self.diagonal + diagonals.curvatures, (-diagonals.compliances, -cones.on_rows(across))
        return jnp.concatenate([self.above, self.jacobian, *ties]), jnp.concatenate(
            [primal, *dual, ratio, -jnp.ones_like(ratio)]
        )

    def _row_shifts(self, entries: Array, yields: Array, balance: Array) -> Array:
        """A share of each diagonal entry of J diag(yields) Jᵀ.

        A barrier's curvatures span many decades, so no one shift suits every row.
        """
        structure, links = self.structure, entries[self.above.size :][: self.jacobian.size]
        total = summed(links**2 * take(yields, structure.columns), structure.rows, self.lifting.row_count)
        return tolerances.row_shift(total) * total

"""The KKT matrix as a list of entries."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..form.standard import Derivatives
from ..numerics import tolerances
from ..numerics.indexing import added, largest_at, opaque, summed, take
from .lifting import Lifting
from .structure import SparseStructure
from .system import KKT, Diagonals, Outcome, Shifts, Solve, Units


class SparseKKT(KKT):
    structure: SparseStructure

    def __init__(self, structure: SparseStructure, lifting: Lifting, derivatives: Derivatives, units: Units):
        self.structure, self.lifting = structure, lifting
        self._rows, self._columns = opaque(structure.rows), opaque(structure.columns)
        jacobian = take(lifting.coefficients, structure.links) * take(
            jnp.append(derivatives.jacobian, 1), structure.factors
        )
        self.jacobian = jacobian * take(units.variables, self._columns) / take(units.rows, self._rows)
        # The row and the column of each of H's entries above the diagonal.
        pairs = np.stack(structure.hessian.pairs).astype(np.int32)
        self._pairs, self._mirrored = opaque(pairs), opaque(pairs[::-1])
        left, right = take(units.variables, self._pairs)
        above, diagonal = jnp.split(derivatives.hessian, [left.size])
        self.above = above * left * right / units.objective
        self.diagonal = jnp.pad(diagonal, (0, lifting.size - lifting.x_size)) * units.variables / units.pulls

    def rows_of(self, move: Array) -> Array:
        return summed(self.jacobian * take(move, self._columns), self._rows, self.lifting.row_count)

    def reaction(self, y: Array) -> Array:
        return summed(self.jacobian * take(y, self._rows), self._columns, self.lifting.size)

    def bent(self, move: Array) -> Array:
        return added(self.diagonal * move, self._pairs, self.above * take(move, self._mirrored))

    def row_sizes(self, columns: Array) -> Array:
        sizes = jnp.abs(self.jacobian) * take(columns, self._columns)
        return largest_at(sizes, self._rows, self.lifting.row_count)

    def column_sizes(self, rows: Array) -> Array:
        return largest_at(jnp.abs(self.jacobian) * take(rows, self._rows), self._columns, self.lifting.size)

    def hessian_sizes(self, columns: Array) -> Array:
        sizes = jnp.abs(self.above) * take(columns, self._mirrored)
        return jnp.maximum(largest_at(sizes, self._pairs, columns.size), jnp.abs(self.diagonal) * columns)

    def least_row_shifts(self, yields: Array, balance: Array) -> Array:
        """A share of each diagonal entry of J diag(yields) Jᵀ.

        A barrier's curvatures span many decades, so no one shift suits every row.
        """
        total = summed(self.jacobian**2 * take(yields, self._columns), self._rows, self.lifting.row_count)
        return tolerances.row_shift(total) * total

    def factor(self, diagonals: Diagonals, shifts: Shifts) -> Solve:
        """Each cone has two unknowns more, which carry the part of its D that is not diagonal."""
        lifting, (axis, along, across, against) = self.lifting, diagonals.frame
        size, cones, extra = lifting.size, lifting.cones, (0, 2 * lifting.cone_count)
        ratio = jnp.where(along > across, across / along, 1)
        up, down = jnp.sqrt(across * (1 - ratio) / 2), jnp.sqrt(jnp.maximum(across - against, 0) / 2)
        ties = up, cones.on_tails(up) * axis, down, -cones.on_tails(down) * axis
        dual = -diagonals.compliances, -cones.on_rows(across)
        scale = jnp.pad(jnp.where(diagonals.is_held, 0, shifts.scale), extra, constant_values=1)
        solve = self._factored(
            jnp.concatenate([self.above, self.jacobian, *ties]),
            jnp.concatenate([self.diagonal + diagonals.curvatures, *dual, ratio, -jnp.ones_like(ratio)]),
            self.structure.signs,
            Shifts(scale, jnp.pad(shifts.factored, extra), jnp.pad(shifts.kept, extra)),
        )

        def solved(first: Array, second: Array, tolerance: Array) -> Outcome:
            unknowns, *rest = solve(jnp.pad(jnp.concatenate([first, second]), extra), tolerance)
            return Outcome(unknowns[:size], unknowns[size : size + lifting.row_count], *rest)

        return solved

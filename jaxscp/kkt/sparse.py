"""The KKT matrix as a list of entries."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..form.point import Derivatives
from ..numerics import tolerances
from ..numerics.flat import join
from ..numerics.indexing import added, largest_at, opaque, summed, take
from .lifting import BLOCK, Lifting
from .structure import SparseStructure
from .system import KKT, Diagonals, Outcome, Shifts, Solve, Units


class SparseKKT(KKT):
    structure: SparseStructure

    def __init__(self, structure: SparseStructure, lifting: Lifting, derivatives: Derivatives, units: Units):
        self.structure = structure
        self.lifting = lifting
        self._rows = opaque(structure.rows)
        self._columns = opaque(structure.columns)
        jacobian = take(lifting.coefficients, structure.links)
        jacobian *= take(jnp.append(derivatives.jacobian, 1), structure.factors)
        self.jacobian = jacobian * take(units.variables, self._columns) / take(units.rows, self._rows)
        # The row and the column of each of H's entries above the diagonal.
        pairs = np.stack(structure.hessian.pairs).astype(np.int32)
        self._pairs = opaque(pairs)
        self._mirrored = opaque(pairs[::-1])
        left, right = take(units.variables, self._pairs)
        above, diagonal = jnp.split(derivatives.hessian, [left.size])
        self.above = above * left * right / units.objective
        self.diagonal = (
            jnp.pad(diagonal, (0, lifting.size - lifting.x_size)) * units.variables / units.gradients
        )

    def jprod(self, move: Array) -> Array:
        return summed(self.jacobian * take(move, self._columns), self._rows, self.lifting.row_count)

    def jtprod(self, y: Array) -> Array:
        return summed(self.jacobian * take(y, self._rows), self._columns, self.lifting.size)

    def hprod(self, move: Array) -> Array:
        return added(self.diagonal * move, self._pairs, self.above * take(move, self._mirrored))

    def row_sizes(self, columns: Array) -> Array:
        sizes = jnp.abs(self.jacobian) * take(columns, self._columns)
        return largest_at(sizes, self._rows, self.lifting.row_count)

    def column_sizes(self, rows: Array) -> Array:
        return largest_at(jnp.abs(self.jacobian) * take(rows, self._rows), self._columns, self.lifting.size)

    def hessian_sizes(self, columns: Array) -> Array:
        sizes = jnp.abs(self.above) * take(columns, self._mirrored)
        return jnp.maximum(largest_at(sizes, self._pairs, columns.size), jnp.abs(self.diagonal) * columns)

    def least_row_shifts(self, inverse_curvatures: Array, balance: Array) -> Array:
        """A share of each diagonal entry of J diag(inverse_curvatures) Jᵀ.

        A barrier's curvatures span many decades, so no one shift suits every row.
        """
        total = summed(
            self.jacobian**2 * take(inverse_curvatures, self._columns), self._rows, self.lifting.row_count
        )
        return tolerances.row_shift(total) * self._pooled_in_blocks(total)

    def _pooled_in_blocks(self, sizes: Array) -> Array:
        first = self.lifting.span(BLOCK).start
        return (
            jnp.append(sizes[:first], self.lifting.pooled(sizes)[first:]) if self.structure.fibres else sizes
        )

    def factor(self, diagonals: Diagonals, shifts: Shifts) -> Solve:
        """The rows of each `BlockFamily` are turned into their frames, in which D is diagonal.

        A second-order cone may be long. It has two unknowns more, which carry the rest of its D.
        """
        lifting = self.lifting
        frames = diagonals.frames
        lorentz = self.lifting.lorentz
        size = lifting.size
        first_block = lifting.span(BLOCK).start
        extra = (0, 2 * lorentz.count)
        axis, along, across, against = frames[0] if lorentz.count else lorentz.identity(lifting.dtype)
        ratio = jnp.where(along > across, across / along, 1)
        up, down = jnp.sqrt(across * (1 - ratio) / 2), jnp.sqrt(jnp.maximum(across - against, 0) / 2)
        ties = up, lorentz.on_tails(up) * axis, down, -lorentz.on_tails(down) * axis
        dual = [-diagonals.dual, -lorentz.on_rows(across)]
        entries = [self.above, take(self.jacobian, self.structure.unturned)]
        for (index, family, _), fibres in zip(lifting.cones.blocks, self.structure.fibres, strict=True):
            basis, values = frames[index]
            table = summed(
                take(self.jacobian, fibres.entries), fibres.places, fibres.cones.size * family.width
            )
            entries.append(family.turned(take(basis, fibres.cones), table.reshape(-1, family.width)))
            dual.append(-values)
        scale = jnp.pad(self._scale(diagonals, shifts.scale), extra, constant_values=1)
        solve = self._factored(
            join([*entries, *ties], lifting.dtype),
            join([self.diagonal + diagonals.primal, *dual, ratio, -jnp.ones_like(ratio)], lifting.dtype),
            self.structure.signs,
            Shifts(scale, jnp.pad(shifts.factored, extra), jnp.pad(shifts.kept, extra)),
        )

        def turned(rows: Array) -> Array:
            return join([rows[:first_block], self._turned_blocks(frames, rows)], rows.dtype)

        def solved(first: Array, second: Array, tolerance: Array) -> Outcome:
            unknowns, *rest = solve(jnp.pad(join([first, turned(second)], first.dtype), extra), tolerance)
            dy = jax.linear_transpose(turned, second)(unknowns[size : size + lifting.row_count])[0]
            return Outcome(unknowns[:size], dy, *rest)

        return solved

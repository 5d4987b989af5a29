"""The KKT matrix as dense blocks."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..form.point import Derivatives
from ..linear.condensed import DenseBlocks
from ..linear.maps import matmul
from ..numerics import tolerances
from ..numerics.flat import join
from ..numerics.indexing import take
from .lifting import HEAD, TAIL, Lifting
from .structure import Structure
from .system import KKT, Diagonals, Outcome, Shifts, Solve, Units


class DenseKKT(KKT):
    def __init__(self, structure: Structure, lifting: Lifting, derivatives: Derivatives, units: Units):
        self.structure = structure
        self.lifting = lifting
        extra = 0, lifting.size - lifting.x_size
        jacobian = _lifted(lifting, jnp.pad(derivatives.jacobian, ((0, 0), extra)))
        self.jacobian = jacobian * units.variables / units.rows[:, None]
        self.hessian = jnp.pad(derivatives.hessian, extra) * units.variables / units.gradients[:, None]
        self.diagonal = self.hessian.diagonal()

    def jprod(self, move: Array) -> Array:
        return matmul(self.jacobian, move)

    def jtprod(self, y: Array) -> Array:
        return matmul(y, self.jacobian)

    def hprod(self, move: Array) -> Array:
        return matmul(self.hessian, move)

    def row_sizes(self, columns: Array) -> Array:
        return jnp.max(jnp.abs(self.jacobian) * columns, axis=1)

    def column_sizes(self, rows: Array) -> Array:
        return jnp.max(jnp.abs(self.jacobian) * rows[:, None], axis=0, initial=0)

    def hessian_sizes(self, columns: Array) -> Array:
        return jnp.max(jnp.abs(self.hessian) * columns, axis=1)

    def least_row_shifts(self, inverse_curvatures: Array, balance: Array) -> Array:
        """An active inequality goes before its variables, and must leave them some of their curvature."""
        is_condensed = np.arange(self.lifting.row_count) >= self.structure.algebra.equalities
        return jnp.where(is_condensed, tolerances.condensed_shift(balance) / balance, 0)

    def factor(self, diagonals: Diagonals, shifts: Shifts) -> Solve:
        """A cone's rows are turned into its frame, in which D is diagonal.

        A second-order cone then takes one row more, and those rows come last.
        """
        lifting = self.lifting
        frames = diagonals.frames
        lorentz = self.lifting.lorentz
        size, first_cone = lifting.size, lifting.first_cone
        own = lifting.span(HEAD, TAIL)

        def turned(rows: Array) -> Array:
            if not lifting.cones.count:
                return rows
            resolved = lorentz.resolved(frames[0].axis, rows[own]) if lorentz.count else rows[own]
            blocks = self._turned_blocks(frames, rows)
            return join(
                [rows[:first_cone], resolved[: lorentz.owners.size], blocks, resolved[lorentz.owners.size :]],
                rows.dtype,
            )

        dual_diagonal = [diagonals.dual, *(frames[index].values for index, *_ in lifting.cones.blocks)]
        if lorentz.count:
            _, along, across, against = frames[0]
            dual_diagonal = [dual_diagonal[0], along, lorentz.on_tails(across), *dual_diagonal[1:], against]
        diagonal = join(
            [self.diagonal + diagonals.primal, -join(dual_diagonal, lifting.dtype)], lifting.dtype
        )
        shifts = shifts._replace(scale=self._scale(diagonals, shifts.scale))
        shifts = Shifts(*(jnp.append(each, each[size + first_cone :][: lorentz.count]) for each in shifts))
        above = jnp.where(jnp.eye(size, dtype=bool), 0, self.hessian)
        solve = self._factored(
            DenseBlocks(above, jax.vmap(turned, 1, 1)(self.jacobian) if frames else self.jacobian),
            diagonal,
            np.repeat(np.array([1, -1], np.int8), [size, diagonal.size - size]),
            shifts._replace(scale=jnp.where(diagonal == -jnp.inf, 0, shifts.scale)),
        )

        def solved(first: Array, second: Array, tolerance: Array) -> Outcome:
            unknowns, *rest = solve(join([first, turned(second)], first.dtype), tolerance)
            return Outcome(unknowns[:size], jax.linear_transpose(turned, second)(unknowns[size:])[0], *rest)

        return solved


def _lifted(lifting: Lifting, jacobian: Array) -> Array:
    """R's Jacobian, from F's."""
    count = len(jacobian)
    rows, sources, coefficients = lifting.rows, lifting.sources, lifting.coefficients
    matrix = jnp.zeros((lifting.row_count, lifting.size), jacobian.dtype)
    through, direct = (np.flatnonzero(each).astype(np.int32) for each in (sources < count, sources >= count))
    if through.size:
        lines = take(coefficients, through)[:, None] * take(jacobian, sources[through])
        is_plain = np.array_equal(rows[through], np.arange(lifting.row_count))
        matrix = lines if is_plain else matrix.at[rows[through]].add(lines)
    if direct.size:
        matrix = matrix.at[rows[direct], sources[direct] - count].add(take(coefficients, direct))
    return matrix

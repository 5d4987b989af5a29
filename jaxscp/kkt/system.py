"""The KKT system of a lifted problem, with R's Jacobian J and the Lagrangian's Hessian H:

    (H + Σ) dv + Jᵀdy = first,     J dv − D dy = second

D is diagonal but for the cones. All is in `Units`.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..linear.base import Entries, Symmetric
from ..numerics.arrays import norm
from ..numerics.flat import join
from .barriers import Frames
from .lifting import BLOCK, Lifting
from .structure import Structure


class Units(NamedTuple):
    """Powers of two, by which v, R and the objective are divided."""

    variables: Array
    rows: Array
    objective: Array

    @classmethod
    def ones(cls, lifting: Lifting) -> "Units":
        return cls(*(jnp.ones(shape, lifting.dtype) for shape in (lifting.size, lifting.row_count, ())))

    @property
    def gradients(self) -> Array:
        return self.objective / self.variables

    @property
    def multipliers(self) -> Array:
        return self.objective / self.rows


class Diagonals(NamedTuple):
    primal: Array  # Σ, which the bounds' barriers add to H
    dual: Array  # D, on the rows before the cones
    frames: Frames  # D, on the cones
    is_held: Array  # the entries of (dv, dy) that stay zero, as if their diagonal entry were infinite


class Shifts(NamedTuple):
    """What makes the matrix quasi-definite, with an entry for each of (dv, dy)."""

    scale: Array  # by which its row and column are multiplied first
    factored: Array  # the shift of the matrix that is factored
    kept: Array  # the part of it that refinement does not take back


class Outcome(NamedTuple):
    dv: Array
    dy: Array
    has_inertia: Array  # that of a minimum
    misses: Array  # the residuals of the two equations, over the size of the right side


# From `first`, `second` and the residual that is good enough.
Solve = Callable[[Array, Array, Array], Outcome]


class KKT(abc.ABC):
    """The matrix at one iterate. Its products have the names that NLPModels gives them."""

    structure: Structure
    lifting: Lifting
    diagonal: Array  # H's

    @abc.abstractmethod
    def jprod(self, move: Array) -> Array:
        """J move."""

    @abc.abstractmethod
    def jtprod(self, y: Array) -> Array:
        """Jᵀy."""

    @abc.abstractmethod
    def hprod(self, move: Array) -> Array:
        """H move."""

    @abc.abstractmethod
    def row_sizes(self, columns: Array) -> Array:
        """The largest magnitude in each row of J diag(columns)."""

    @abc.abstractmethod
    def column_sizes(self, rows: Array) -> Array:
        """The largest magnitude in each column of diag(rows) J."""

    @abc.abstractmethod
    def hessian_sizes(self, columns: Array) -> Array:
        """The largest magnitude in each row of H diag(columns)."""

    @abc.abstractmethod
    def least_row_shifts(self, inverse_curvatures: Array, balance: Array) -> Array:
        """The least shift of each row that this algebra can factor with.

        `inverse_curvatures` are one over the curvatures that barriers give the variables. The variables'
        shift is multiplied by `balance`, and the rows' is divided by it.
        """

    @abc.abstractmethod
    def factor(self, diagonals: Diagonals, shifts: Shifts) -> Solve:
        """Factor the whole matrix, and return the function that solves with it."""

    def _scale(self, diagonals: Diagonals, scale: Array) -> Array:
        """The scale, with zeros for what is held. The huge D of a cone's slack direction must not count."""
        blocks = self.lifting.cones.blocks
        first = self.lifting.size + self.lifting.span(BLOCK).start
        if blocks:
            values = join([diagonals.frames[index].values for index, *_ in blocks], scale.dtype)
            scale = scale.at[first:].min(1 / jnp.sqrt(values))
        return jnp.where(diagonals.is_held, 0, scale)

    def _turned_blocks(self, frames: Frames, rows: Array) -> Array:
        """The rows of each `BlockFamily`, in the basis of its frame."""
        own = rows[self.lifting.first_cone :]
        blocks = self.lifting.cones.blocks
        return join(
            [each.turned(frames[i].basis, each.each(own[span])) for i, each, span in blocks], rows.dtype
        )

    def _factored(
        self, entries: Any, diagonal: Array, signs: np.ndarray, shifts: Shifts
    ) -> Callable[[Array, Array], tuple[Array, Array, Array]]:
        """Factor the scaled and shifted matrix. A zero in the scale holds its unknown at zero.

        The result maps a right side and a tolerance to the unknowns, `has_inertia` and `misses`.
        """
        algebra = self.structure.algebra
        size = self.lifting.size
        scale, factored, kept = shifts
        entries = algebra.scaled(entries, scale)
        diagonal = jnp.where(scale == 0, signs, diagonal * scale**2) + signs * kept
        stored = Entries(entries, diagonal, signs, jnp.maximum(factored - kept, 0))
        solver = algebra.factor(
            Symmetric(algebra.product(entries, diagonal), diagonal, False, entries=stored)
        )

        def solve(right_side: Array, tolerance: Array) -> tuple[Array, Array, Array]:
            right_side = jnp.where(scale == 0, 0, scale * right_side)
            solved = solver(right_side, tolerance)
            misses = jnp.stack([norm(solved.residual[:size]), norm(solved.residual[size:])])
            return (
                scale * solved.x,
                solved.finished,
                jnp.where(misses > tolerance, misses / norm(right_side), 0),
            )

        return solve

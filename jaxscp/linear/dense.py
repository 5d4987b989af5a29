"""Direct solves with a system's whole matrix."""

from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..numerics import limits, tolerances
from ..numerics.arrays import epsilon, largest, positive_or
from ..numerics.branches import only_if
from ..numerics.probes import probe_like
from ..numerics.stacks import cholesky
from .base import Algebra, Linear, Solved, Solver, Symmetric
from .maps import on_basis


class Dense(Algebra):
    width: int = eqx.field(static=True)

    is_direct: ClassVar[bool] = True

    def factor(self, system: Symmetric) -> Solver:
        matrix = system.matrix() if system.matrix else on_basis(system.apply, system.like, self.width)
        solve = _positive_definite(matrix) if system.is_definite else _least_squares(matrix)
        return lambda right_side, _: Solved(solve(right_side))


def _positive_definite(matrix: Array) -> Linear:
    # Lineax's Cholesky would symmetrise the matrix first, and always calls LAPACK.
    if len(matrix) <= limits.INLINE_SOLVE:
        return partial(_eliminate, matrix)
    return partial(jax.scipy.linalg.cho_solve, (cholesky(matrix), True))


def _least_squares(matrix: Array) -> Linear:
    """By LU if the matrix is regular but for rows of zeros, since an SVD takes ten times as long."""
    matrix = jnp.nan_to_num(matrix)
    scale = _equilibration(matrix)
    scaled = scale[:, None] * matrix * scale
    is_empty = ~jnp.any(matrix != 0, axis=1)
    by_lu = partial(jax.scipy.linalg.lu_solve, jax.scipy.linalg.lu_factor(scaled + jnp.diag(is_empty)))
    # The entries are near one, so the answer to a random right side shows the condition number.
    is_regular = largest(by_lu(probe_like(scale))) < epsilon(scale) ** -0.5

    def by_svd(right_side: Array, _: Array) -> Array:
        return jnp.linalg.lstsq(scaled, right_side, rcond=tolerances.gradient_rounding(matrix))[0]

    def solve(right_side: Array) -> Array:
        right_side = jnp.where(is_empty, 0, scale * right_side)
        return scale * only_if(~is_regular, partial(by_svd, right_side), by_lu(right_side))

    return solve


def _equilibration(matrix: Array) -> Array:
    """Ruiz's scaling s, which brings the largest entry of each row of s M s near one.

    The system's units make a typical entry one, so a row far below that is rounding error.
    """
    limit = tolerances.largest_equilibration(matrix)

    def refine(_: Any, scale: Array) -> Array:
        sizes = scale * jnp.max(jnp.abs(matrix) * scale, axis=1)
        return jnp.minimum(scale * positive_or(sizes, 1) ** -0.5, limit)

    return jax.lax.fori_loop(0, 3, refine, jnp.ones(len(matrix), matrix.dtype))


def _eliminate(matrix: Array, right_side: Array) -> Array:
    """Gauss-Jordan elimination, whose pivots are all positive exactly if the matrix is definite."""
    positions = jnp.arange(right_side.size)

    def clear_column(i: Array, table: Array) -> Array:
        row = jax.lax.dynamic_index_in_dim(table, i, 0)
        column = jax.lax.dynamic_index_in_dim(table, i, 1)
        pivot = jax.lax.dynamic_index_in_dim(row, i, 1)
        row = row / jnp.where(pivot > 0, pivot, jnp.nan)
        return jnp.where((positions == i)[:, None], row, table - column * row)

    table = jnp.concatenate([matrix, right_side[:, None]], axis=1)
    return jax.lax.fori_loop(0, right_side.size, clear_column, table)[:, -1]

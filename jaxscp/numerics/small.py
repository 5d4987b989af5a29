"""Dense algebra that stays out of BLAS and LAPACK when a call would cost more than the work."""

import jax
import jax.numpy as jnp
from jax import Array

_FUSED_ENTRIES = 4095
_ELIMINATED_SIZE = 48


def matmul(a: Array, b: Array) -> Array:
    """a @ b for vectors and matrices."""
    if b.ndim == 1 and a.size <= _FUSED_ENTRIES:
        return jnp.sum(a * b, axis=-1)
    if b.ndim == 2 and (a.size * b.shape[1] <= _FUSED_ENTRIES or len(b) <= 1):
        return jnp.sum(a[..., None] * b, axis=-2)
    return jnp.matmul(a, b, precision="highest")


def solve_positive_definite(matrix: Array, right_side: Array) -> Array:
    """matrix⁻¹ right_side, with NaN entries if the matrix is not positive definite."""
    if right_side.size <= _ELIMINATED_SIZE:
        return _eliminate(matrix, right_side)
    factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    return jax.scipy.linalg.cho_solve((factor, True), right_side)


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

"""Dense algebra that stays out of BLAS and LAPACK when a call would cost more than the work."""

import jax
import jax.numpy as jnp
from jax import Array

_FUSED_ENTRIES = 4096


def matmul(a: Array, b: Array) -> Array:
    """a @ b for vectors and matrices."""
    if b.ndim == 1 and a.size <= _FUSED_ENTRIES:
        return jnp.sum(a * b, axis=-1)
    if b.ndim == 2 and (a.size * b.shape[1] <= _FUSED_ENTRIES or len(b) <= 1):
        return jnp.sum(a[..., None] * b, axis=-2)
    return jnp.matmul(a, b, precision="highest")


def solve_positive_definite(matrix: Array, right_side: Array) -> Array:
    """matrix⁻¹ right_side, with NaN entries if the matrix is not positive definite."""
    factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    return jax.scipy.linalg.cho_solve((factor, True), right_side)

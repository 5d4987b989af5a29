"""Products and factorisations of stacks of matrices."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from . import limits
from .arrays import positive_or

# Jacobi's method converges quadratically, and after this many sweeps a 3×3 matrix is diagonal to rounding.
_SWEEPS = 5


def product(matrices: Array, right: Array) -> Array:
    """matrices @ right, for a stack `right`. `matrices` may have more leading axes."""
    if right.shape[-2] <= limits.WRITTEN_OUT_ORDER:
        return sum(matrices[..., k, None] * right[..., None, k, :] for k in range(right.shape[-2]))  # type: ignore[return-value]
    return jnp.einsum("...cij,cjk->...cik", matrices, right, precision="highest")


def cholesky(matrices: Array) -> Array:
    return jax.lax.linalg.cholesky(matrices, symmetrize_input=False)


def eigh(matrices: Array) -> tuple[Array, Array]:
    """The eigenvalues, in any order, and the eigenvectors as columns."""
    vectors, values = jax.lax.linalg.eigh(matrices, symmetrize_input=False, sort_eigenvalues=False)
    return values, vectors


def gram_eigh(factors: Array) -> tuple[Array, Array]:
    """`eigh` of F Fᵀ, for a stack of F with three rows, by the one-sided Jacobi method (Hestenes, 1958).

    It never forms F Fᵀ, and so keeps the digits of eigenvalues far below the largest one's rounding.
    """
    count, _, width = factors.shape
    # The stack is the last axis, which the vector units run along.
    identity = jnp.broadcast_to(np.eye(3, dtype=factors.dtype)[..., None], (3, 3, count))

    def rotated(_: Any, rows: Array) -> Array:
        first, second, third = rows
        a = first[:width]
        b = second[:width]
        gap = jnp.sum(b * b - a * a, axis=0)
        link = 2 * jnp.sum(a * b, axis=0)
        tangent = jnp.where(gap < 0, -link, link) / positive_or(jnp.abs(gap) + jnp.hypot(gap, link), 1)
        cosine = jax.lax.rsqrt(1 + tangent**2)
        return jnp.stack([cosine * (tangent * first + second), third, cosine * (first - tangent * second)])

    rows = jnp.concatenate([factors.transpose(1, 2, 0), identity], axis=1)
    rows = jax.lax.fori_loop(0, 3 * _SWEEPS, rotated, rows)
    return jnp.sum(rows[:, :width] ** 2, axis=1).T, rows[:, width:].transpose(2, 1, 0)

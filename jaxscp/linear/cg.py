"""Preconditioned conjugate gradients that report negative curvature, which Lineax's do not."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..numerics.arrays import inner
from .base import Linear, Solved


def conjugate_gradients(
    apply: Linear, right_side: Array, precondition: Linear, tolerance: Array, max_steps: int
) -> Solved:
    """An approximate solution, NaN if `apply` proves not positive definite."""

    def unfinished(carry: Any) -> Array:
        _, residual, _, _, count = carry
        return (inner(residual, residual) > tolerance**2) & (count < max_steps)

    def step(carry: Any) -> Any:
        solution, residual, search, previous, count = carry
        scaled = precondition(residual)
        size = inner(residual, scaled)
        search = scaled + (size / previous) * search
        image = apply(search)
        curvature = inner(search, image)
        length = jnp.where(curvature > 0, size / curvature, jnp.nan)
        return solution + length * search, residual - length * image, search, size, count + 1

    zero = jnp.zeros_like(right_side)
    start = (zero, right_side, zero, jnp.ones((), zero.dtype), jnp.int32(0))
    solution, *_, count = jax.lax.while_loop(unfinished, step, start)
    return Solved(solution, count)

"""Solving with the factors of a shifted matrix, and refining against the matrix itself."""

import operator
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..numerics import tolerances
from ..numerics.arrays import inner, norm, positive_or
from .base import Linear, Solved, Solver

# A shift distorts only a few modes, so this many refinements remove nearly all of its error.
_REFINEMENTS = 4


def refining(apply: Linear, inverse: Linear, is_sound: Array) -> Solver:
    """A solver for `apply`, from the `inverse` of a matrix near it.

    `is_sound` says that the factors have the expected inertia. If not, a solution is zero and is not
    `finished`.
    """

    def solve(right_side: Array, tolerance: Array) -> Solved:
        solved = _refined(apply, inverse, jnp.where(is_sound, right_side, 0), tolerance)
        return solved._replace(finished=is_sound)

    return solve


def _refined(apply: Linear, inverse: Linear, right_side: Array, tolerance: Array) -> Solved:
    """One solve, and then generalised conjugate residuals for the few modes that a shift distorts."""

    def step(carry: Any) -> Any:
        x, residual, before, basis, count, _ = carry
        move = inverse(residual)
        pair = jnp.stack([move, apply(move)])
        overlaps = jnp.matmul(basis[:, 1], pair[1], precision="highest")
        pair -= reduce(operator.add, (overlaps[k] * basis[k] for k in range(len(basis))))
        length = positive_or(norm(pair[1]), jnp.inf)
        # The first solve is taken whole. It is a proximal step, and good even where the residual stays.
        share = jnp.where(count == 0, 1, inner(pair[1], residual) / length**2)
        residual -= share * pair[1]
        size = norm(residual)
        goes_on = (
            (size > jnp.maximum(tolerance, floor))
            & ((size < 0.9 * before) | (count == 0))
            & (count < _REFINEMENTS)
        )
        basis = jax.lax.dynamic_update_index_in_dim(
            basis, pair * (count > 0) / length, jnp.maximum(count - 1, 0), 0
        )
        return x + share * pair[0], residual, size, basis, count + 1, goes_on

    size = norm(right_side)
    floor = tolerances.sum_rounding(size) * size
    blank = jnp.zeros((_REFINEMENTS - 1, 2, right_side.size), size.dtype)
    start = jnp.zeros_like(right_side), right_side, size, blank, jnp.int32(0), size > 0
    x, residual, *_, count, _ = jax.lax.while_loop(lambda carry: carry[-1], step, start)
    return Solved(x, count, residual=residual)

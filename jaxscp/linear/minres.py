"""MINRES (Paige and Saunders, 1975), for symmetric systems that are indefinite or singular.

Lineax has none. Its GMRES restarts, and its least-squares solvers square the condition number.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..numerics.arrays import inner, norm, positive_or
from .base import Linear, Solved


class _Recurrence(NamedTuple):
    solution: Array
    basis: tuple[Array, Array]  # the last two Lanczos vectors, newest first
    searches: tuple[Array, Array]
    coupling: Array  # the Lanczos coefficient between the two vectors
    cosines: tuple[Array, Array]  # of the last two Givens rotations
    sines: tuple[Array, Array]
    residual: Array  # signed
    size: Array  # an estimate of the operator's norm
    steps: Array
    done: Array


def minres(apply: Linear, right_side: Array, tolerance: Array, max_steps: int) -> Solved:
    """Stops at a small residual or, if the system is singular, at a least-squares solution."""
    start_size = norm(right_side)
    rtol = tolerance / positive_or(start_size, 1)

    def step(r: _Recurrence) -> _Recurrence:
        image = apply(r.basis[0]) - r.coupling * r.basis[1]
        diagonal = inner(r.basis[0], image)
        image -= diagonal * r.basis[0]
        coupling = norm(image)
        # The new column of the tridiagonal matrix, after the two earlier rotations.
        far = r.sines[1] * r.coupling
        turned = r.cosines[1] * r.coupling
        near = r.cosines[0] * turned + r.sines[0] * diagonal
        pivot = r.cosines[0] * diagonal - r.sines[0] * turned
        size = jnp.maximum(r.size, jnp.abs(diagonal) + coupling)
        orthogonal = jnp.hypot(pivot, r.cosines[0] * coupling) <= 0.1 * rtol * size
        length = positive_or(jnp.hypot(pivot, coupling), 1)
        cosine, sine = pivot / length, coupling / length
        search = (r.basis[0] - near * r.searches[0] - far * r.searches[1]) / length
        residual = -sine * r.residual
        return _Recurrence(
            r.solution + jnp.where(orthogonal, 0, cosine * r.residual) * search,
            (image / positive_or(coupling, 1), r.basis[0]),
            (search, r.searches[0]),
            coupling,
            (cosine, r.cosines[0]),
            (sine, r.sines[0]),
            residual,
            size,
            r.steps + 1,
            orthogonal | ~(jnp.abs(residual) > tolerance),
        )

    blank = jnp.zeros_like(right_side)
    zero = jnp.zeros_like(start_size)
    one = jnp.ones_like(start_size)
    first = right_side / positive_or(start_size, 1)
    start = _Recurrence(
        solution=blank,
        basis=(first, blank),
        searches=(blank, blank),
        coupling=zero,
        cosines=(one, one),
        sines=(zero, zero),
        residual=start_size,
        size=zero,
        steps=jnp.int32(0),
        done=start_size == 0,
    )
    end = jax.lax.while_loop(lambda r: ~r.done & (r.steps < max_steps), step, start)
    return Solved(end.solution, end.steps, end.done)

"""Direct solves with a dense quasi-definite matrix [[P, Jᵀ], [J, −D]] whose D is diagonal.

The rows are eliminated into P + Jᵀ W J, which has a Cholesky factor only if the inertia is right. An
equality's D is nearly zero, and its whole weight would round P away. So it gives a moderate one, and the rest
of it goes into a Schur complement (Golub and Greif, 2003).
"""

from functools import partial
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..numerics import tolerances
from ..numerics.arrays import all_finite
from ..numerics.flat import join
from ..numerics.stacks import cholesky
from .base import Algebra, Linear, Solver, Symmetric
from .maps import matmul
from .refinement import refining


class DenseBlocks(NamedTuple):
    """The matrix without its diagonal."""

    primal: Array
    jacobian: Array  # J, whose first rows are the equalities


class Condensed(Algebra):
    equalities: int = eqx.field(static=True)

    is_direct: ClassVar[bool] = True

    def product(self, entries: DenseBlocks, diagonal: Array) -> Linear:
        def apply(unknowns: Array) -> Array:
            v, y = unknowns[: len(entries.primal)], unknowns[len(entries.primal) :]
            first = matmul(entries.primal, v) + matmul(y, entries.jacobian)
            return diagonal * unknowns + join([first, matmul(entries.jacobian, v)], v.dtype)

        return apply

    def scaled(self, entries: DenseBlocks, scale: Array) -> DenseBlocks:
        columns, rows = scale[: len(entries.primal)], scale[len(entries.primal) :]
        return DenseBlocks(
            columns[:, None] * entries.primal * columns, rows[:, None] * entries.jacobian * columns
        )

    def factor(self, system: Symmetric) -> Solver:
        assert system.entries is not None
        blocks, diagonal, signs, shift = system.entries
        factors, is_sound = factored(blocks, diagonal + signs * shift, self.equalities)
        return refining(system.apply, partial(substituted, factors, blocks.jacobian), is_sound)


class Factors(NamedTuple):
    lower: Array  # of P + Jᵀ W J
    weights: Array  # W
    border: Array  # the equalities' rows of J, times the inverse of `lower`'s transpose
    schur: Array  # the Cholesky factor of their Schur complement
    rest: Array  # the share of each equality's multiplier that its weight does not carry


def factored(blocks: DenseBlocks, diagonal: Array, equalities: int) -> tuple[Factors, Array]:
    """The factors, and whether the matrix has the inertia of a minimum."""
    primal, jacobian = blocks
    size = len(primal)
    dual_diagonal = -diagonal[size:]
    softening = tolerances.condensed_softening(diagonal)
    weights = 1 / dual_diagonal.at[:equalities].add(softening)
    # XLA would fold the transpose into the product, which then takes nearly twice as long on a CPU.
    normal = matmul(jax.lax.optimization_barrier(jacobian.T * weights), jacobian)
    lower, border = _bordered(
        _shifted(primal + normal, diagonal[:size], normal.diagonal()), jacobian[:equalities]
    )
    rest = softening * weights[:equalities]
    is_sound = all_finite(lower.diagonal())
    schur = gram = matmul(border, border.T)
    if equalities:
        schur = cholesky(_shifted(gram, dual_diagonal[:equalities] / rest, gram.diagonal()))
        is_sound &= all_finite(schur.diagonal())
    return Factors(lower, weights, border, schur, rest), is_sound


def substituted(factors: Factors, jacobian: Array, right_side: Array) -> Array:
    lower, weights, border, schur, rest = factors
    size, equalities = len(lower), len(rest)
    divide = partial(jax.scipy.linalg.solve_triangular, lower, lower=True)
    second = right_side[size:]
    half = divide(right_side[:size] + matmul(weights * second, jacobian))
    carried = second[:equalities]
    if equalities:
        carried = jax.scipy.linalg.cho_solve((schur, True), matmul(border, half) - carried)
        half -= matmul(carried, border)
    v = divide(half, trans=1)
    y = weights * (matmul(jacobian, v) - second)
    return join([v, carried / rest, y[equalities:]], v.dtype)


def _shifted(matrix: Array, diagonal: Array, summed: Array) -> Array:
    """With `diagonal` added, and as much more as rounding may have taken from a sum of that size."""
    return matrix + jnp.diag(diagonal + tolerances.beyond_rounding(matrix) * summed)


def _bordered(matrix: Array, border: Array) -> tuple[Array, Array]:
    """The Cholesky factor L, and border L⁻ᵀ.

    Both come of one factorisation, whose corner is large enough to keep it definite. A triangular solve with
    many right sides would wake BLAS's threads at any size, and they spin on the cores that XLA needs.
    """
    size = len(matrix)
    corner = jnp.finfo(matrix.dtype).max ** 0.5 * jnp.eye(len(border), dtype=matrix.dtype)
    whole = cholesky(jnp.block([[matrix, jnp.zeros_like(border.T)], [border, corner]]))
    return whole[:size, :size], whole[size:, :size]

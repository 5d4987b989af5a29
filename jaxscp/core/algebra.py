"""The ways to hold the KKT matrix. The pass is the same for each, and size alone chooses among them."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..linear import condensed
from ..linear.condensed import DenseBlocks
from ..linear.maps import matmul
from ..linear.sparse import multifrontal
from ..linear.sparse.schedule import Schedule
from ..numerics import tolerances
from ..numerics.flat import join
from ..numerics.indexing import opaque, summed, take


class Algebra(Protocol):
    """`entries` are those off the diagonal. `linear.sparse.flat.Flat` is the usual algebra."""

    def scaled(self, entries: Any, left: Array, right: Array) -> Any:
        """The entries, each times its row's `left` and its column's `right`."""

    def products(self, entries: Any, x: Array, of: Callable[[Array], Array]) -> Sequence[Array]:
        """Two products of `of(entries)`: with the variables' part of x, and with the multipliers' part."""

    def factor(self, diagonal: Array, entries: Any) -> tuple[Any, Array]:
        """The factors, and whether the matrix has the inertia of a minimum."""

    def solve(self, factors: Any, entries: Any, right_side: Array) -> Array: ...


class Multifrontal(eqx.Module):
    """For a sparse matrix whose fronts are large enough to be eliminated as dense blocks."""

    schedule: Schedule = eqx.field(static=True)
    primal_size: int = eqx.field(static=True)

    def scaled(self, entries: Array, left: Array, right: Array) -> Array:
        return entries * take(left, opaque(self.schedule.rows)) * take(right, opaque(self.schedule.columns))

    def products(self, entries: Array, x: Array, of: Callable[[Array], Array]) -> Sequence[Array]:
        rows, columns = self.schedule.rows, self.schedule.columns
        sources = np.r_[columns, rows]
        targets = (np.r_[rows, columns] + x.size * (sources >= self.primal_size)).astype(np.int32)
        terms = jnp.tile(of(entries), 2) * take(x, opaque(sources))
        return jnp.split(summed(terms, opaque(targets), 2 * x.size), 2)

    def factor(self, diagonal: Array, entries: Array) -> tuple[multifrontal.Factors, Array]:
        signs = np.where(np.arange(diagonal.size) < self.primal_size, 1, -1)
        factors = multifrontal.factor(self.schedule, entries, diagonal, signs)
        is_finite = jnp.isfinite(jnp.sum(0 * factors.pivots))
        return factors, is_finite & (factors.negatives == diagonal.size - self.primal_size)

    def solve(self, factors: multifrontal.Factors, entries: Array, right_side: Array) -> Array:
        return multifrontal.substitute(self.schedule, factors, right_side)


class Dense(eqx.Module):
    """For a large matrix with no pattern. Its first rows are the `equalities`."""

    equalities: int = eqx.field(static=True)

    def scaled(self, entries: DenseBlocks, left: Array, right: Array) -> DenseBlocks:
        size = len(entries.primal)
        columns = right[:size]
        return DenseBlocks(
            left[:size, None] * entries.primal * columns, left[size:, None] * entries.jacobian * columns
        )

    def products(self, entries: DenseBlocks, x: Array, of: Callable[[Array], Array]) -> Sequence[Array]:
        primal, jacobian = map(of, entries)
        v, y = x[: len(primal)], x[len(primal) :]
        return join([matmul(primal, v), matmul(jacobian, v)], x.dtype), jnp.pad(
            matmul(y, jacobian), (0, y.size)
        )

    def factor(self, diagonal: Array, entries: DenseBlocks) -> tuple[condensed.Factors, Array]:
        # An active row's weight is one over its diagonal, and must not round the Hessian away.
        size = len(entries.primal) + self.equalities
        least = tolerances.condensed_shift(diagonal) * jnp.sum(
            entries.jacobian[self.equalities :] ** 2, axis=1
        )
        diagonal = join([diagonal[:size], jnp.minimum(diagonal[size:], -least)], diagonal.dtype)
        return condensed.factored(entries, diagonal, self.equalities)

    def solve(self, factors: condensed.Factors, entries: DenseBlocks, right_side: Array) -> Array:
        return condensed.substituted(factors, entries.jacobian, right_side)

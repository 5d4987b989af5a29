"""Curvature from the changes of the gradient, for functions that have no second derivative."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..form import Point, StandardForm
from ..linear.maps import LinearMap, matmul, on_basis
from ..numerics import tolerances
from ..numerics.arrays import inner, largest, norm, positive_or
from ..numerics.trees import select

# The limited-memory method keeps this many pairs.
_MEMORY = 30
# Powell's damping: an update keeps at least this share of the curvature along its move.
_LEAST_SHARE = 0.2


class Pairs(NamedTuple):
    """The last moves, oldest first, and the changes that they made in the Lagrangian's gradient."""

    moves: Array
    changes: Array

    @classmethod
    def none(cls, x: Array) -> "Pairs":
        return cls(*[jnp.zeros((_MEMORY, x.size), x.dtype)] * 2)

    def after(self, form: StandardForm, point: Point, trial: Point, accepted: Array) -> "Pairs":
        """These pairs with the newest. A rejected trial counts too, unless its curvature is quite another."""
        move = trial.x - point.x
        before = point.gradient + form.jacobian(point).transpose(trial.y)
        newest = move, trial.grad_lag - before
        is_near = accepted | (norm(newest[1]) <= 100 * self.curvature * norm(move))
        is_telling = trial.is_finite & is_near & _is_measurable(move, point.x)
        pairs = Pairs(*(jnp.concatenate([old[1:], new[None]]) for old, new in zip(self, newest, strict=True)))
        return select(is_telling, pairs, self)

    @property
    def curvature(self) -> Array:
        """The curvature along the last move."""
        return norm(self.changes[-1]) / positive_or(norm(self.moves[-1]), jnp.inf)

    def hessian(self, is_formed: bool) -> LinearMap:
        """The L-BFGS matrix, by damped updates that each take one outer product away and add another."""
        lengths = jnp.linalg.norm(self.moves, axis=1)
        curvatures = jnp.linalg.norm(self.changes, axis=1) / positive_or(lengths, jnp.inf)
        base = positive_or(self.curvature, jnp.max(curvatures))

        def product(factors: tuple[Array, ...], v: Array) -> Array:
            added, removed = factors
            return base * v + (added @ v) @ added - (removed @ v) @ removed

        def update(i: Array, factors: tuple[Array, Array]) -> tuple[Array, Array]:
            added, removed = _bfgs_vectors(self.moves[i], self.changes[i], product(factors, self.moves[i]))
            return factors[0].at[i].set(added), factors[1].at[i].set(removed)

        factors = jax.lax.fori_loop(0, len(self.moves), update, (jnp.zeros_like(self.moves),) * 2)

        def apply(v: Array) -> Array:
            return product(factors, v)

        return LinearMap.of_matrix(on_basis(apply, self.moves[0])) if is_formed else LinearMap(apply, apply)


def _bfgs_vectors(move: Array, change: Array, expected: Array) -> tuple[Array, Array]:
    """An update adds the first one's outer product and takes the second's away."""
    old, new = inner(move, expected), inner(move, change)
    share = jnp.where(new < _LEAST_SHARE * old, (1 - _LEAST_SHARE) * old / (old - new), 1)
    damped = share * change + (1 - share) * expected
    added, removed = (
        jnp.where(old > 0, each / jnp.sqrt(positive_or(inner(move, each), jnp.inf)), 0)
        for each in (damped, expected)
    )
    return added, removed


def bfgs_updated(matrix: Array, x: Array, move: Array, change: Array) -> Array:
    """A dense matrix after a move to `x`. A zero one first takes the curvature that the move has found."""
    first = norm(change) / positive_or(norm(move), jnp.inf) * jnp.eye(x.size, dtype=x.dtype)
    start = jnp.where(jnp.any(matrix != 0), matrix, first)
    added, removed = _bfgs_vectors(move, change, matmul(start, move))
    updated = start + jnp.outer(added, added) - jnp.outer(removed, removed)
    return jnp.where(_is_measurable(move, x), updated, matrix)


def _is_measurable(move: Array, x: Array) -> Array:
    return largest(move) > 100 * tolerances.prox_rounding(move) * largest(x)

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import sparse

from ..inputs.foreign import is_jax_sparse
from ..inputs.parameters import Checked
from ..numerics.trees import replace
from ..runtime.indices import reader
from .ball import Ball
from .base import Domain
from .box import Box
from .polyhedron import Polyhedron
from .simplex import Simplex


class Intersection(Checked):
    """What a list of domains becomes in a `Problem`."""

    parts: tuple[Domain, ...]


def as_domain(given: Any) -> Any:
    """A list of domains as one, or None if it is empty."""
    if not isinstance(given, list | tuple):
        return given
    return Intersection(tuple(given)) if len(given) > 1 else next(iter(given), None)


def parts_of(domain: Domain | Intersection | None) -> tuple[Domain, ...]:
    if isinstance(domain, Intersection):
        return domain.parts
    return () if domain is None else (domain,)


def merged(parts: list[tuple[Domain, np.ndarray]], like: Array) -> Box:
    """One `Box` or `Polyhedron` over all of x, from fitted domains and the entries of each."""
    size, dtype = like.size, like.dtype
    lower, upper = jnp.full(size, -jnp.inf, dtype), jnp.full(size, jnp.inf, dtype)
    below: list[tuple[Any, Any, np.ndarray]] = []
    equal: list[tuple[Any, Any, np.ndarray]] = []
    for part, entries in parts:
        assert not isinstance(part, Ball)
        own = (part.lower.ravel(), part.upper.ravel()) if isinstance(part, Box) else (0, jnp.inf)
        # Where two bounds tie, the whole derivative goes to the earlier.
        lower = lower.at[entries].set(jnp.where(lower[entries] >= own[0], lower[entries], own[0]))
        upper = upper.at[entries].set(jnp.where(upper[entries] <= own[1], upper[entries], own[1]))
        if isinstance(part, Simplex):
            equal.append((np.ones((1, entries.size), dtype), part.total, entries))
        if isinstance(part, Polyhedron):
            below += [(part.A, part.b, entries)] * (part.A is not None)
            equal += [(part.A_eq, part.b_eq, entries)] * (part.A_eq is not None)
    lower = lower.reshape(like.shape)
    upper = upper.reshape(like.shape)
    if not below and not equal:
        return replace(Box(), lower=lower, upper=upper)
    (A, b), (A_eq, b_eq) = _stacked(below, size), _stacked(equal, size)
    return replace(Polyhedron(), A=A, b=b, A_eq=A_eq, b_eq=b_eq, lower=lower, upper=upper)


def _stacked(rows: list[tuple[Any, Any, np.ndarray]], size: int) -> tuple[Any, Array | None]:
    if not rows:
        return None, None
    sides = jnp.concatenate([jnp.broadcast_to(side, matrix.shape[:1]) for matrix, side, _ in rows])
    if not any(is_jax_sparse(matrix) for matrix, *_ in rows):
        widened = [jnp.zeros((len(M), size), M.dtype).at[:, at].set(M) for M, _, at in rows]
        return jnp.concatenate(widened), sides
    values = []
    places = []
    first = 0
    for matrix, _, entries in rows:
        own = _places(matrix)
        values.append(matrix.data if is_jax_sparse(matrix) else jnp.ravel(matrix))
        places.append(np.c_[first + own[:, 0], entries[np.minimum(own[:, 1], entries.size - 1)]])
        first += matrix.shape[0]
    # NumPy indices stay known under `jit`, so the pattern can be read from them.
    indices: Any = np.concatenate(places)
    return sparse.BCOO((jnp.concatenate(values), indices), shape=(first, size)), sides


def _places(matrix: Any) -> np.ndarray:
    """The row and the column of each stored entry."""
    if not is_jax_sparse(matrix):
        return np.indices(matrix.shape).reshape(2, -1).T
    if (read := reader(matrix.indices)) is None:
        raise ValueError(
            "A sparse Polyhedron that is one of several domains needs indices that are not traced."
        )
    return read()

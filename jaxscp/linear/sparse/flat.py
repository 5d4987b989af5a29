"""The factorisation L D Lᵀ of a sparse symmetric matrix, as flat loops over tables of indices.

Each trip of a loop subtracts one product from one entry, and XLA's CPU compiler makes such a loop a single
native kernel. The tables are data, so one program serves every pattern that fits in them. An accelerator
takes the same tables a slab at a time, where a slab holds trips that do not depend on each other.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array, lax

from ...numerics import tolerances
from ...numerics.indexing import added, take
from ...runtime.deferred import deferred
from .ordering import Fronts, ranks_within

# The most trips in a slab.
_SLAB = 4096

# From a trip's position, the array so far and the operands, to an entry and what is subtracted there.
Trip = Callable[..., tuple[Array, Array]]


class Room(NamedTuple):
    """The lengths of a matrix's arrays, with any padding."""

    size: int
    entries: int  # above the diagonal
    fill: int  # the entries of L
    updates: int
    slabs: int = 0  # or more, if a table needs them


class Table(NamedTuple):
    """A loop's trips, each of which reads its entry of every vector of `indices`."""

    indices: Any
    slabs: Any  # the first trip of each slab, and then the number of trips that are not padding


class Flat(NamedTuple):
    """A quasi-definite matrix, whose first `primal_size` unknowns are expected to have positive pivots.

    The factors are one vector: D in the unknowns' own order, and then L in the order of elimination.
    """

    primal_size: Any
    ends: Table  # the row and the column of each entry above the diagonal
    sources: Any  # for each entry of L, the matrix's entry there, or one past the last
    updates: Table  # a target, the two entries whose product it loses, and their pivot
    lower: Table  # the column and the row of each entry of L

    def scaled(self, entries: Array, left: Array, right: Array) -> Array:
        rows, columns = self.ends.indices
        return entries * take(left, rows) * take(right, columns)

    def products(self, entries: Array, x: Array, of: Callable[[Array], Array]) -> Sequence[Array]:
        operands = *self.ends.indices, self.primal_size, entries, x
        trips = partial(_product_trip, of)
        return lax.split(
            _subtracted(trips, jnp.zeros(2 * x.size, x.dtype), self.ends.slabs, 2 * entries.size, operands),
            [x.size] * 2,
        )

    def factor(self, diagonal: Array, entries: Array) -> tuple[Array, Array]:
        size = diagonal.size
        indices, slabs = self.updates
        first = jnp.concatenate([diagonal, take(jnp.pad(entries, (0, 1)), self.sources)])
        factors = _subtracted(
            partial(_update, size), first, slabs, len(indices[0]), (*indices, self.primal_size)
        )
        pivots = factors[:size]
        factors /= jnp.pad(take(pivots, self.lower.indices[0]), (size, 0), constant_values=1)
        return factors, jnp.sum(jnp.sign(pivots)) + size == 2 * self.primal_size

    def solve(self, factors: Array, entries: Array, right_side: Array) -> Array:
        (columns, rows), slabs = self.lower
        pivots, lower = lax.split(factors, [right_side.size, len(rows)])
        x = _subtracted(_substitution, right_side, slabs, len(rows), (rows, columns, lower))
        return _subtracted(_substitution, x / pivots, slabs, len(rows), (columns, rows, lower), reverse=True)


def _entry(array: Array, index: Array) -> Array:
    """It keeps its axis."""
    return lax.dynamic_slice(array, (index,), (1,), allow_negative_indices=False)


def _index(table: Array, k: Array) -> Array:
    return lax.squeeze(_entry(table, k), (0,))


def _product_trip(
    of: Any, k: Array, _: Array, rows: Array, columns: Array, primal_size: Array, entries: Array, x: Array
) -> tuple[Array, Array]:
    """Each entry serves two trips. A multiplier's term goes to the second half of the array."""
    place = lax.shift_right_logical(k, np.uint32(1))
    row, column = _index(rows, place), _index(columns, place)
    source = lax.select(place + place == k, column, row)
    target = row + column - source
    target = lax.select(source < primal_size, target, target + np.uint32(x.size))
    return target, -of(_entry(entries, place)) * _entry(x, source)


def _update(size: int, k: Array, factors: Array, *tables: Array) -> tuple[Array, Array]:
    target, first, second, pivot = (_index(each, k) for each in tables[:-1])
    amount = _entry(factors, first) * _entry(factors, second) / _entry(factors, pivot)
    # A pivot that cancels to rounding error must keep its expected sign, so each sum leans that way.
    lean = tolerances.last_place(amount) * abs(amount)
    leaning = amount - lax.select(target < tables[-1], lean, -lean)
    return target, lax.select(target < np.uint32(size), leaning, amount)


def _substitution(k: Array, x: Array, targets: Array, sources: Array, lower: Array) -> tuple[Array, Array]:
    return _index(targets, k), _entry(lower, k) * _entry(x, _index(sources, k))


def _subtracted(
    trip: Trip, array: Array, slabs: Any, most: int, operands: Any, reverse: bool = False
) -> Array:
    """`array` after all the trips, of which there can be at `most` so many."""

    def one_by_one() -> Array:
        count = slabs[-1]

        def step(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            k, array = carry
            following = k + np.uint32(1)
            target, amount = trip(count - following if reverse else k, array, *operands)
            value = _entry(array, target) - amount
            return following, lax.dynamic_update_slice(array, value, (target,), allow_negative_indices=False)

        first: Any = np.uint32(0), array
        with jax.named_scope("flat_loop"):
            return lax.while_loop(lambda carry: carry[0] < count, step, first)[1]

    def elsewhere() -> Array:
        # A CPU has no use for this branch, which is traced only if it is lowered.
        return deferred(
            partial(by_slabs, trip, most, reverse), [array, slabs, *operands], [jax.typeof(array)]
        )[0]

    return lax.platform_dependent(cpu=one_by_one, default=elsewhere)


def by_slabs(
    trip: Trip, most: int, reverse: bool, array: Array, slabs: Array, *operands: Array
) -> list[Array]:
    """The same trips in a loop of static length, with all those of a slab at once."""

    def step(array: Array, span: tuple[Array, Array]) -> tuple[Array, None]:
        k = span[0] + lax.iota(np.uint32, min(_SLAB, most))
        targets, amounts = jax.vmap(lambda k: trip(k, array, *operands))(k)
        is_used = k < span[1]
        return added(array, jnp.where(is_used, targets, 0), -jnp.where(is_used, amounts[:, 0], 0)), None

    return [lax.scan(step, array, (slabs[:-1], slabs[1:]), reverse=reverse)[0]]


def work(fronts: Fronts) -> tuple[int, int]:
    """The entries of L, and the updates that the factorisation takes."""
    counts = (fronts.sizes[1][fronts.owners] + ranks_within(fronts.owners)).astype(np.int64)
    return int(counts.sum()), int(np.sum(counts * (counts + 1) // 2))


def tables(fronts: Fronts, rows: np.ndarray, columns: np.ndarray, primal_size: int, room: Room) -> Flat:
    """For distinct entries at `rows` and `columns` above the diagonal, eliminated as the `fronts` say."""
    size = len(fronts.owners)
    levels = _levels(fronts)
    order = np.argsort(levels, kind="stable")
    rank = np.argsort(order)

    # Below its pivot, a column of L has the later pivots of its front, and that front's boundary.
    members = sp.csr_array((np.ones(size, bool), (fronts.owners, np.arange(size))))
    reach = sp.triu((members + fronts.boundaries)[fronts.owners[order]][:, order], 1, "csr").sorted_indices()
    pivots = np.repeat(np.arange(size), np.diff(reach.indptr))
    below = reach.indices.astype(np.int64)
    keys = pivots * size + below

    # Each entry of a column meets itself, and each entry after it.
    partners = reach.indptr[pivots + 1] - np.arange(len(keys))
    first = np.repeat(np.arange(len(keys)), partners)
    second = first + np.arange(len(first)) - np.repeat(np.cumsum(partners) - partners, partners)
    within = room.size + np.searchsorted(keys, below[first] * size + below[second])
    targets = np.where(first == second, order[below[first]], within)
    updates = targets, room.size + first, room.size + second, order[pivots[first]]

    sources = np.full(room.fill, room.entries, np.uint32)
    early, late = np.sort(rank[np.stack([rows, columns])], axis=0)
    sources[np.searchsorted(keys, early * size + late)] = np.arange(len(rows))
    by_entry = levels[order[pivots]]
    return Flat(
        np.uint32(primal_size),
        _table((rows, columns), room.entries, np.zeros(2 * len(rows), int), room.slabs),
        sources,
        _table(updates, room.updates, by_entry[first], room.slabs),
        _table((order[pivots], order[below]), room.fill, by_entry, room.slabs),
    )


def _levels(fronts: Fronts) -> np.ndarray:
    """For each unknown, the longest chain of pivots that must be eliminated before it."""
    starts = [0] * len(fronts.parents)
    for child, (parent, pivots) in enumerate(
        zip(fronts.parents.tolist(), fronts.sizes[0].tolist(), strict=True)
    ):
        if parent >= 0:
            starts[parent] = max(starts[parent], starts[child] + pivots)
    return np.array(starts)[fronts.owners] + ranks_within(fronts.owners)


def _table(indices: tuple[np.ndarray, ...], length: int, levels: np.ndarray, slabs: int) -> Table:
    """`levels` has that of each trip, in rising order."""
    places = np.arange(len(levels))
    starts = np.flatnonzero((places - np.searchsorted(levels, levels)) % _SLAB == 0)
    padded = np.zeros((len(indices), length), np.uint32)
    padded[:, : len(indices[0])] = indices
    ends = np.full(1 + max(slabs - len(starts), 0), len(levels))
    return Table(tuple(padded), np.r_[starts, ends].astype(np.uint32))

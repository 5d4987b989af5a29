"""A sparse matrix's entries from a few products with it (Curtis, Powell and Reid, 1974)."""

import operator
from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from ...numerics.flat import join
from ...numerics.indexing import opaque, summed, take
from ..base import Linear
from ..maps import LinearMap, on_basis

# A product with the transpose costs about this many forward ones, since each slice becomes a padded sum.
_REVERSE_COST = 2


class Colouring:
    """Columns that share no row are summed in one product. Dense rows come from products with the transpose.

    A symmetric matrix's entries are those above the diagonal, and then the whole diagonal.
    """

    def __init__(self, pattern: Any, is_symmetric: bool = False):
        # Equal patterns must list their entries in one order, or they would not share a program.
        pattern = sp.csr_array(pattern).sorted_indices()
        height, width = self.shape = pattern.shape
        self.is_symmetric = is_symmetric
        self.rows, self.columns = (sp.triu(pattern) if is_symmetric else pattern).nonzero()
        lengths = np.diff(pattern.indptr)
        ordered = np.append(np.sort(lengths)[::-1], np.int64(0))
        # Taking the k longest rows apart costs at most k products, and leaves at least ordered[k].
        cuts = {ordered[0], ordered[np.argmin(np.arange(height + 1) + ordered)]}
        cuts |= set() if is_symmetric else {0}
        weight = 1 if is_symmetric else _REVERSE_COST
        best = np.inf
        for least, cut in sorted(
            (cut + weight * np.max(pattern[lengths > cut].sum(axis=0), initial=0), cut) for cut in cuts
        ):
            if least < best:
                is_dense = lengths > cut
                by_rows = _greedy(sp.csr_array(pattern.multiply(is_dense[:, None])))
                by_columns = _greedy(sp.csr_array(pattern[~is_dense].T))
                forward, reverse = (int(each.max(initial=-1)) + 1 for each in (by_columns, by_rows))
                if (cost := forward + weight * reverse) < best:
                    best = cost
                    self.count = forward + reverse
                    self.by_rows, self.by_columns = by_rows, by_columns
        rows, columns = self.rows, self.columns
        offset = (self.by_columns.max(initial=-1) + 1) * height
        self._sources = np.where(
            self.by_rows[rows] >= 0,
            offset + self.by_rows[rows] * width + columns,
            self.by_columns[columns] * height + rows,
        )
        if is_symmetric:
            # A zero follows the products, for the diagonal entries that are not in the pattern.
            diagonal = np.full(height, self.count * height)
            diagonal[rows[rows == columns]] = self._sources[rows == columns]
            self._sources = np.r_[self._sources[rows != columns], diagonal]
        self.entry_shape = self._sources.shape

    def entries(self, linear: LinearMap, dtype: Any, width: int) -> Array:
        """The entries of the map's matrix. `width` is the size of the largest array that a product makes."""
        colours = [self.by_columns, self.by_rows]
        if self.is_symmetric:
            # One batch serves both, and the map is compiled once.
            after = self.by_columns.max(initial=-1) + 1
            both = np.stack([self.by_columns, np.where(self.by_rows < 0, -1, self.by_rows + after)])
            images = [on_colours(linear.apply, both, dtype, width), jnp.zeros(1, dtype)]
        else:
            images = [
                on_colours(f, each[None], dtype, width) for f, each in zip(linear[:2], colours, strict=True)
            ]
        return take(join(images, dtype), self._sources.astype(np.int32))

    @property
    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and the columns of the entries off the diagonal."""
        is_off = self.rows != self.columns
        return self.rows[is_off], self.columns[is_off]

    def off_and_on_diagonal(self, symmetric: Linear, dtype: Any, width: int) -> tuple[Array, Array]:
        off, on = jnp.split(self.entries(LinearMap(symmetric, symmetric), dtype, width), [self.pairs[0].size])
        return off, on

    def as_map(self, entries: Array) -> LinearMap:
        def product(values: Array, targets: np.ndarray, sources: np.ndarray, size: int) -> Linear:
            targets = targets.astype(np.int32)
            sources = sources.astype(np.int32)
            return lambda v: summed(values * take(v, opaque(sources)), opaque(targets), size)

        height, width = self.shape
        rows = self.rows
        columns = self.columns
        if not self.is_symmetric:
            return LinearMap(product(entries, rows, columns, height), product(entries, columns, rows, width))
        rows, columns = self.pairs
        mirrored = jnp.concatenate([entries[: rows.size], entries])
        apply = product(mirrored, np.r_[columns, rows, :height], np.r_[rows, columns, :height], height)
        return LinearMap(apply, apply)

    def row_squares(self, entries: Array, weights: Array) -> Array:
        """Each row's sum of squares, with the columns weighted."""
        weighted = entries * take(weights, self.columns.astype(np.int32))
        return summed(weighted**2, self.rows.astype(np.int32), self.shape[0])


def on_colours(linear: Linear, colours: np.ndarray, dtype: Any, width: int) -> Array:
    """The product with each colour's sum of unit vectors. Each row of `colours` gives a position one."""
    count = int(colours.max(initial=-1)) + 1
    table = colours.astype(np.int32)
    if not count:
        return jnp.zeros(0, dtype)

    def combined(weights: Array) -> Array:
        seeds = (take(jnp.append(weights, 0), opaque(np.where(row < 0, count, row))) for row in table)
        return linear(reduce(operator.add, seeds))

    return on_basis(combined, jnp.zeros(count, dtype), max(width, table.shape[1]))


def _greedy(pattern: Any) -> np.ndarray:
    """A colour for each row, or −1 if it is empty. No two rows of one colour share a column."""
    pattern.eliminate_zeros()
    starts = pattern.indptr.tolist()
    columns = pattern.indices.tolist()
    taken = [0] * pattern.shape[1]
    colours = np.full(pattern.shape[0], -1)
    for row in np.flatnonzero(np.diff(starts)).tolist():
        own = columns[starts[row] : starts[row + 1]]
        used = 0
        for column in own:
            used |= taken[column]
        lowest = ~used & (used + 1)
        for column in own:
            taken[column] |= lowest
        colours[row] = lowest.bit_length() - 1
    return colours

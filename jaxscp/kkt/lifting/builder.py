"""The rows and the entries of t, as they are collected. A *source* is a position in (F, x, t)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ...numerics.indexing import take
from ...trace.sparsity import NoPattern
from ..barriers import BlockFamily

EQUAL, BELOW, KINK, HEAD, TAIL, BLOCK = range(6)


class NoBarrier(NoPattern):
    """The interior method cannot take the problem, however sparse it may be."""


class Duals(NamedTuple):
    """The multipliers of F, and P's subgradient as one part for each term and one for the domain."""

    y: Array
    parts: list[Array]


# Some multipliers of the lifted problem, from those of the standard form.
Multipliers = Callable[[Duals], Any]


class Rows(NamedTuple):
    """A piece of R: consecutive rows of one kind."""

    kind: int
    size: int
    multipliers: Multipliers
    offset: Any = 0.0
    labels: Any = 0  # a kink's slope on the left, or a second-order cone's number
    family: BlockFamily | None = None


class Links(NamedTuple):
    """Coefficients of R: each adds a multiple of a source to a row of one piece."""

    piece: int
    rows: np.ndarray
    sources: np.ndarray
    coefficients: Any


class Auxiliary(NamedTuple):
    """Consecutive entries of t."""

    size: int
    least: Callable[[Array], Any]  # from (F, x), the values at which the bound that they state is tight


class Builder:
    """`groups` keeps the group labels that were read from the terms, for a later lifting of the same form."""

    def __init__(self, first_t: int, groups: dict[int, np.ndarray]):
        self.end = first_t
        self.groups = groups
        self.second_order_count = 0
        self.pieces: list[Rows] = []
        self.links: list[Links] = []
        self.entries: list[Auxiliary] = []
        # The sources of the elastic entries, and the piece that has the first row of each one's cone.
        self.elastic: list[tuple[np.ndarray, int]] = []

    def add(self, rows: Rows, sources: Any = None, coefficients: Any = 1.0) -> int:
        """Add a piece of R, and return its number. Each of its rows is linked to one of `sources`."""
        self.pieces.append(rows)
        if sources is not None:
            self.link(len(self.pieces) - 1, np.arange(rows.size), sources, coefficients)
        return len(self.pieces) - 1

    def add_blocks(self, family: BlockFamily, multipliers: Multipliers) -> int:
        return self.add(Rows(BLOCK, family.owners.size, multipliers, family=family))

    def link(self, piece: int, rows: Any, sources: Any, coefficients: Any = 1.0) -> None:
        """Add a multiple of each of the `sources` to one of the piece's `rows`."""
        rows, sources = (each.ravel() for each in np.broadcast_arrays(rows, sources))
        self.links.append(Links(piece, rows, sources, coefficients))

    def new_auxiliary(self, size: int, least: Callable[[Array], Any]) -> np.ndarray:
        """The sources of this many more entries of t."""
        self.entries.append(Auxiliary(size, least))
        self.end += size
        return np.arange(self.end - size, self.end)

    def new_second_order_cones(self, count: int) -> np.ndarray:
        self.second_order_count += count
        return np.arange(self.second_order_count - count, self.second_order_count)

    def make_elastic(self, piece: int) -> None:
        """Give each cone of the piece an entry of t that moves it along its centre, for the restoration."""
        size, family = self.pieces[piece].size, self.pieces[piece].family
        owners, centre = (
            (np.arange(size), np.ones(size)) if family is None else (family.owners, family.centre)
        )
        entries = self.new_auxiliary(int(owners[-1]) + 1, lambda _: 0.0)
        rows = np.flatnonzero(centre)
        self.link(piece, rows, entries[owners[rows]], centre[rows])
        self.elastic.append((entries, piece))


def of_rows(indices: np.ndarray) -> Multipliers:
    return lambda duals: take(duals.y, indices)

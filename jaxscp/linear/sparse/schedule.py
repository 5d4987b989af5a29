"""The index tables that say where each entry of a matrix, and of each front's update, lies."""

import weakref
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .batching import batched
from .ordering import TooLarge, ranks_within

_SCHEDULES: weakref.WeakValueDictionary[Any, "Schedule"] = weakref.WeakValueDictionary()


class Phase(NamedTuple):
    """One loop. Each step eliminates a batch of independent fronts, padded to one shape.

    The arrays have the axes (step, front, row of the front).
    """

    first_entry: int  # of its fronts in the workspace
    pivots: int
    slots: np.ndarray  # of the pivots and then the boundary
    # Entry (i, j) of a front's update is added to the workspace at row_starts[i] + columns[j].
    row_starts: np.ndarray
    columns: np.ndarray


class Schedule:
    """How to factor any symmetric matrix with a diagonal, and entries at `rows` and `columns`.

    Each pair of entries is given once, from either triangle. Repeats are summed. The `late` nodes have a
    zero diagonal.
    """

    def __init__(
        self, size: int, rows: np.ndarray, columns: np.ndarray, most_entries: int, late: slice = slice(0)
    ):
        self.size = size
        self.rows = rows.astype(np.int32)
        self.columns = columns.astype(np.int32)
        pattern = sp.csr_array((np.ones(len(rows), bool), (rows, columns)), (size, size))
        fronts, tables, shapes, self.cost = batched(
            pattern, most_entries, np.isin(np.arange(size), np.arange(size)[late])
        )
        pivots, boundary = fronts.sizes
        entries = np.cumsum([0] + [t.size * (p + r) ** 2 for t, (p, r) in zip(tables, shapes, strict=True)])
        slots = np.cumsum([0] + [t.size * p for t, (p, _) in zip(tables, shapes, strict=True)])
        self.entry_count = int(entries[-1])
        self.slot_count = int(slots[-1]) + 1
        if self.entry_count > most_entries:
            raise TooLarge(self.entry_count)
        self.step_count = sum(map(len, tables))
        self.widest = int((pivots + boundary).max())

        # Each front's first entry in the workspace, its first slot, and its padded pivots and rows.
        start, first, height, width = np.zeros((4, len(pivots)), np.int64)
        diagonal = []
        for table, (p, r), entry, slot in zip(tables, shapes, entries, slots, strict=False):
            places = np.flatnonzero(table >= 0)
            own = table.ravel()[places]
            start[own] = entry + places * (p + r) ** 2
            first[own] = slot + places * p
            height[own] = p
            width[own] = p + r
            diagonal.append(
                entry + np.add.outer(np.arange(table.size) * (p + r) ** 2, np.arange(p) * (p + r + 1))
            )
        owners = fronts.owners
        self.slots = (first[owners] + ranks_within(owners)).astype(np.int32)
        # Padding points to the last slot, and to a node that is one past the end.
        self.nodes = np.full(self.slot_count, size, np.int32)
        self.nodes[self.slots] = np.arange(size)

        # The slots of all the boundaries, sorted by front and then by slot.
        holders = np.repeat(np.arange(len(pivots)), boundary)
        keys = np.sort(holders * self.slot_count + self.slots[fronts.boundaries.indices])
        edges = keys % self.slot_count
        offsets = fronts.boundaries.indptr

        def place(front: np.ndarray, slot: np.ndarray) -> np.ndarray:
            """The row of a front that a slot has."""
            beyond = height[front] + np.searchsorted(keys, front * self.slot_count + slot) - offsets[front]
            return np.where(slot < first[front] + height[front], slot - first[front], beyond)

        # An entry of the matrix lies in the front that eliminates the earlier of its two nodes.
        early, late = np.sort(self.slots[np.stack([rows, columns])], axis=0)
        front = owners[self.nodes[early]]
        targets = start[front] + (early - first[front]) * width[front] + place(front, late)
        self.targets = np.concatenate([targets, *map(np.ravel, diagonal)]).astype(np.int32)

        # An entry of a front's update is added to its parent.
        parent = fronts.parents[holders]
        above = place(parent, edges)
        per_edge = np.stack([edges, start[parent] + above * width[parent], above])
        per_edge = np.append(per_edge, [[self.slot_count - 1], [0], [0]], axis=1).astype(np.int32)
        self.phases = []
        for table, (p, r), entry, slot in zip(tables, shapes, entries, slots, strict=False):
            used = np.arange(r) < np.where(table >= 0, boundary[table], 0)[..., None]
            outer, *update = per_edge[:, np.where(used, offsets[table][..., None] + np.arange(r), -1)]
            inner = np.arange(slot, slot + table.size * p, dtype=np.int32).reshape(*table.shape, p)
            self.phases.append(Phase(int(entry), p, np.concatenate([inner, outer], -1), *update))

    @classmethod
    def of(
        cls, size: int, rows: np.ndarray, columns: np.ndarray, most_entries: int, late: slice
    ) -> "Schedule":
        """A pattern is ordered once, for as long as a program uses its schedule."""
        key = size, rows.tobytes(), columns.tobytes(), most_entries, late.indices(size)
        return _SCHEDULES.get(key) or _SCHEDULES.setdefault(key, cls(size, rows, columns, most_entries, late))

    def __str__(self) -> str:
        return (
            f"factored in {self.step_count} steps, on fronts of up to {self.widest} rows, "
            f"with {self.entry_count:,} entries of workspace"
        )

"""Fronts packed into a few loops of fixed shapes, so that the program is small whatever the pattern."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .ordering import Fronts, TooLarge, amalgamated, eliminate

# Costs are in nanoseconds of a CPU, for a factorisation and its solves. They only steer the packing.
_STEP_COST = 15_000
# A phase must save this much, and this share of the whole, to be worth compiling.
_PHASE_COST, _PHASE_SHARE = 200_000, 0.3
# Up to this much work a front is swept a pivot at a time; beyond it, in panels of at most this many.
_SWEPT_WORK, _PANEL = 5000, 24


def is_swept(pivots: Any, boundary: Any) -> Any:
    return (pivots * (pivots + boundary) ** 2 <= _SWEPT_WORK) | (pivots <= 2)


def panel_count(pivots: Any) -> Any:
    return -(-pivots // _PANEL)


def _in_panels(pivots: Any) -> Any:
    return -(-pivots // panel_count(pivots)) * panel_count(pivots)


def _front_cost(pivots: Any, boundary: Any) -> Any:
    size, panels = pivots + boundary, panel_count(pivots)
    in_panels = 0.4 * pivots**3 / panels**2 + panels * (1000 + 0.6 * size**2) + 0.08 * pivots * size**2
    elimination = in_panels + is_swept(pivots, boundary) * (0.4 * pivots * size**2 - in_panels)
    return 30 + elimination + 1.5 * boundary**2 + size**2 + 3 * (pivots + 4) * size


class Phase(NamedTuple):
    """One loop. Each step eliminates a batch of independent fronts, padded to one shape.

    The arrays have the axes (step, front, row of the front).
    """

    first_entry: int  # of its fronts in the workspace
    first_slot: int  # of its pivots among the padded unknowns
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
        self.size, self.rows, self.columns = size, rows.astype(np.int32), columns.astype(np.int32)
        pattern = sp.csr_array((np.ones(len(rows), bool), (rows, columns)), (size, size))
        fronts = _best_fronts(pattern, most_entries, np.isin(np.arange(size), np.arange(size)[late]))
        tables, pivots, boundary = _packed(fronts), *fronts.sizes
        shapes = [(int(_in_panels(pivots[t[t >= 0]].max())), int(boundary[t[t >= 0]].max())) for t in tables]
        entries = np.cumsum([0] + [t.size * (p + r) ** 2 for t, (p, r) in zip(tables, shapes, strict=True)])
        slots = np.cumsum([0] + [t.size * p for t, (p, _) in zip(tables, shapes, strict=True)])
        self.entry_count, self.slot_count = int(entries[-1]), int(slots[-1]) + 1
        if self.entry_count > most_entries:
            raise TooLarge(self.entry_count)
        self.step_count, self.widest = sum(map(len, tables)), int((pivots + boundary).max())

        start, first, height, width = np.zeros((4, len(pivots)), np.int64)
        diagonal = []
        for table, (p, r), entry, slot in zip(tables, shapes, entries, slots, strict=False):
            places = np.flatnonzero(table >= 0)
            own = table.ravel()[places]
            start[own], first[own], height[own], width[own] = (
                entry + places * (p + r) ** 2,
                slot + places * p,
                p,
                p + r,
            )
            diagonal.append(
                entry + np.add.outer(np.arange(table.size) * (p + r) ** 2, np.arange(p) * (p + r + 1))
            )
        owners = fronts.owners
        self.slots = (first[owners] + _ranks_within(owners)).astype(np.int32)
        # Padding points to the last slot, and to a node that is one past the end.
        self.nodes = np.full(self.slot_count, size, np.int32)
        self.nodes[self.slots] = np.arange(size)

        holders = np.repeat(np.arange(len(pivots)), boundary)
        keys = np.sort(holders * self.slot_count + self.slots[fronts.boundaries.indices])
        edges, offsets = keys % self.slot_count, fronts.boundaries.indptr

        def place(front: np.ndarray, slot: np.ndarray) -> np.ndarray:
            """The row of a front that a slot has."""
            beyond = height[front] + np.searchsorted(keys, front * self.slot_count + slot) - offsets[front]
            return np.where(slot < first[front] + height[front], slot - first[front], beyond)

        early, late = np.sort(self.slots[np.stack([rows, columns])], axis=0)
        front = owners[self.nodes[early]]
        targets = start[front] + (early - first[front]) * width[front] + place(front, late)
        self.targets = np.concatenate([targets, *map(np.ravel, diagonal)]).astype(np.int32)

        parent = fronts.parents[holders]
        above = place(parent, edges)
        per_edge = np.stack([edges, start[parent] + above * width[parent], above])
        per_edge = np.append(per_edge, [[self.slot_count - 1], [0], [0]], axis=1).astype(np.int32)
        self.phases = []
        for table, (p, r), entry, slot in zip(tables, shapes, entries, slots, strict=False):
            used = np.arange(r) < np.where(table >= 0, boundary[table], 0)[..., None]
            outer, *update = per_edge[:, np.where(used, offsets[table][..., None] + np.arange(r), -1)]
            inner = np.arange(slot, slot + table.size * p, dtype=np.int32).reshape(*table.shape, p)
            self.phases.append(Phase(int(entry), int(slot), p, np.concatenate([inner, outer], -1), *update))


def _best_fronts(pattern: Any, most_entries: int, is_late: np.ndarray) -> Fronts:
    found: list[Fronts] = []
    for dissects in (True, False):
        try:
            found.append(amalgamated(eliminate(pattern, most_entries, is_late, dissects), _front_cost))
        except TooLarge:
            if not dissects and not found:
                raise
    return min(
        found,
        key=lambda fronts: (
            _front_cost(*fronts.sizes).sum() + _STEP_COST * _levels(fronts.parents, 0 * fronts.parents).max()
        ),
    )


def _ranks_within(labels: np.ndarray) -> np.ndarray:
    """For each item, how many earlier ones have its label."""
    order = np.argsort(labels, kind="stable")
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order)) - np.searchsorted(labels[order], labels[order])
    return ranks


def _levels(parents: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """Each front's height above those descendants that are of its own class."""
    levels, same = [0] * len(parents), (parents >= 0) & (classes[parents] == classes)
    for child, parent in zip(np.flatnonzero(same).tolist(), parents[same].tolist(), strict=True):
        levels[parent] = max(levels[parent], levels[child] + 1)
    return np.array(levels)


def _packed(fronts: Fronts) -> list[np.ndarray]:
    """For each phase, the fronts of each step, with −1 for padding."""
    (pivots, boundary), parents = fronts.sizes, fronts.parents
    # Small fronts go first, but none before its descendants.
    grades = (2.5 * np.log2(_in_panels(pivots) + boundary)).astype(int).tolist()
    for child, parent in enumerate(parents.tolist()):
        if parent >= 0:
            grades[parent] = max(grades[parent], grades[child])
    classes = np.array(grades)
    groups = np.unique(classes * len(parents) + _levels(parents, classes), return_inverse=True)[1]
    counts = np.bincount(groups)
    most = np.zeros((2, len(counts)), np.int64)
    np.maximum.at(most[0], groups, _in_panels(pivots))
    np.maximum.at(most[1], groups, boundary)

    # The cheapest way to cut the sequence of groups into phases, by dynamic programming.
    batches = np.unique(np.round(1.4 ** np.arange(30))).astype(int)
    steps = np.cumsum(np.vstack([0 * batches, -(-counts[:, None] // batches)]), axis=0)
    penalty = _PHASE_COST + _PHASE_SHARE * _front_cost(pivots, boundary).sum()
    totals, cuts = np.zeros(len(counts) + 1), [0]
    for end in range(1, len(counts) + 1):
        shape = np.maximum.accumulate(most[:, :end][:, ::-1], axis=1)[:, ::-1]
        costs = (steps[end] - steps[:end]) * (_STEP_COST + _front_cost(*shape)[:, None] * batches)
        options = totals[:end] + costs.min(axis=1) + penalty
        totals[end] = options.min()
        cuts.append(int(options.argmin()))
    ends = [len(counts)]
    while cuts[ends[0]]:
        ends.insert(0, cuts[ends[0]])
    phases = np.searchsorted(ends, groups, "right")

    levels, tables = _levels(parents, phases), []
    for phase in range(len(ends)):
        own = np.flatnonzero(phases == phase)
        needed = -(-np.bincount(levels[own])[:, None] // batches)
        cost = _front_cost(_in_panels(pivots[own].max()), boundary[own].max())
        best = np.argmin(needed.sum(axis=0) * (_STEP_COST + cost * batches))
        batch, firsts = min(batches[best], np.bincount(levels[own]).max()), np.cumsum([0, *needed[:, best]])
        table = np.full(firsts[-1] * batch, -1)
        table[firsts[levels[own]] * batch + _ranks_within(levels[own])] = own
        tables.append(table.reshape(-1, batch))
    return tables

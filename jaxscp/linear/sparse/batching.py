"""Fronts batched into a few loops of fixed shapes, so that the program is small whatever the pattern."""

import functools
import heapq
from typing import Any, NamedTuple

import numpy as np

from .ordering import Fronts, TooLarge, amalgamated, eliminate, in_chains

# The nanoseconds that a step, and each of its pivots, add to a factorisation and its solves on a CPU.
# Like the other costs here, they only steer the batching.
_STEP_COST = 3000
_PIVOT_COST = 600
# A phase must save this share of the whole to be worth compiling.
_PHASE_SHARE = 0.35
# Up to this much work a front is swept a pivot at a time. Beyond it, panels of `_PANEL` pivots are faster.
_SWEPT_WORK = 5000
_PANEL = 24
# Fronts of up to `_SMALL` rows may all be given one number of pivots. These numbers are tried.
_SMALL = 32
_ALIKE = (3, 4, 5, 7, 10)
# Each panel is a pass over all its front's pivots, so a wide front may be cut into a chain of links. Short
# links cost the least work, and long ones the least workspace.
_LINKS = (240, 480)
# The numbers of fronts in a step that are tried.
_BATCHES = np.unique(np.round(1.25 ** np.arange(45))).astype(int)


class Batching(NamedTuple):
    fronts: Fronts
    tables: list[np.ndarray]  # for each phase, the fronts of each step, with −1 for padding
    shapes: list[tuple[int, int]]  # for each phase, the pivots and the boundary that its fronts are padded to
    cost: float

    @property
    def entries(self) -> int:
        return sum(
            table.size * sum(shape) ** 2 for table, shape in zip(self.tables, self.shapes, strict=True)
        )


def is_swept(pivots: Any, boundary: Any) -> Any:
    return (pivots * (pivots + boundary) ** 2 <= _SWEPT_WORK) | (pivots <= 2)


def panel_count(pivots: Any) -> Any:
    return -(-pivots // _PANEL)


def _in_panels(pivots: Any) -> Any:
    return -(-pivots // panel_count(pivots)) * panel_count(pivots)


def _front_cost(pivots: Any, boundary: Any) -> Any:
    # With whole panels the cost would jump, and a front that fills its last one could take no child.
    size = pivots + boundary
    panels = np.maximum(pivots / _PANEL, 1)
    products = 0.08 * pivots * (pivots * size + boundary**2)
    in_panels = 0.4 * pivots**3 / panels**2 + panels * (2000 + 4 * pivots * size) + products
    elimination = in_panels + is_swept(pivots, boundary) * (0.4 * pivots * size**2 - in_panels)
    return 30 + elimination + 3 * boundary**2 + size**2 + 3 * (pivots + 4) * size


def _step_cost(pivots: Any, boundary: Any, batch: Any) -> Any:
    return _STEP_COST + _PIVOT_COST * pivots + _front_cost(pivots, boundary) * batch


def batched(pattern: Any, most_entries: int, is_late: np.ndarray) -> Batching:
    """The cheaper of nested dissection and minimum degree."""
    found: list[Batching] = []
    for dissects in (True, False):
        try:
            fronts = eliminate(pattern, most_entries, is_late, dissects)
        except TooLarge:
            if not dissects and not found:
                raise
        else:
            found.append(_in_phases(_with_cheap_merges(fronts)))
    cheapest = functools.partial(min, key=lambda batching: batching.cost)
    best = cheapest(found)
    if (own := best.fronts.sizes[0]).max() > max(_LINKS):
        chains = [_in_phases(in_chains(best.fronts, np.full(len(own), link))) for link in _LINKS]
        best = cheapest([best, *(each for each in chains if each.entries <= most_entries)])
    best = cheapest([best, *(_in_phases(_made_alike(best.fronts, pivots)) for pivots in _ALIKE)])
    return cheapest([best, _in_phases(_with_free_merges(best))])


def _made_alike(fronts: Fronts, pivots: int) -> Fronts:
    """Small fronts are cut and merged to have nearly this many pivots, so that little is padding."""
    own, boundary = fronts.sizes
    fronts = in_chains(fronts, np.where(own + boundary <= _SMALL, pivots, own))
    return amalgamated(fronts, lambda _, __, below, above: below + above <= pivots)


def _with_cheap_merges(fronts: Fronts) -> Fronts:
    boundary = fronts.sizes[1].tolist()
    cost = functools.cache(_front_cost)

    def merges(child: int, parent: int, below: int, above: int) -> bool:
        apart = cost(below, boundary[child]) + cost(above, boundary[parent])
        return cost(below + above, boundary[parent]) < apart

    return amalgamated(fronts, merges)


def _with_free_merges(batching: Batching) -> Fronts:
    """A child's pivots cost nothing where they replace its parent's padding."""
    room = np.zeros(len(batching.fronts.parents), int)
    for table, (pivots, _) in zip(batching.tables, batching.shapes, strict=True):
        room[table[table >= 0]] = pivots
    return amalgamated(batching.fronts, lambda _, parent, below, above: below + above <= room[parent])


def _in_phases(fronts: Fronts) -> Batching:
    pivots = _in_panels(fronts.sizes[0])
    boundary = fronts.sizes[1]
    penalty = _PHASE_SHARE * _front_cost(pivots, boundary).sum()
    phases = _phases(pivots, boundary, fronts.parents, penalty)
    depths = _depths(fronts.parents, phases)
    tables = []
    shapes = []
    total = 0.0
    for phase in range(phases.max() + 1):
        own = np.flatnonzero(phases == phase)
        shape = int(_in_panels(pivots[own].max())), int(boundary[own].max())
        # The fronts at or below a depth need their steps, and then one more for each depth above.
        deeper = np.cumsum(np.bincount(depths[own])[::-1])[::-1]
        steps = (np.arange(len(deeper))[:, None] - (-deeper[:, None] // _BATCHES)).max(axis=0)
        costs = steps * _step_cost(*shape, _BATCHES)
        tables.append(_deepest_first(own, fronts.parents, depths, _BATCHES[costs.argmin()]))
        shapes.append(shape)
        total += costs.min() + penalty
    return Batching(fronts, tables, shapes, total)


def _phases(pivots: np.ndarray, boundary: np.ndarray, parents: np.ndarray, penalty: float) -> np.ndarray:
    """Each front's phase. Small fronts go first, but none before its descendants."""
    grades = (4 * np.log2(pivots + boundary)).astype(int).tolist()
    levels = [0] * len(parents)
    for child, parent in enumerate(parents.tolist()):
        if parent >= 0:
            grades[parent], levels[parent] = max(
                (grades[parent], levels[parent]), (grades[child], levels[child] + 1)
            )
    groups = np.unique(np.array(grades) * len(parents) + levels, return_inverse=True)[1]
    counts = np.bincount(groups)
    most = np.zeros((2, len(counts)), np.int64)
    np.maximum.at(most[0], groups, pivots)
    np.maximum.at(most[1], groups, boundary)

    # The cheapest way to cut the sequence of groups into phases, by dynamic programming. A thin group
    # shares its step with others in part.
    steps = np.cumsum(np.vstack([0 * _BATCHES, np.maximum(counts[:, None] / _BATCHES, 0.7)]), axis=0)
    totals = np.zeros(len(counts) + 1)
    cuts = [0]
    for end in range(1, len(counts) + 1):
        shape = np.maximum.accumulate(most[:, :end][:, ::-1], axis=1)[:, ::-1, None]
        costs = np.ceil(steps[end] - steps[:end]) * _step_cost(shape[0], shape[1], _BATCHES)
        options = totals[:end] + costs.min(axis=1) + penalty
        totals[end] = options.min()
        cuts.append(int(options.argmin()))
    ends = [len(counts)]
    while cuts[ends[0]]:
        ends.insert(0, cuts[ends[0]])
    return np.searchsorted(ends, groups, "right")


def _depths(parents: np.ndarray, phases: np.ndarray) -> np.ndarray:
    """How many ancestors each front has in its own phase."""
    depths = [0] * len(parents)
    children = np.flatnonzero((parents >= 0) & (phases[parents] == phases))[::-1]
    for child, parent in zip(children.tolist(), parents[children].tolist(), strict=True):
        depths[child] = depths[parent] + 1
    return np.array(depths)


def _deepest_first(own: np.ndarray, parents: np.ndarray, depths: np.ndarray, batch: int) -> np.ndarray:
    """Steps of at most `batch` fronts whose children are done. No order takes fewer (Hu, 1961)."""
    waiting = np.bincount(parents[own[depths[own] > 0]], minlength=len(parents))
    leaves = own[waiting[own] == 0]
    ready = sorted(zip((-depths[leaves]).tolist(), leaves.tolist(), strict=True))
    steps = []
    while ready:
        steps.append([heapq.heappop(ready) for _ in range(min(batch, len(ready)))])
        for height, front in steps[-1]:
            if height:
                waiting[parents[front]] -= 1
                if not waiting[parents[front]]:
                    heapq.heappush(ready, (height + 1, int(parents[front])))
    table = np.full((len(steps), max(map(len, steps))), -1)
    for row, step in zip(table, steps, strict=True):
        row[: len(step)] = [front for _, front in step]
    return table

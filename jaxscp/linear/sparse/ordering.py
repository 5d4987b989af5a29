"""An elimination order with little fill and a shallow tree, as dense fronts.

It is nested dissection, or minimum degree with multiple elimination (Liu, 1985), relaxed so that each
round eliminates a large independent set. A chain then goes as in cyclic reduction, in a logarithmic
number of rounds, and a dense row or column is left to the last front.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from .dissection import dissected

# A round may eliminate this share of the nodes, taking those of least degree.
_SHARE = 0.1
# It also takes any whose degree is within this factor of theirs.
_SLACK = 1.15
# The factor on the degree of a node that should wait.
_DELAY = 4
# A node with this many times the mean degree is paired with none.
_CROWDED = 10


class TooLarge(Exception):
    """The factors would not fit in memory."""

    def __init__(self, entries: float):
        super().__init__(f"its factorisation would take over {entries * 8 / 2**30:.1f} GB in float64")


class Fronts(NamedTuple):
    """A front eliminates its pivots together, and passes an update on its boundary to its parent."""

    owners: np.ndarray  # the front that each node is a pivot of
    boundaries: Any  # a sparse matrix with a row for each front
    parents: np.ndarray  # later fronts, or −1

    @property
    def sizes(self) -> tuple[np.ndarray, np.ndarray]:
        return np.bincount(self.owners), np.diff(self.boundaries.indptr)


def eliminate(
    pattern: Any, most_entries: int, is_late: np.ndarray, dissects: bool, pairs: bool = False
) -> Fronts:
    """The fronts of a symmetric matrix with this pattern, of which one triangle is enough.

    Minimum degree puts off the nodes that are late, whose pivots are tiny until a neighbour has gone. If it
    `pairs` them, each goes straight after one neighbour, and does not wait for the others.
    """
    size = pattern.shape[0]
    rng = np.random.default_rng(0)
    members = sp.eye_array(size, dtype=bool, format="csr")
    graph = sp.csr_array(pattern + pattern.T + members, dtype=bool)
    owners = np.zeros(size, np.int64)
    boundaries = []
    count = 0
    entries = 0
    if pairs:
        graph, members = _merged(graph, members, _paired(graph, is_late))
    if dissects:
        parts, depths = dissected(graph)
        graph, members = _merged(graph, members, parts)
    while graph.shape[0]:
        if dissects:
            chosen = depths == depths.max()
            depths = depths[depths < depths.max()]
        else:
            graph, members = _with_twins_merged(graph, members, rng)
            is_early = members @ ~is_late
            waits = ~is_early & (graph @ is_early)
            chosen = _independent_set(graph, _sizes(graph, members)[1] * np.where(waits, _DELAY, 1), rng)
        weights, degrees = _sizes(graph, members)
        entries += np.sum(degrees[chosen] * weights[chosen])
        if (least := max(entries, graph.nnz, (degrees + weights)[chosen].max() ** 2)) > most_entries:
            raise TooLarge(least)
        pivots = members[chosen]
        reach = graph[chosen][:, ~chosen]
        members = members[~chosen]
        owners[pivots.indices] = count + np.repeat(np.arange(pivots.shape[0]), np.diff(pivots.indptr))
        count += pivots.shape[0]
        boundaries.append(reach @ members)
        graph = sp.csr_array(graph[~chosen][:, ~chosen] + reach.T.tocsr() @ reach)
    joined = sp.vstack(boundaries, format="csr")
    parents = np.full(count, -1)
    has_boundary = np.diff(joined.indptr) > 0
    if joined.nnz:
        parents[has_boundary] = np.minimum.reduceat(owners[joined.indices], joined.indptr[:-1][has_boundary])
    return Fronts(owners, joined, parents)


def _paired(graph: Any, is_late: np.ndarray) -> np.ndarray:
    """Groups that join each late node to an earlier one, as in Duff and Pralet (2005).

    The entries are not known yet, so the best partner is the one that shares most neighbours with it.
    """
    late = np.flatnonzero(is_late)
    # A variable in nearly every row is no partner, and would make the product below dense.
    degrees = np.diff(graph.indptr)[: late[0]]
    early = graph[:, : late[0]] @ sp.diags_array(1.0 * (degrees <= _CROWDED * graph.nnz / is_late.size))
    costs = sp.csr_array(early[late].multiply(early[late] @ early[: late[0]]))
    costs.data = 1 / costs.data
    # A node may stay single, at a cost above any partner's.
    options = sp.hstack([costs, 2 * sp.eye_array(late.size)], format="csr")
    rows, partners = min_weight_full_bipartite_matching(options)
    groups = np.arange(is_late.size)
    groups[late[rows]] = np.where(partners < late[0], partners, late[rows])
    return np.unique(groups, return_inverse=True)[1]


def _sizes(graph: Any, members: Any) -> tuple[np.ndarray, np.ndarray]:
    """The unknowns in each node, and in its neighbours."""
    weights = np.diff(members.indptr).astype(float)
    return weights, graph @ weights - weights


def _with_twins_merged(graph: Any, members: Any, rng: np.random.Generator) -> tuple[Any, Any]:
    """Nodes with the same neighbours, themselves included, are best eliminated together."""
    weights, degrees = _sizes(graph, members)
    if weights.sum() < 1.5 * (degrees + weights).min():
        # What is left is nearly dense.
        return _merged(graph, members, np.zeros(len(weights), int))
    marks = rng.integers(0, 2**63, graph.shape[0], dtype=np.uint64)
    distinct, groups = np.unique(
        np.add.reduceat(marks[graph.indices], graph.indptr[:-1]), return_inverse=True
    )
    return (graph, members) if len(distinct) == len(groups) else _merged(graph, members, groups)


def _merged(graph: Any, members: Any, groups: np.ndarray) -> tuple[Any, Any]:
    union = sp.csr_array((np.ones(len(groups), bool), (groups, np.arange(len(groups)))))
    return union @ graph @ union.T.tocsr(), union @ members


def _independent_set(graph: Any, degrees: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A maximal set of nodes of low degree, no two of them neighbours (Luby, 1986)."""
    chosen = np.zeros(len(degrees), bool)
    keys = degrees + rng.random(len(degrees))
    open_nodes = np.flatnonzero(degrees <= _SLACK * np.quantile(degrees, _SHARE, method="lower") + 1)
    while open_nodes.size:
        among = graph[open_nodes][:, open_nodes]
        own = keys[open_nodes]
        wins = own == np.minimum.reduceat(own[among.indices], among.indptr[:-1])
        chosen[open_nodes[wins]] = True
        open_nodes = open_nodes[~(among @ wins)]
    return chosen


def amalgamated(fronts: Fronts, merges: Callable[[int, int, int, int], bool]) -> Fronts:
    """`fronts`, with each merged into its parent where `merges` says so, given both and their pivots."""
    pivots = fronts.sizes[0].tolist()
    boundary = fronts.sizes[1]
    target = list(range(len(pivots)))
    parents = fronts.parents.tolist()
    # A front is judged after its own children, and the sibling that shares most with the parent first.
    for child in np.lexsort((-boundary, fronts.parents)).tolist():
        if (parent := parents[child]) >= 0 and merges(child, parent, pivots[child], pivots[parent]):
            pivots[parent] += pivots[child]
            target[child] = parent
    for front in reversed(range(len(target))):
        target[front] = target[target[front]]
    kept, renamed = np.unique(target, return_inverse=True)
    above = fronts.parents[kept]
    return Fronts(renamed[fronts.owners], fronts.boundaries[kept], np.where(above >= 0, renamed[above], -1))


def in_chains(fronts: Fronts, most_pivots: np.ndarray) -> Fronts:
    """`fronts`, with each cut into a chain of links that have at most its entry of `most_pivots`."""
    links = -(-fronts.sizes[0] // most_pivots)
    firsts = np.cumsum(links) - links
    origins = np.repeat(np.arange(len(links)), links)
    positions = ranks_within(fronts.owners) // most_pivots[fronts.owners]
    # A pivot is on the boundary of every link before its own.
    nodes = np.repeat(np.arange(len(positions)), positions)
    holders = firsts[fronts.owners[nodes]] + ranks_within(nodes)
    waiting = sp.csr_array((np.ones(len(nodes), bool), (holders, nodes)), (len(origins), len(positions)))
    parents = np.arange(1, len(origins) + 1)
    parents[firsts + links - 1] = np.where(fronts.parents >= 0, firsts[fronts.parents], -1)
    return Fronts(firsts[fronts.owners] + positions, fronts.boundaries[origins] + waiting, parents)


def ranks_within(labels: np.ndarray) -> np.ndarray:
    """For each item, how many earlier ones have its label."""
    order = np.argsort(labels, kind="stable")
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order)) - np.searchsorted(labels[order], labels[order])
    return ranks

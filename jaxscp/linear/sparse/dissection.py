"""Nested dissection by level sets (George and Liu, 1978), on all parts of a graph at once.

On chains, trajectories and grids its fronts are smaller and more alike than those of minimum degree.
"""

from typing import Any

import numpy as np
from scipy.sparse import csgraph, csr_array

# A part with this few nodes is not cut any further.
_LEAF = 4


def dissected(graph: Any) -> tuple[np.ndarray, np.ndarray]:
    """Each node's part, and each part's depth. Parts of one depth touch only through shallower ones."""
    degrees = np.diff(graph.indptr)
    # A dense row or column would put every node next to every other, so it goes in the root.
    is_open = degrees <= max(30, 8 * np.median(degrees))
    parts = np.zeros(len(degrees), np.int64)
    depths = [0]
    deepest = 3 * len(degrees).bit_length()
    while is_open.any():
        nodes = np.flatnonzero(is_open)
        rest = graph[nodes][:, nodes].astype(float)
        count, components = csgraph.connected_components(rest, connection="strong")
        # A graph with no good cuts loses a few nodes a round, which minimum degree does far sooner.
        taken = _separators(rest, count, components.astype(np.int64)) | (depths[-1] >= deepest)
        parts[nodes[taken]] = len(depths) + components[taken]
        is_open[nodes[taken]] = False
        depths += [depths[-1] + 1] * count
    used, parts = np.unique(parts, return_inverse=True)
    return parts, np.array(depths)[used]


def diameter(graph: Any) -> int:
    """Nearly the most edges that lie between two connected nodes of a symmetric graph."""
    graph = graph.astype(bool).astype(float)
    return int(_levels(graph, csgraph.connected_components(graph, connection="strong")[1]).max())


def _levels(graph: Any, components: np.ndarray) -> np.ndarray:
    """Each node's distance from a far end of its component."""
    # In SciPy 1.14, `dijkstra` takes only 32-bit indices.
    graph = csr_array(
        (graph.data, graph.indices.astype(np.int32), graph.indptr.astype(np.int32)), graph.shape
    )
    levels = np.zeros(len(components), np.int64)
    lasts = np.cumsum(np.bincount(components)) - 1
    for _ in range(2):
        farthest = np.lexsort((levels, components))[lasts]
        levels = csgraph.dijkstra(graph, indices=farthest, min_only=True).astype(np.int64)
    return levels


def _separators(graph: Any, count: int, components: np.ndarray) -> np.ndarray:
    """In each component a level that cuts it well, or all of it if it is small or has none."""
    sizes = np.bincount(components)
    levels = _levels(graph, components)
    lasts = np.cumsum(sizes) - 1
    cuts = np.maximum.reduceat(levels[graph.indices], graph.indptr[:-1]) > levels
    keys, groups, counts = np.unique(
        components * len(levels) + levels, return_inverse=True, return_counts=True
    )
    owners = keys // len(levels)
    cut_sizes = np.bincount(groups, cuts)
    after = lasts[owners] + 1 - np.cumsum(counts)
    before = sizes[owners] - after - cut_sizes
    is_valid = (before > 0) & (after > 0) & (sizes[owners] > _LEAF)
    scores = np.where(is_valid, cut_sizes / np.maximum(before * after, 1), np.inf)
    best = np.lexsort((scores, owners))[np.searchsorted(owners, np.arange(count))]
    return ~is_valid[best][components] | ((groups == best[components]) & cuts)

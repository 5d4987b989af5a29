"""Moving a plan and its multipliers along their horizon."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

# Where an array of F's rows begins, and its shape.
RowArrays = tuple[tuple[int, tuple[int, ...]], ...]


@dataclass(frozen=True)
class RowLayout:
    """All layouts are equal, so that this is no part of a `Solution`'s structure as a pytree.

    A solution from a file that has no layout can then be the carry of a `scan`, whose later ones have.
    """

    arrays: RowArrays = field(default=(), compare=False)


def later_stages(length: int, horizon: int, by: int) -> np.ndarray:
    """For each place on an axis, the one whose entry moves there. The last stage is repeated.

    A plan has a state more than it has controls, and a difference has one fewer. Other axes stay as they are.
    """
    places = np.arange(length)
    return np.minimum(places + by, length - 1) if abs(length - horizon) <= 1 else places


def later_rows(arrays: RowArrays, count: int, horizon: int, by: int) -> np.ndarray:
    """`later_stages` for a flat vector of `count` rows, which holds these `arrays`."""
    places = np.arange(count)
    for first, shape in arrays:
        if shape:
            own = places[first : first + int(np.prod(shape))].reshape(shape)
            own[:] = own[later_stages(shape[0], horizon, by)]
    return places


def row_arrays(first: int, leaves: Any) -> RowArrays:
    """Where leaves lie that are flattened in turn from row `first`. A complex one counts as two."""
    shapes = [leaf.shape for leaf in leaves for _ in range(1 + (leaf.dtype.kind == "c"))]
    starts = first + np.cumsum([0, *(int(np.prod(shape)) for shape in shapes)])
    return tuple(zip(starts.tolist(), shapes, strict=False))

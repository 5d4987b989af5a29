"""Rows and columns that are known by IDs, numbers or strings, and not by their positions."""

from typing import Any

import numpy as np

from ...numerics.trees import is_traced


class Labels:
    """The distinct IDs, sorted. It is no array to JAX, so that a fit can hold it under `jit`."""

    def __init__(self, name: str, ids: Any):
        self.ids = np.unique(_as_ids(name, ids))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Labels) and np.array_equal(self.ids, other.ids)

    def __hash__(self) -> int:
        return hash((self.ids.size, *self.ids[:8].tolist()))

    def __repr__(self) -> str:
        return f"{self.ids.size} IDs"

    def positions(self, name: str, ids: Any) -> np.ndarray:
        """An unseen ID has the position after the last."""
        ids = _as_ids(name, ids)
        if ids.size and (ids.dtype.kind == "U") != (self.ids.dtype.kind == "U"):
            kind = "strings" if self.ids.dtype.kind == "U" else "numbers"
            raise TypeError(f"The IDs of the fit's {name} are {kind}, but these are {ids.dtype}.")
        places = np.minimum(np.searchsorted(self.ids, ids), self.ids.size - 1)
        return np.where(self.ids[places] == ids, places, self.ids.size)


def _as_ids(name: str, ids: Any) -> np.ndarray:
    if is_traced(ids):
        raise TypeError(
            f"{name} are traced, so they cannot be IDs. Use positions from 0, and give the shape."
        )
    array = np.asarray(ids)
    if array.dtype == object:
        items = array.ravel().tolist()
        if not (all(isinstance(i, str) for i in items) or all(isinstance(i, int | float) for i in items)):
            raise TypeError(f"{name} must be all numbers or all strings, with none missing.")
        array = np.array(items).reshape(array.shape)
    if array.dtype.kind == "f" and np.isnan(array).any():
        raise ValueError(f"{name} has a missing ID.")
    return array

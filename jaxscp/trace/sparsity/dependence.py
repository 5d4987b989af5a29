"""Which variables each entry of an array depends on, as a sparse matrix with a row for each entry."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp


class NoPattern(Exception):
    """There is no sparsity worth using. The message says what destroyed it."""


class Value:
    """What is known of an array while tracing. `pattern` is None if it depends on no variable."""

    def __init__(
        self,
        shape: tuple[int, ...],
        pattern: Any = None,
        constant: Callable[[], Any] | None = None,
        is_fixed: bool = False,
    ):
        self.shape = shape
        self.pattern = pattern
        self.size = int(np.prod(shape))
        # Computed only on demand, since few constants matter to a pattern.
        self.constant = constant and functools.cache(constant)
        # The constant comes from no argument. Only indices are worth compiling again for, and zeros are not.
        self.is_fixed = is_fixed and constant is not None

    @property
    def values(self) -> np.ndarray:
        assert self.constant is not None
        return self.constant()

    @property
    def labels(self) -> np.ndarray:
        return np.arange(self.size, dtype=np.int32).reshape(self.shape)


class Patterns:
    """Operations on the patterns of `width` variables, which refuse to make one of over `budget` entries."""

    def __init__(self, width: int, budget: int):
        self.width = width
        self.budget = budget

    def afford(self, entries: float) -> None:
        if entries > self.budget:
            raise NoPattern

    def of(self, value: Value) -> Any:
        return sp.csr_array((value.size, self.width), dtype=bool) if value.pattern is None else value.pattern

    def picked(self, pattern: Any, sources: np.ndarray) -> Any:
        """The rows at `sources`, and an empty one for each −1."""
        sources = np.ravel(sources)
        if sources.size == pattern.shape[0] and np.array_equal(sources, np.arange(sources.size)):
            return pattern
        self.afford(np.append(np.diff(pattern.indptr), np.int64(0))[sources].sum())
        ends = np.append(pattern.indptr, np.int64(pattern.nnz))
        return sp.csr_array((pattern.data, pattern.indices, ends), (len(ends) - 1, self.width))[sources]

    def product(self, left: Any, right: Any) -> Any:
        self.afford(np.minimum(left @ np.diff(right.indptr).astype(float), right.shape[1]).sum())
        return left @ right

    def linked(self, pattern: Any, targets: Any, sources: Any, size: int) -> Any:
        """A pattern of `size` rows, each the union of its sources. A pair with a −1 is left out."""
        targets, sources = map(np.ravel, np.broadcast_arrays(targets, sources))
        kept = (targets >= 0) & (sources >= 0)
        pairs = np.ones(np.count_nonzero(kept), bool), (targets[kept], sources[kept])
        return self.product(sp.csr_array(pairs, (size, pattern.shape[0])), pattern)

    def reduced(self, value: Value, axes: Any) -> Value:
        """The union along `axes`, which are left with length one."""
        result = Value(tuple(1 if axis in axes else length for axis, length in enumerate(value.shape)))
        result.pattern = self.linked(value.pattern, result.labels, value.labels, result.size)
        return result

    def spread(self, value: Value, shape: tuple[int, ...]) -> Any:
        if value.shape == shape:
            return value.pattern
        return self.picked(value.pattern, np.broadcast_to(value.labels, shape))

    def union(self, patterns: list[Any]) -> Any:
        distinct = list({id(each): each for each in patterns if each is not None}.values())
        return functools.reduce(lambda a, b: a + b, distinct) if distinct else None

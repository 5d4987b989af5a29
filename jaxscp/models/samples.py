"""The observed entries of a matrix, and products that touch only those."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..numerics.arrays import is_traced
from ..parameters import as_data

# A dense product is faster above this density, and is used up to this many entries.
_DENSE_SHARE = 0.02
_DENSE_ENTRIES = 20_000_000


def as_indices(name: str, value: Any, bound: int) -> Any:
    """Checked here because JAX would silently clamp an index that is out of range."""
    indices = as_data(name, value)
    if indices.dtype.kind not in "iu" and (is_traced(indices) or np.any(np.asarray(indices) % 1 != 0)):
        raise TypeError(f"{name} must be integers, got {indices.dtype}.")
    if not is_traced(indices) and indices.size:
        low, high = np.min(np.asarray(indices)), np.max(np.asarray(indices))
        if low < 0 or high >= bound:
            raise ValueError(f"{name} must be in the range 0 to {bound - 1}, but runs from {low} to {high}.")
    return indices.astype(np.int32)


def as_triplets(rows: Any, cols: Any, values: Any, shape: Any) -> tuple[Any, Any, Any, tuple[int, int]]:
    """From triplets, or from a SciPy sparse matrix or an array with NaN given as `rows` alone."""
    if cols is None and values is None:
        if hasattr(rows, "tocoo"):
            matrix = rows.tocoo()
            rows, cols, values = matrix.row, matrix.col, matrix.data
        else:
            matrix = np.ma.filled(np.ma.asarray(rows) * 1.0, np.nan)
            if matrix.ndim != 2:
                raise ValueError(f"A matrix to complete must have two axes, but has shape {matrix.shape}.")
            rows, cols = np.nonzero(~np.isnan(matrix))
            values = matrix[rows, cols]
        shape = matrix.shape if shape is None else shape
    if cols is None or values is None or np.shape(shape) != (2,):
        raise ValueError("Give rows, cols, values and a shape of two sizes, or else one matrix.")
    shape = int(shape[0]), int(shape[1])
    rows, cols, values = (
        as_indices("rows", rows, shape[0]),
        as_indices("cols", cols, shape[1]),
        as_data("values", values),
    )
    if not (rows.shape == cols.shape == values.shape and values.ndim == 1 and values.size):
        raise ValueError(
            f"rows, cols and values must be vectors of one nonzero length, "
            f"but have shapes {rows.shape}, {cols.shape} and {values.shape}."
        )
    if values.dtype.kind == "c":
        raise TypeError("values must be real.")
    if not is_traced(values) and not np.isfinite(np.asarray(values)).all():
        raise ValueError("values must be finite, but holds NaN or infinity. Leave unknown entries out.")
    return rows, cols, values, shape


class Samples(eqx.Module):
    """Positions in a matrix, repeats allowed. Factors have one component in each row."""

    rows: Array
    cols: Array
    shape: tuple[int, int] = eqx.field(static=True)

    @property
    def _is_dense(self) -> bool:
        size = self.shape[0] * self.shape[1]
        return size <= _DENSE_ENTRIES and self.rows.size >= _DENSE_SHARE * size

    @property
    def in_range(self) -> Array:
        return (self.rows >= 0) & (self.rows < self.shape[0]) & (self.cols >= 0) & (self.cols < self.shape[1])

    @property
    def transposed(self) -> "Samples":
        return Samples(self.cols, self.rows, self.shape[::-1])

    def row_sums(self, values: Array) -> Array:
        return jax.ops.segment_sum(values, self.rows, self.shape[0])

    def entries(self, left: Array, right: Array) -> Array:
        """The sampled entries of leftᵀ right."""
        if self._is_dense:
            return jnp.matmul(left.T, right, precision="highest").ravel()[
                self.rows * self.shape[1] + self.cols
            ]

        # One component at a time bounds the memory, and XLA gathers single numbers fastest.
        @jax.checkpoint
        def add_component(total: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
            return total + pair[0][self.rows] * pair[1][self.cols], None

        return jax.lax.scan(add_component, jnp.zeros(self.rows.shape, left.dtype), (left, right))[0]

    def against(self, values: Array, right: Array) -> Array:
        """right Mᵀ, for M the sparse matrix of `values`: the adjoint of `entries` in `left`."""
        if self._is_dense:
            positions = self.cols * self.shape[0] + self.rows
            matrix = jnp.zeros(self.shape[0] * self.shape[1], values.dtype).at[positions].add(values)
            return jnp.matmul(right, matrix.reshape(self.shape[::-1]), precision="highest")
        return jax.lax.map(lambda component: self.row_sums(values * component[self.cols]), right)

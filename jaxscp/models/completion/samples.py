"""The observed entries of a matrix, and products that touch only those."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ...numerics import limits

# A dense product is faster above this density, and is used up to this many entries.
_DENSE_SHARE = 0.02
_DENSE_ENTRIES = 20_000_000


class Samples(eqx.Module):
    """Positions in a matrix, repeats allowed. Factors have one component in each row."""

    rows: Array
    cols: Array
    shape: tuple[int, int] = eqx.field(static=True)
    is_by_columns: bool = eqx.field(static=True, default=False)  # their order, which a dense product follows

    @property
    def _is_dense(self) -> bool:
        size = self.shape[0] * self.shape[1]
        return size <= _DENSE_ENTRIES and self.rows.size >= _DENSE_SHARE * size

    @property
    def _positions(self) -> Array:
        if self.is_by_columns:
            return self.cols * self.shape[0] + self.rows
        return self.rows * self.shape[1] + self.cols

    @property
    def in_range(self) -> Array:
        return (self.rows >= 0) & (self.rows < self.shape[0]) & (self.cols >= 0) & (self.cols < self.shape[1])

    @property
    def transposed(self) -> "Samples":
        return Samples(self.cols, self.rows, self.shape[::-1], not self.is_by_columns)

    def row_sums(self, values: Array) -> Array:
        return jax.ops.segment_sum(values, self.rows, self.shape[0])

    def widest(self, share: float, limit: int) -> Array:
        """The width, from 1 to `limit`, at which the factors have `share` as many entries as the samples."""
        sides = sum(
            jnp.count_nonzero(each.row_sums(jnp.ones(self.rows.size))) for each in (self, self.transposed)
        )
        return jnp.clip(int(share * self.rows.size) // jnp.maximum(sides, 1), 1, limit).astype(jnp.int32)

    def entries(self, left: Array, right: Array) -> Array:
        """The sampled entries of leftᵀ right."""
        if self._is_dense:
            first, second = (right, left) if self.is_by_columns else (left, right)
            return _at(jnp.matmul(first.T, second, precision="highest").ravel(), self._positions)

        # One component at a time bounds the memory, and XLA gathers single numbers fastest.
        @jax.checkpoint
        def add_component(total: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
            return total + _at(pair[0], self.rows) * _at(pair[1], self.cols), None

        return jax.lax.scan(add_component, jnp.zeros(self.rows.shape, left.dtype), (left, right), unroll=4)[0]

    def against(self, values: Array, right: Array) -> Array:
        """right Mᵀ, for M the sparse matrix of `values`: the adjoint of `entries` in `left`."""
        if self._is_dense:
            flat = jnp.zeros(self.shape[0] * self.shape[1], values.dtype)
            flat = flat.at[self._positions].add(values, wrap_negative_indices=False)
            if self.is_by_columns:
                return jnp.matmul(right, flat.reshape(self.shape[::-1]), precision="highest")
            return jnp.matmul(flat.reshape(self.shape), right.T, precision="highest").T
        # A sample's components are summed side by side, as many at once as the memory allows.
        most = max(1, limits.BATCH_ENTRIES // values.size)
        parts = (right[start : start + most].T for start in range(0, len(right), most))
        return jnp.concatenate([self.row_sums(values[:, None] * _at(part, self.cols)).T for part in parts])


def _at(array: Array, indices: Array) -> Array:
    """An index out of range is reported by the solve, and need not be filled in here."""
    return jnp.asarray(array).at[indices].get(mode="clip", wrap_negative_indices=False)

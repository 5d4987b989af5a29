"""Reading the observed entries of a matrix, in whatever form they come."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...inputs.parameters import as_data
from ...numerics.trees import is_traced


def as_indices(name: str, value: Any, bound: int) -> Any:
    """Checked here because JAX would silently clamp an index that is out of range."""
    indices = as_data(name, value)
    if indices.dtype.kind not in "iu" and (is_traced(indices) or np.any(np.asarray(indices) % 1 != 0)):
        raise TypeError(f"{name} must be integers, got {indices.dtype}.")
    if not is_traced(indices) and indices.size:
        low = np.min(np.asarray(indices))
        high = np.max(np.asarray(indices))
        if low < 0 or high >= bound:
            raise ValueError(f"{name} must be in the range 0 to {bound - 1}, but runs from {low} to {high}.")
    return indices.astype(np.int32)


def table_columns(table: Any) -> tuple[Any, Any, Any] | None:
    """The row IDs, column IDs and values, if `table` lists entries and is not itself the matrix."""
    if not hasattr(table, "iloc") or table.ndim != 2 or table.shape[1] < 3:
        return None
    kinds = [dtype.kind for dtype in table.dtypes]
    has_ids = "f" not in kinds[:2] and not table.iloc[:, :2].isna().any(axis=None)
    if has_ids and len(kinds) == 3:
        return table.iloc[:, 0], table.iloc[:, 1], table.iloc[:, 2]
    if has_ids and len(set(kinds)) > 1 and not table.isna().any(axis=None):
        raise ValueError(
            f"This table seems to list entries, but has {len(kinds)} columns. Pass three: the rows' IDs, "
            "the columns' IDs and the values. If it is the matrix itself, pass `table.to_numpy()`."
        )
    return None


def as_triplets(rows: Any, cols: Any, values: Any, shape: Any) -> tuple[Any, Any, Any, tuple[int, int]]:
    """From triplets, or from a sparse matrix or an array with NaN given as `rows` alone."""
    if cols is None and values is None:
        read = _of_scipy if hasattr(rows, "tocoo") else _of_jax if hasattr(rows, "nse") else _of_dense
        own_shape = np.shape(rows)
        if len(own_shape) != 2:
            raise ValueError(f"A matrix to complete must have two axes, but has shape {own_shape}.")
        rows, cols, values = read(rows)
        shape = own_shape if shape is None else shape
    if cols is None or values is None or np.shape(shape) != (2,):
        raise ValueError("Give rows, cols and values, with a shape of two sizes or none, or else one matrix.")
    shape = int(shape[0]), int(shape[1])
    rows = as_indices("rows", rows, shape[0])
    cols = as_indices("cols", cols, shape[1])
    values = as_data("values", values)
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


def _of_dense(matrix: Any) -> tuple[Any, Any, Any]:
    matrix = np.ma.filled(
        np.ma.asarray(matrix if np.ma.isMA(matrix) else as_data("The matrix", matrix)) * 1.0, np.nan
    )
    rows, cols = np.nonzero(~np.isnan(matrix))
    return rows, cols, np.asarray(matrix)[rows, cols]


def _of_scipy(matrix: Any) -> tuple[Any, Any, Any]:
    entries = matrix.tocoo(copy=True)
    entries.sum_duplicates()
    # Blocks and diagonals are stored whole, filled up with zeros.
    if matrix.format in ("bsr", "dia"):
        entries.eliminate_zeros()
    return entries.row, entries.col, entries.data


def _of_jax(matrix: Any) -> tuple[Any, Any, Any]:
    from jax.experimental import sparse

    # Dense axes, and the formats that cannot mark an unused place, are filled up with zeros.
    is_filled = not isinstance(matrix, sparse.BCOO | sparse.BCSR) or matrix.n_dense > 0
    if is_traced(jax.tree.leaves(matrix)[1:]) or (is_filled and is_traced(matrix)):
        raise TypeError("A traced sparse matrix hides which of its entries are padding. Pass triplets.")
    if isinstance(matrix, sparse.BCOO | sparse.BCSR):
        numbered = jax.tree.map(lambda a: a, matrix)
        numbered.data = np.arange(matrix.data.size, dtype=np.int32).reshape(matrix.data.shape)
        with jax.ensure_compile_time_eval():
            numbered = numbered.to_bcoo() if isinstance(numbered, sparse.BCSR) else numbered
            flat = numbered.update_layout(n_batch=0, n_dense=0, on_inefficient="warn")
        rows, cols = np.asarray(flat.indices).T
        places = np.asarray(flat.data)
    else:
        places = np.arange(matrix.data.size)
        if isinstance(matrix, sparse.COO):
            rows, cols = np.asarray(matrix.row), np.asarray(matrix.col)
        else:
            pair = np.searchsorted(np.asarray(matrix.indptr), places, "right") - 1, np.asarray(matrix.indices)
            rows, cols = pair if isinstance(matrix, sparse.CSR) else pair[::-1]
    height, width = matrix.shape
    kept = (rows < height) & (cols < width)
    if is_filled:
        kept &= np.asarray(matrix.data).ravel()[places] != 0
    positions, groups = np.unique(rows[kept].astype(np.int64) * width + cols[kept], return_inverse=True)
    values = jax.ops.segment_sum(jnp.ravel(matrix.data)[places[kept]], groups, positions.size)
    return *np.divmod(positions, width), values

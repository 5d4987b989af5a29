"""The kinds of linear operator that the ready models accept, behind one interface."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jax import Array

from ..numerics.trees import cast, replace
from .foreign import HostOperator, as_jax_sparse, is_jax_sparse, is_scipy_operator
from .parameters import as_data

# An array starts at most this many float32 entries before a 64-byte boundary.
_MAX_SKIP = 16


def precision_of(*arrays: Any) -> Any:
    """The dtype to solve in: that of the floating-point data, or JAX's default if there is none."""
    dtypes = [a.dtype for a in arrays if a.dtype is not None and jnp.issubdtype(a.dtype, jnp.inexact)]
    return jnp.result_type(float, *dtypes)


class _HostMatrix(eqx.Module):
    """A NumPy matrix that JAX can read where it lies.

    JAX copies an array unless it starts on a 64-byte boundary, and NumPy's do not. A view that
    starts `skip` entries in does. Each of its rows holds the end of one row of the matrix and then
    the start of the next, so the first `skip` columns and the outer rows are kept apart.
    """

    view: Any
    first_columns: Any
    first_row: Any
    last_row: Any
    skip: Any

    @classmethod
    def of(cls, matrix: np.ndarray) -> "_HostMatrix":
        skip = -matrix.ctypes.data % 64 // matrix.itemsize
        width = matrix.shape[1]
        view = matrix.reshape(-1)[skip:][: matrix.size - width].reshape(-1, width)
        # The columns are padded to a fixed number, so that the address does not shape the program.
        first_columns = np.where(np.arange(_MAX_SKIP) < skip, matrix[:, :_MAX_SKIP], 0)
        return cls(view, first_columns, matrix[0].copy(), matrix[-1].copy(), np.int32(skip))

    def __matmul__(self, x: Array) -> Array:
        kept = jnp.where(jnp.arange(x.size) < self.skip, 0, x)
        upper = jnp.matmul(self.view, jnp.roll(kept, -self.skip), precision="highest")
        first = jnp.matmul(self.first_columns, x[:_MAX_SKIP], precision="highest")
        return jnp.append(upper, jnp.sum(self.last_row * kept)) + first

    def columns(self, indices: Array) -> Array:
        rows = jnp.arange(len(self.first_columns), dtype=indices.dtype)[:, None] - (indices < self.skip)
        gathered = _take(
            self.view, jnp.clip(rows, 0, len(self.view) - 1), (indices - self.skip) % self.last_row.size
        )
        return gathered.at[0].set(self.first_row[indices]).at[-1].set(self.last_row[indices])


def _take(matrix: Array, rows: Array, columns: Array) -> Array:
    # An entrywise gather reads row by row; a gather of whole columns strides and then transposes.
    return jnp.asarray(matrix).at[rows, columns].get(mode="promise_in_bounds", wrap_negative_indices=False)


class Operator(eqx.Module):
    """A dense matrix with optional leading batch axes, a sparse one, an operator or a function."""

    action: Any
    input_shape: tuple[int, ...] = eqx.field(static=True)
    output_shape: tuple[int, ...] | None = eqx.field(static=True)  # None until a function is traced
    dtype: Any = eqx.field(static=True)  # None for a function

    @classmethod
    def of(cls, A: Any, input_shape: tuple[int, ...] | None) -> "Operator":
        if isinstance(A, lx.AbstractLinearOperator):
            inputs = A.in_structure()
            outputs = A.out_structure()
            if not isinstance(inputs, jax.ShapeDtypeStruct) or not isinstance(outputs, jax.ShapeDtypeStruct):
                raise TypeError("A Lineax operator must map one array to one array.")
            return cls(A, inputs.shape, outputs.shape, inputs.dtype)
        if is_scipy_operator(A):
            return cls(HostOperator(A), A.shape[1:], A.shape[:1], np.dtype(A.dtype))
        if callable(A):
            if input_shape is None:
                raise ValueError("A is a function, which does not tell the shape of x: pass x_shape or x0.")
            return cls(A, input_shape, None, None)
        if hasattr(A, "tocoo"):
            A = as_jax_sparse(A)
        elif not is_jax_sparse(A):
            A = as_data("A", A)
        if len(A.shape) < 2 or 0 in A.shape[-2:] or (is_jax_sparse(A) and len(A.shape) > 2):
            raise ValueError(f"A must be a matrix with at least one entry, but has shape {A.shape}.")
        return cls(A, A.shape[-1:], A.shape[-2:-1], A.dtype)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.action.shape[:-2] if eqx.is_array(self.action) else ()

    @property
    def is_dense(self) -> bool:
        return eqx.is_array(self.action) or isinstance(self.action, _HostMatrix)

    @property
    def has_code(self) -> bool:
        """Whether a product traces a function of the user's."""
        return callable(self.action) and not isinstance(self.action, HostOperator)

    def without_copy(self) -> "Operator":
        """This operator, reading a NumPy matrix in place if its layout allows."""
        A = self.action
        is_plain = isinstance(A, np.ndarray) and A.ndim == 2 and A.flags.c_contiguous
        is_usable = is_plain and A.dtype.kind in "fc" and A.dtype == jnp.result_type(A)
        return replace(self, action=_HostMatrix.of(A)) if is_usable else self

    def columns(self, indices: Array) -> "Operator":
        """The dense matrix of the columns at `indices`."""
        A = self.action
        is_host = isinstance(A, _HostMatrix)
        matrix = A.columns(indices) if is_host else _take(A, jnp.arange(len(A))[:, None], indices)
        return replace(self, action=matrix, input_shape=indices.shape)

    def __call__(self, x: Array) -> Array:
        A = self.action
        if isinstance(A, lx.AbstractLinearOperator):
            parts = (x.real, x.imag) if jnp.iscomplexobj(x) and self.dtype.kind != "c" else (x,)
            images = [A.mv(cast(part, jnp.finfo(self.dtype).dtype)) for part in parts]
            return images[0] if len(images) == 1 else images[0] + 1j * images[1]
        if callable(A):
            return A(x)
        return jnp.matmul(A, x, precision="highest") if eqx.is_array(A) else A @ x

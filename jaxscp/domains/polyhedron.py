from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from ..inputs.foreign import as_jax_sparse, is_jax_sparse
from ..inputs.parameters import Requirements, as_parameter
from ..inputs.variables import as_one_array
from ..numerics import limits
from ..numerics.trees import replace
from .box import Box


class Polyhedron(Box):
    """A x ≤ b, A_eq x = b_eq and lower ≤ x ≤ upper, for `x` as a flat vector. Each part is optional.

    The bounds hold exactly wherever a user's function is evaluated, and the inequalities to rounding, unless
    the problem is quadratic. Equalities, and inequalities that leave no room, may be missed on the way.
    A matrix may be dense, a SciPy sparse one or a `BCOO`.
    """

    A: Any = None
    b: Any = None
    A_eq: Any = None
    b_eq: Any = None

    # `project` is the inherited projection onto the bounds. The rows have no cheap projection, so
    # the standard form carries them as constraints that every subproblem meets exactly.

    def __init__(
        self,
        A: Any = None,
        b: Any = None,
        *,
        A_eq: Any = None,
        b_eq: Any = None,
        lower: Any = None,
        upper: Any = None,
    ):
        self.A, self.b = _as_rows("A", A, "b", b)
        self.A_eq, self.b_eq = _as_rows("A_eq", A_eq, "b_eq", b_eq)
        self.lower = lower
        self.upper = upper
        self.where = None

    def requirements(self) -> Requirements:
        yield from super().requirements()
        for name in ("A", "A_eq", "b_eq"):
            if (value := getattr(self, name)) is not None:
                yield abs(value.data if is_jax_sparse(value) else value) < np.inf, f"{name} must be finite"
        if self.b is not None:
            yield self.b > -np.inf, "b must not be NaN or -inf"

    def fitted(self, x: Any) -> Box:
        whole = as_one_array(x)
        for name, matrix in (("A", self.A), ("A_eq", self.A_eq)):
            if matrix is not None and matrix.shape[1] != whole.size:
                raise ValueError(
                    f"Polyhedron's {name} has shape {matrix.shape}, but x has shape {whole.shape}."
                )
        return super().fitted(x)

    def row_norms(self) -> Array:
        """The norms of A's rows, and then of A_eq's."""
        return jnp.sqrt(jnp.concatenate([_row_squares(M) for M in (self.A, self.A_eq) if M is not None]))

    def with_sparse_rows(self) -> "Polyhedron":
        """With a `BCOO` for each large NumPy matrix that is nearly all zeros."""
        return replace(self, A=_sparse_if_it_pays(self.A), A_eq=_sparse_if_it_pays(self.A_eq))


def _row_squares(matrix: Any) -> Array:
    if is_jax_sparse(matrix):
        return jax.ops.segment_sum(matrix.data**2, matrix.indices[:, 0], matrix.shape[0])
    return jnp.sum(matrix**2, axis=1)


def _sparse_if_it_pays(matrix: Any) -> Any:
    if not isinstance(matrix, np.ndarray) or matrix.size <= limits.FEW_ENTRIES:
        return matrix
    is_entry = matrix != 0
    if np.count_nonzero(is_entry) > limits.SPARSE_MATRIX_SHARE * matrix.size:
        return matrix
    places = np.divmod(np.flatnonzero(is_entry), matrix.shape[1])
    return as_jax_sparse(sp.coo_array((matrix[places], places), matrix.shape))


def _as_rows(matrix_name: str, matrix: Any, side_name: str, side: Any) -> tuple[Any, Any]:
    if matrix is None and side is None:
        return None, None
    if matrix is None or side is None:
        raise ValueError(f"Polyhedron: give {matrix_name} and {side_name} together.")
    if hasattr(matrix, "toarray"):
        # Stored layers have a dense leaf for any matrix that fits.
        fits = np.prod(matrix.shape) <= limits.LARGEST_MATRIX
        matrix = matrix.toarray() if fits else as_jax_sparse(matrix)
    if is_jax_sparse(matrix):
        matrix = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
        if matrix.n_sparse != 2:
            raise ValueError(f"Polyhedron: a BCOO {matrix_name} must have two axes, both sparse.")
        matrix = matrix if matrix.dtype.kind == "f" else matrix.astype(float)
    else:
        matrix = as_parameter(matrix)
    side = as_parameter(side)
    matrix = matrix[None] if matrix.ndim == 1 else matrix
    if matrix.ndim != 2 or side.shape not in ((), matrix.shape[:1], (matrix.shape[0], 1)):
        raise ValueError(
            f"Polyhedron: {matrix_name} has shape {matrix.shape}, but {side_name} has shape {side.shape}."
        )
    return matrix, side.ravel() if side.ndim else side

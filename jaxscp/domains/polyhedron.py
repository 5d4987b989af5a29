from typing import Any

import numpy as np

from ..inputs.parameters import Requirements, as_parameter
from ..inputs.variables import as_one_array
from ..linear.maps import require_dense_fits
from .box import Box


class Polyhedron(Box):
    """A x ≤ b, A_eq x = b_eq and lower ≤ x ≤ upper, for `x` as a flat vector. Each part is optional.

    The bounds hold exactly wherever a user's function is evaluated, and the rows to rounding.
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
        self.lower, self.upper, self.where = lower, upper, None

    def requirements(self) -> Requirements:
        yield from super().requirements()
        for name in ("A", "A_eq", "b_eq"):
            if (value := getattr(self, name)) is not None:
                yield abs(value) < np.inf, f"{name} must be finite"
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


def _as_rows(matrix_name: str, matrix: Any, side_name: str, side: Any) -> tuple[Any, Any]:
    if matrix is None and side is None:
        return None, None
    if matrix is None or side is None:
        raise ValueError(f"Polyhedron: give {matrix_name} and {side_name} together.")
    if hasattr(matrix, "toarray"):
        advice = "State the rows as an Inequality or an Equality, with a JAX sparse matrix."
        require_dense_fits("Polyhedron", (1, *matrix.shape)[-2:], advice)
        matrix = matrix.toarray()
    matrix, side = as_parameter(matrix), as_parameter(side)
    matrix = matrix[None] if matrix.ndim == 1 else matrix
    if matrix.ndim != 2 or side.shape not in ((), matrix.shape[:1], (len(matrix), 1)):
        raise ValueError(
            f"Polyhedron: {matrix_name} has shape {matrix.shape}, but {side_name} has shape {side.shape}."
        )
    return matrix, side.ravel() if side.ndim else side

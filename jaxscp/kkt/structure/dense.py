"""A problem with no pattern worth using, whose derivatives are small enough to hold whole."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...form.standard import StandardForm
from ...linear.condensed import Condensed
from ...linear.maps import LinearMap, matmul, on_basis
from ...numerics import limits
from ...trace.sparsity import NoPattern
from ..lifting import EQUAL, Lifting
from .base import Structure, hessian_product, jacobian_product


class DenseEntries(NamedTuple):
    """It stands in for a colouring where every entry counts, and gives them as a matrix."""

    height: int
    width: int

    @property
    def entry_shape(self) -> tuple[int, ...]:
        return self.height, self.width

    def entries(self, linear: LinearMap, dtype: Any, width: int) -> Array:
        if not self.height:
            return jnp.zeros(self, dtype)
        if self.height > self.width:
            return on_basis(linear.apply, jnp.zeros(self.width, dtype), max(width, self.height)).T
        return on_basis(linear.transpose, jnp.zeros(self.height, dtype), max(width, self.width))

    def as_map(self, entries: Array) -> LinearMap:
        return LinearMap.of_matrix(entries)

    def row_squares(self, entries: Array, weights: Array) -> Array:
        return matmul(entries**2, weights**2)


def may_be_dense(form: StandardForm, lifting: Lifting) -> bool:
    size = lifting.size
    rows = max(lifting.row_count, form.row_count)
    return (
        max(size, lifting.counts[EQUAL]) <= limits.CONDENSED_VARIABLES
        and (size > form.layout.size or rows <= limits.CONDENSED_ROWS_EACH * size)
        and size * rows <= limits.DENSE_ENTRIES
        and size**2 * rows <= limits.CONDENSED_PRODUCTS
    )


class DenseStructure(Structure):
    def __init__(self, form: StandardForm, cause: NoPattern):
        """`cause` is why no pattern is used. It is raised if the matrix cannot be dense either."""
        groups: dict[int, np.ndarray] = {}
        lifting = Lifting(form, groups)
        size = form.layout.size
        if not may_be_dense(form, lifting):
            raise cause
        super().__init__(lifting, groups)
        self.is_affine = not form.lacks_curvature and jacobian_product(form).is_constant
        self.is_quadratic = self.is_affine and hessian_product(form).is_constant
        # Any other Hessian is formed again in each pass.
        if not (self.is_quadratic or form.algebra.is_direct):
            raise cause
        self.jacobian = DenseEntries(form.row_count, size)
        self.hessian = DenseEntries(size, size)
        self.algebra = Condensed(lifting.counts[EQUAL])
        self._cause = str(cause)
        self._size = lifting.size
        self._identify(self.jacobian, lifting.counts[EQUAL])

    def __str__(self) -> str:
        return (
            f"KKT matrix of order {self.signs.size}: dense, and condensed to order {self._size}.\n"
            f"No sparse structure is used: {self._cause}."
        )

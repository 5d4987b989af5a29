"""What every structure tells, however it holds the matrix."""

from typing import Any

import jax
import numpy as np
from jax import Array

from ...form.standard import StandardForm
from ...numerics.arrays import inner
from ...numerics.trees import Keyed, stop_gradient
from ...trace.sparsity import NoPattern, Product
from ..lifting import Lifting


class Structure(Keyed):
    """The KKT matrix's unknowns, and the way to its entries.

    The unknowns are v, the multipliers of R, and two for each second-order cone, which carry the part of its
    scaling that is not diagonal. Two structures are equal if they give the same matrix, however its entries
    are found.
    """

    is_affine: bool
    is_quadratic: bool
    omits_kinks = False
    # Each gives a derivative's entries from products with it.
    jacobian: Any
    hessian: Any
    algebra: Any

    def __init__(self, lifting: Lifting, groups: dict[int, np.ndarray]):
        self.groups = groups
        self.has_cones = lifting.cones.count > 0
        # The variables that an equality of their own fixes, as far as that is known.
        self.is_pinned = np.zeros(lifting.x_size, bool)
        self.signs = np.repeat(
            np.array([1, -1, 1, -1], np.int8), [lifting.size, lifting.row_count, *[lifting.lorentz.count] * 2]
        )

    def _identify(self, *tables: Any) -> None:
        """`tables` are those that fix the matrix, beside the ones that every structure has."""
        flags = self.is_affine, self.is_quadratic, self.omits_kinks
        tables = *tables, flags, self.is_pinned, self.signs, [*self.groups], *self.groups.values()
        self._key = tuple(np.asarray(each).tobytes() for each in tables)


def named_pattern(name: str, product: Product, budget: int) -> Any:
    try:
        return product.pattern(budget)
    except NoPattern as error:
        raise NoPattern(f"{error} makes the {name} dense") from None


def jacobian_product(form: StandardForm) -> Product:
    # The rows are taken before `Block.finite`, whose test would make a constant Jacobian seem to vary.
    x = form.layout.like
    return Product(lambda x, kink_side: form.user.rows(x, kink_side), x, x)


def hessian_product(form: StandardForm) -> Product:
    def gradient(x: Array, y: Array, kink_side: Array) -> Array:
        f = form.functions(stop_gradient(x), kink_side)[0]
        return jax.grad(lambda x: f(x) + inner(y, form.user.rows(x, kink_side)))(x)

    x, y = (jax.ShapeDtypeStruct((size,), form.layout.dtype) for size in (form.layout.size, form.row_count))
    return Product(gradient, x, y, x)

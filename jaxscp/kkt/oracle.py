"""The oracle: from a point and multipliers to all the numbers that a KKT matrix is made of."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..form import Point, StandardForm
from ..form.point import Derivatives, RowSizes
from ..linear.maps import LinearMap
from ..numerics.trees import replace
from ..runtime.compilation import stage
from ..runtime.packing import Packed


class Query(NamedTuple):
    x: Array
    y: Array
    weight: Array  # of the objective in the Hessian
    is_exact: Array  # or else a sum of squares gives its Gauss-Newton model


class Answer(NamedTuple):
    point: Point
    derivatives: Derivatives  # None for those that are constant, or that the functions do not have


@stage("your functions", fixes_constants=True)
def oracle(form: StandardForm, kink_side: Array, query: Packed[Query]) -> Packed[Answer]:
    """The one place from which the interior method calls the user's functions. `form` has its constants."""
    structure = form.structure
    x, y, weight, is_exact = query.opened()
    has_hessian = not (structure.is_quadratic or form.lacks_curvature)
    derivatives = Derivatives(
        None if structure.is_affine else jacobian_entries(form, x, kink_side),
        hessian_entries(form, x, y, kink_side, weight, is_exact) if has_hessian else None,
    )
    jacobian = derivatives.filled_from(form.entries).jacobian
    squares = (structure.jacobian.row_squares(jacobian, weights) for weights in (jnp.ones_like(x), x))
    sizes = RowSizes(*(form.pool(jnp.sqrt(each)) for each in squares))
    return Packed(Answer(form.evaluate(x, y, kink_side, near=sizes), derivatives))


def answer_at(form: StandardForm, x: Array, y: Array, kink_side: Array, weight: Any = 1) -> Answer:
    return oracle(
        form, kink_side, Packed(Query(x, y, jnp.asarray(weight, x.dtype), jnp.array(True)))
    ).opened()


def evaluated(form: StandardForm, x: Array, y: Array, kink_side: Array) -> Point:
    """The point, from the oracle if there is one, so that the user's functions are compiled only there."""
    return answer_at(form, x, y, kink_side).point if form.has_oracle else form.evaluate(x, y, kink_side)


def with_constants(form: StandardForm, x: Array, y: Array, kink_side: Array) -> StandardForm:
    """`form` with the entries of the derivatives that are the same at every point, if it has an oracle."""
    if not form.has_oracle or not form.structure.is_affine or form.entries.jacobian is not None:
        return form
    return replace(form, entries=_constants(form, x, y, kink_side))


@stage("your functions")
def _constants(form: StandardForm, x: Array, y: Array, kink_side: Array) -> Derivatives:
    hessian = hessian_entries(form, x, y, kink_side) if form.structure.is_quadratic else None
    return Derivatives(jacobian_entries(form, x, kink_side), hessian)


def blank_entries(form: StandardForm) -> Derivatives:
    """Zeros in the shapes of the derivatives that vary."""
    structure = form.structure
    dtype = form.layout.dtype
    return Derivatives(
        None if structure.is_affine else jnp.zeros(structure.jacobian.entry_shape, dtype),
        None if structure.is_quadratic else jnp.zeros(structure.hessian.entry_shape, dtype),
    )


def jacobian_entries(form: StandardForm, x: Array, kink_side: Array) -> Array:
    linear = LinearMap.of_function(jax.linearize(form.functions(x, kink_side)[1], x)[1], x)
    return form.structure.jacobian.entries(linear, x.dtype, form.user.width)


def hessian_entries(
    form: StandardForm, x: Array, y: Array, kink_side: Array, weight: Any = 1, is_exact: Any = True
) -> Array:
    form = form.without_kinks() if form.structure.omits_kinks else form

    def apply(v: Array) -> Array:
        return jax.jvp(lambda x: form.model_gradient(x, y, kink_side, weight, is_exact), (x,), (v,))[1]

    return form.structure.hessian.entries(LinearMap(apply, apply), x.dtype, form.user.width)

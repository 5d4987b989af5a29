"""The oracle: from a point and multipliers to all the numbers that a KKT matrix is made of."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..form import Point, StandardForm
from ..linear.maps import LinearMap


class Derivatives(NamedTuple):
    """The entries of F's Jacobian and of the Hessian, as the structure holds them."""

    jacobian: Any
    hessian: Any

    def filled_from(self, other: "Derivatives") -> "Derivatives":
        return Derivatives(*(theirs if own is None else own for own, theirs in zip(self, other, strict=True)))


class Query(NamedTuple):
    x: Array
    y: Array
    weight: Array  # of the objective in the Hessian


class Answer(NamedTuple):
    point: Point
    derivatives: Derivatives  # None for those that are constant, or that the functions do not have


class Oracle:
    """The one place from which the interior method's passes call the user's functions."""

    def __init__(self, form: StandardForm, start: Point):
        self._form, self._start, structure = form, start, form.structure
        self.constants = Derivatives(
            jacobian_entries(form, start.x, start.lean) if structure.is_affine else None,
            hessian_entries(form, start.x, start.y, start.lean) if structure.is_quadratic else None,
        )

    def __call__(self, query: Query) -> Answer:
        form, structure, lean, (x, y, weight) = self._form, self._form.structure, self._start.lean, query
        has_hessian = not (structure.is_quadratic or form.lacks_curvature)
        derivatives = Derivatives(
            None if structure.is_affine else jacobian_entries(form, x, lean),
            hessian_entries(form, x, y, lean, weight) if has_hessian else None,
        )
        jacobian = derivatives.filled_from(self.constants).jacobian
        norms, spreads = (
            form.pool(jnp.sqrt(structure.jacobian.row_squares(jacobian, weights)))
            for weights in (jnp.ones_like(x), x)
        )
        scales = self._start._replace(row_norms=norms, row_spreads=spreads)
        return Answer(form.evaluate(x, y, lean, near=scales), derivatives)


def jacobian_entries(form: StandardForm, x: Array, lean: Array) -> Array:
    linear = LinearMap.of_function(jax.linearize(form.functions(x, lean)[1], x)[1], x)
    return form.structure.jacobian.entries(linear, x.dtype, form.width)


def hessian_entries(form: StandardForm, x: Array, y: Array, lean: Array, weight: Any = 1) -> Array:
    """Where an entry is not finite, as for |x|^1.5 at 0, it counts as zero."""
    form = form.without_kinks() if form.structure.omits_kinks else form

    def apply(v: Array) -> Array:
        return jax.jvp(lambda x: form.lagrangian_gradient(x, y, lean, weight), (x,), (v,))[1]

    entries = form.structure.hessian.entries(LinearMap(apply, apply), x.dtype, form.width)
    return jnp.where(jnp.isfinite(entries), entries, 0)

"""The entries of the derivatives that a KKT matrix is made of."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..form import StandardForm
from ..linear.maps import LinearMap


class Derivatives(NamedTuple):
    """The entries of F's Jacobian and of the Hessian, as the structure holds them."""

    jacobian: Array
    hessian: Array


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

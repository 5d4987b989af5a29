"""The implicit function theorem on the optimality residual, as a `custom_jvp`."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..form import StandardForm
from ..loop import Run
from ..numerics.arrays import inner, stop_gradient
from .system import Anchor, System, residual_maps

Result = tuple[Array, Array, Array]  # x, y and the objective


def with_derivative(form: StandardForm, result: Result, run: Run, converged: Array, throw: bool) -> Result:
    """`result` unchanged, but differentiable in the leaves of `form`; flat if not `converged`."""
    return _attach(form, *stop_gradient((result, Anchor.of(run), converged)), throw=throw)


@eqx.filter_custom_jvp
def _attach(form: StandardForm, result: Result, anchor: Anchor, converged: Array, *, throw: bool) -> Result:
    return result


@_attach.def_jvp
def _attach_jvp(primals: Any, tangents: Any, *, throw: bool) -> tuple[Result, Result]:
    form, _, anchor, converged = primals
    # Going through the rule again is what makes higher derivatives right.
    x, y, objective = _attach(*primals, throw=throw)

    def gated(tangent: Any) -> Any:
        return jax.tree.map(lambda t: jnp.where(converged, t, 0), tangent)

    # The gate on the inputs is the last thing a reverse pass meets, so a failed member's NaN stops there.
    change = gated(tangents[0])
    system = System(form, x, y, anchor)
    center = x - anchor.step * system.pull
    _, (x_change, y_change) = eqx.filter_jvp(
        lambda form: residual_maps(form, x, y, anchor), (form,), (change,)
    )
    _, value_change = eqx.filter_jvp(lambda form: _envelope(form, x, y, center, anchor), (form,), (change,))
    x_change, y_change, value_change = (
        jnp.zeros_like(like) if t is None else t
        for t, like in ((x_change, x), (y_change, y), (value_change, objective))
    )
    return (x, y, objective), gated((*system.response(x_change, y_change, converged, throw), value_change))


def _envelope(form: StandardForm, x: Array, y: Array, center: Array, anchor: Anchor) -> Array:
    """The Lagrangian with P and the blocks smoothed by their Moreau envelopes.

    It is stationary in x and y at a solution, so its partial derivative in the data is the optimal
    value's, with no linear solve. The envelope also carries the derivative in a domain's bounds.
    """
    f, rows_of = form.functions(stop_gradient(x), anchor.lean)
    nearest = form.prox(center, anchor.step)
    prox_part = form.prox.value(nearest) + inner(nearest - center, nearest - center) / (2 * anchor.step)
    rows = rows_of(x)
    dual = form.dual(rows, y, anchor.penalty)
    row_part = form.block_value(rows + (y - dual) / anchor.penalty) + inner(dual, dual / anchor.penalty) / 2
    return f(x) + prox_part + row_part

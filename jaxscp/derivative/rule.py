"""The implicit function theorem on the optimality residual, as a `custom_jvp`."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..engine.loop import Run
from ..form import StandardForm
from ..form.point import Derivatives
from ..numerics import limits
from ..numerics.arrays import all_finite, inner
from ..numerics.trees import stop_gradient
from ..runtime.deferred import deferred
from ..runtime.settings import own_settings
from ..runtime.turns import taking_turns
from .central import central_moves
from .structured import by_factors, by_pattern
from .support import on_support
from .system import Anchor, Response, System, residual_maps

Result = tuple[Array, Array, Array]  # x, y and the objective

_UNSOLVED = (
    "The linear solve for the derivative failed: the problem is too ill-conditioned at its solution, "
    "or its curvature there is not finite. Rescale or regularise it, "
    "or pass throw=False to accept the approximation."
)
_NO_CURVATURE = (
    "The derivative of a solution needs the functions' second derivatives. {}. `solution.objective` can "
    "still be differentiated in reverse mode. With Diffrax, pass `adjoint=diffrax.ForwardMode()`; "
    "for a callback, give its derivative a `custom_jvp` too."
)


def with_derivative(
    form: StandardForm, result: Result, run: Run, converged: Array, throw: bool, smoothing: Array | None
) -> Result:
    """`result` unchanged, but differentiable in the leaves of `form`; flat if not `converged`."""
    return _attach(form, *stop_gradient((result, Anchor.of(run, smoothing), converged)), throw=throw)


@eqx.filter_custom_jvp
def _attach(form: StandardForm, result: Result, anchor: Anchor, converged: Array, *, throw: bool) -> Result:
    return result


@_attach.def_jvp
@own_settings()
def _attach_jvp(primals: Any, tangents: Any, *, throw: bool) -> tuple[Result, Result]:
    form, _, anchor, converged = primals
    # Going through the rule again is what makes higher derivatives right.
    result = _attach(*primals, throw=throw)
    # Nothing is saved for a reverse pass. It then holds all the work, and drops what it does not need.
    changes = eqx.filter_checkpoint(_changes, prevent_cse=False)
    return result, changes(form, tangents[0], result, anchor, converged, throw)


def _changes(
    form: StandardForm, tangent: Any, result: Result, anchor: Anchor, converged: Array, throw: bool
) -> Result:
    """How x, y and the objective move with this `tangent` of the form's leaves."""

    def gated(tangent: Any) -> Any:
        return jax.tree.map(lambda t: jnp.where(converged, t, 0), tangent)

    # The gate on the inputs is the last thing a reverse pass meets, so a failed member's NaN stops there.
    change = gated(tangent)
    x, y, _ = result
    if anchor.smoothing is not None:
        center = x - anchor.step * form.lagrangian_gradient(x, y, anchor.kink_side)
        value_change = _value_change(form, change, result, center, anchor)
        return gated((*central_moves(form, change, x, y, anchor, converged, throw), value_change))
    anchor = anchor.equilibrated(form, x, y)
    system = exact = System(form, x, y, anchor)
    if anchor.entries.hessian is not None:
        # Entries are only numbers, so a higher derivative needs the functions themselves.
        exact = System(form, x, y, anchor._replace(entries=Derivatives()))
    center = x - anchor.step * system.grad_lag
    _, (x_change, y_change) = eqx.filter_jvp(
        lambda form: residual_maps(form, x, y, anchor), (form,), (change,)
    )
    x_change, y_change = (
        jnp.zeros_like(like) if t is None else t for t, like in ((x_change, x), (y_change, y))
    )
    value_change = _value_change(form, change, result, center, anchor)

    if form.lacks_curvature:
        # The data may seem not to move the gradient at all, and x's derivative must be refused even then.
        x_change += value_change

    def refuse(_: Array) -> list[Array]:
        raise TypeError(_NO_CURVATURE.format(form.lacks_curvature))

    def respond(rhs: Array) -> Array:
        if form.lacks_curvature:
            # It is not raised for the objective's derivative, whose program drops this solve.
            return deferred(refuse, [rhs], [jax.typeof(rhs)])[0]
        frozen = stop_gradient((form, x, y, anchor))
        usable = jnp.where(converged, rhs, 0)
        move, _, finished, _ = taking_turns(lambda: fastest_response(*frozen, system)(usable))
        if throw:
            move = eqx.error_if(move, converged & ~(finished & all_finite(rhs, move)), _UNSOLVED)
        return jnp.where(converged & jnp.isfinite(move), move, 0)

    return gated((*system.moves(x_change, y_change, respond, exact.equations), value_change))


def fastest_response(form: StandardForm, x: Array, y: Array, anchor: Anchor, system: System) -> Response:
    """The rule's linear solve, by whatever the problem's structure allows."""
    if form.structure is not None and not form.structure.omits_kinks and not form.is_small:
        return by_factors(form, x, y, anchor, system)
    if (factoring := form.models or form.duals) and factoring.for_derivative:
        return by_pattern(form, system, *factoring.for_derivative)
    if form.user.recovery is not None and form.user.recovery.A.is_dense and x.size > limits.DIRECT_DERIVATIVE:
        return on_support(form, x, y, anchor, system.respond)
    return system.respond


def _value_change(form: StandardForm, change: Any, result: Result, center: Array, anchor: Anchor) -> Array:
    x, y, objective = result
    _, found = eqx.filter_jvp(lambda form: _envelope(form, x, y, center, anchor), (form,), (change,))
    return jnp.zeros_like(objective) if found is None else found


def _envelope(form: StandardForm, x: Array, y: Array, center: Array, anchor: Anchor) -> Array:
    """The Lagrangian with P and the blocks smoothed by their Moreau envelopes.

    It is stationary in x and y at a solution, so its partial derivative in the data is the optimal
    value's, with no linear solve. The envelope also carries the derivative in a domain's bounds.
    """
    f, rows_at = form.functions(stop_gradient(x), anchor.kink_side)
    nearest = form.prox(center, anchor.step)
    prox_part = form.prox.value(nearest) + inner(nearest - center, (nearest - center) / anchor.step) / 2
    rows = rows_at(x)
    dual = form.dual(rows, y, anchor.penalty)
    row_part = form.block_value(rows + (y - dual) / anchor.penalty) + inner(dual, dual / anchor.penalty) / 2
    return f(x) + prox_part + row_part

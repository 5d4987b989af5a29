"""The implicit function theorem on the KKT conditions, with the factors that the solve ended on.

After a polish those are the factors on the solution's face. With `smoothing` they are those on the central
path where each product is that much, as in Tracy and Manchester (2024).
"""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..form import StandardForm
from ..numerics import tolerances
from ..numerics.arrays import all_finite, norm, positive_or
from ..numerics.probes import probe_like
from ..numerics.trees import stop_gradient
from ..runtime.settings import own_settings
from ..runtime.turns import taking_turns
from ..solution import DerivativeCheck
from .algebra import Algebra
from .certificate import certify
from .lagrangian import Lagrangian
from .lean import minimum, opened, pruned, where
from .newton import gaps, refined
from .state import SUCCEEDED, Answer, Course, Marks, Programme, State, System, both, either, sided
from .structure import Structure

# The derivative has no later step to correct it, so its solve may take this many refinements.
_REFINEMENTS = 60
# It goes on for as long as each leaves less than this share of the squared residual.
_FALL = 0.999
# An entry is about to switch if it is within this many tolerances of doing so.
_WEAK = 10.0

NO_PATH = (
    "The smoothed derivative failed: no point of the central path was found near the solution. The barrier "
    "may push the variables away without limit, or the cost may curve down. Bound the variables or lower "
    "`smoothing`, or pass throw=False to accept the approximation."
)
_NOT_FINITE = (
    "The derivative of the solution is not finite, since a function's slope or curvature there is not, or "
    "the change that was given is not. Pass throw=False to get zero for such entries."
)


class Rule(NamedTuple):
    structure: Structure
    is_smoothed: bool
    throw: bool


class End(NamedTuple):
    """What the derivative needs of a solve's last pass. Only the system is scaled."""

    algebra: Algebra
    system: System
    units: Array
    cost_unit: Array
    w: Array
    is_held: Array
    is_lower: Array  # which bound holds an entry
    barriers: Array  # each multiplier over its gap
    kink_side: Array | None
    converged: Array
    is_found: Array  # the last phase succeeded

    @classmethod
    def of(cls, programme: Programme, state: State, kink_side: Array | None, converged: Array) -> "End":
        phase, search = state
        w, units = search.point[0], phase.units
        cost_unit = phase.course[Course._fields.index("cost_unit")]
        barriers = search.point[1:] / gaps(w, phase.bounds, phase.has_barrier) * (cost_unit / units / units)
        is_found = search.marks[Marks._fields.index("outcome")] == SUCCEEDED
        own = search.reached, search.is_held, w - phase.bounds[0] <= phase.bounds[1] - w, barriers
        return cls(programme.algebra, search.system, units, cost_unit, *own, kink_side, converged, is_found)

    def response(self, right_side: Array, omitted: Any = None) -> tuple[Array, Array]:
        """The scaled system's solution on the entries that are not held, and its weighted residual."""
        right_side = where(self.is_held | ~self.converged, 0, right_side)
        accuracy = tolerances.solve_rounding(right_side)
        solve = partial(
            refined, self.algebra, self.system, right_side, accuracy, _REFINEMENTS, _FALL, omitted
        )
        move, missed = taking_turns(solve, shares_products=False)
        return where(self.is_held, 0, move), missed


def with_derivative(
    form: StandardForm, rule: Rule, end: End, w: Array, objective: Array
) -> tuple[Array, Array]:
    """w and the objective unchanged, but differentiable in the leaves of `form`; flat if the solve failed."""
    return _attached(form, end, w, objective, rule=rule)


@eqx.filter_custom_jvp
def _attached(form: StandardForm, end: End, w: Array, objective: Array, *, rule: Rule) -> tuple[Array, Array]:
    return w, objective


@_attached.def_jvp
@own_settings()
def _attached_jvp(primals: Any, tangents: Any, *, rule: Rule) -> Any:
    form, end, _, _ = primals
    # Going through the rule again is what makes higher derivatives right.
    result = _attached(*primals, rule=rule)
    return result, pruned(lambda: _changes(form, tangents[0], end, result[0], rule))


@jax.custom_jvp
def differentiable_once(x: Array) -> Array:
    return x


@differentiable_once.defjvp
def _once_jvp(*_: Any) -> Any:
    raise TypeError(
        "A solve with `smoothing` has only first derivatives. Pass smoothing=None for higher ones."
    )


def _changes(form: StandardForm, tangent: Any, end: End, solution: Array, rule: Rule) -> tuple[Array, Array]:
    """How w and the objective move with this `tangent` of the form's leaves."""
    structure, size, converged = rule.structure, solution.size, end.converged
    padding = 0, end.units.size - size
    # The gate on the inputs is the last thing a reverse pass meets, so a failed member's NaN stops there.
    change = jax.tree.map(lambda t: jnp.where(converged, t, 0), tangent)
    here = Lagrangian(form, structure, end.kink_side)

    def changed(function: Any, w: Array, move: Array | None = None) -> Array:
        """The change of `function(lagrangian, w)`."""
        value, found = eqx.filter_jvp(
            lambda form, w: function(Lagrangian(form, structure, end.kink_side), w), (form, w), (change, move)
        )
        return jnp.zeros_like(value) if found is None else found

    def gradient(lagrangian: Lagrangian, w: Array) -> Array:
        return lagrangian.gradient(w)[0]

    # The Lagrangian is stationary, so the objective's derivative needs no linear solve.
    objective_change = changed(Lagrangian.value, solution)
    w = differentiable_once(end.w[:size] + 0 * solution) if rule.is_smoothed else solution
    is_held, barriers = end.is_held[:size], end.barriers[:, :size]
    if jax.tree.leaves(change.prox.domain):
        # A bound that moves carries a held entry along, and pushes any other through its barrier.
        bounds_change = changed(lambda lagrangian, _: lagrangian.boxes, solution)
        slopes = gradient(here, solution)[: structure.primal_size]
        pressed = jnp.where(slopes > 0, bounds_change[0, : slopes.size], bounds_change[1, : slopes.size])
        objective_change += jnp.sum(jnp.where(jnp.isfinite(slopes), slopes, 0) * pressed)
        carried = jnp.where(is_held, jnp.where(end.is_lower[:size], bounds_change[0], bounds_change[1]), 0)
        right_side = both(barriers * bounds_change) - changed(gradient, w, carried)
    else:
        carried, right_side = None, -changed(gradient, w)

    by_hessian = None if rule.is_smoothed else jax.linearize(partial(gradient, here), w)[1]
    diagonal = np.where(np.arange(size) < structure.primal_size, 1, -1).astype(w.dtype) * both(barriers)

    def product(move: Array) -> Array:
        """Only higher derivatives use it."""
        if by_hessian is None:
            return move
        return where(is_held, move, by_hessian(where(is_held, 0, move)) + diagonal * move)

    def omitted(move: Array) -> Array:
        count = form.layout.size
        kinked = Lagrangian(stop_gradient(form), structure, end.kink_side).kinked
        image = jax.jvp(jax.grad(kinked), (stop_gradient(w[:count]),), ((end.units * move)[:count],))[1]
        return where(end.is_held, 0, jnp.pad(image, (0, move.size - count)) * (end.units / end.cost_unit))

    def respond(_: Any, right_side: Array) -> Array:
        scaled = (jnp.pad(right_side, padding) if padding[1] else right_side) * (end.units / end.cost_unit)
        move = (end.units * end.response(scaled, omitted if structure.omits_kinks else None)[0])[:size]
        if rule.is_smoothed and rule.throw:
            move = eqx.error_if(move, converged & ~end.is_found, NO_PATH)
        if rule.throw:
            move = eqx.error_if(move, converged & ~all_finite(right_side, move), _NOT_FINITE)
        return where(converged & jnp.isfinite(move), move, 0)

    move = jax.lax.custom_linear_solve(product, where(is_held, 0, right_side), respond, symmetric=True)
    move = move if carried is None else move + carried
    if not rule.is_smoothed and (is_zero := here.is_zero(stop_gradient(solution))) is not None:
        move = where(is_zero & (solution == 0.0), 0, move)
    return where(converged, move, 0), where(converged, objective_change, 0)


def checked(programme: Programme, state: State, end: End, tol: Array) -> DerivativeCheck:
    """Whether the derivative can be trusted, from one more solve with the same factors."""
    phase, search = state
    is_row, weights = programme.is_row, search.system.weights
    # A random right side on the free entries has a solution only if the minimiser is isolated.
    probe = where(is_row | end.is_held, 0, probe_like(weights))
    move, missed = end.response(probe / weights)
    # The solve's own error perturbs the system, so a response that it could explain is no solution.
    residual = (norm(missed) + 1e-3 * tol * norm(where(is_row, 0, move / weights))) / positive_or(
        norm(probe), 1
    )

    # An entry is about to switch if it is on its bound, and its gradient hardly presses on that.
    w = search.point[0]
    values = jnp.full(3, opened(Marks, search.marks).objective / end.cost_unit)
    answer = Answer(w, search.gradient, search.diagonal, search.system.entries, values)
    found = certify(programme, phase, answer, tol, end.cost_unit, jnp.zeros_like(tol), False)
    sizes = minimum(where(is_row, found.y_length, found.length), abs(phase.bounds) + found.natural)
    is_near = either(sided(w - phase.bounds) <= _WEAK * tol * sizes) & (phase.bounds[0] < phase.bounds[1])
    is_weak = jnp.any(is_near & (abs(search.gradient) <= _WEAK * found.allowed))
    return DerivativeCheck(end.converged & ~is_weak & (residual <= 0.1 * tol**0.5), residual, is_weak)

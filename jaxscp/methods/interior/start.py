"""The start (section 3.6): off the bounds, scaled, and with least-squares estimates of the multipliers."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...domains import Box
from ...form import Point, StandardForm
from ...kkt import KKT, Diagonals, Units
from ...kkt.lifting import BELOW, EQUAL
from ...kkt.scaling import by_gradients, equilibrated
from ...numerics import tolerances
from ...numerics.arrays import largest, norm
from ...numerics.trees import select
from .barrier import SIDES, BarrierProblem, Iterate, Values
from .filter import Filter
from .state import ESTIMATE, POLISH, PUSH, REFRESH, WARM, LiftedProblem, State

# λ_max. Least-squares multipliers that are larger than this are discarded.
_TRUSTED = 1e3
# μ₀, the first barrier parameter.
FIRST_MU = 0.1
# A row's first slack is at least what the push would give it at the steepest scaled slope. The paper's is κ₁.
_SLACK = 1.0
# The variables' unit is one, unless the start shows their size to be further from it than this factor.
_BAND = 30


def typical_length(form: StandardForm, point: Point) -> Array:
    """The size of a variable, as far as the start shows it.

    The paper does not scale the variables. Without this, its constants would suit only sizes near one.
    """
    size = largest(point.x)
    to_zero = jnp.abs(point.objective) / norm(point.gradient)
    distances = jnp.nan_to_num(
        jnp.stack([jnp.abs(point.rows), form.violation(point.rows)]) / point.row_norms, posinf=0
    )
    far, violated = jnp.max(distances, axis=1, initial=0)
    # A start at zero has no size to tell of, but its distance from the rows' boundaries has.
    size = jnp.where(size > 0, size, far)
    longest = jnp.fmax(jnp.maximum(size, far), jnp.nan_to_num(to_zero, posinf=0))
    domain = form.prox.domain
    if isinstance(domain, Box) and form.prox.domain_part.mask.all() and form.units is None:
        longest = jnp.minimum(longest, largest(domain.upper - domain.lower))
    # The median of three, since any one may be large or small by chance.
    shortest = jnp.clip(jnp.where(to_zero > 0, to_zero, jnp.inf), *jnp.sort(jnp.stack([size, violated])))
    return jnp.clip(1, shortest / _BAND, jnp.where(longest > 0, _BAND * longest, 1))


def first_push(error: Array, is_warm: Any, resumes: Array) -> Array:
    """A warm start that is nearly optimal keeps its multipliers, and moves no further than it is wrong.

    So does one that `resumes` a path, or short solves in a row would each begin again.
    """
    is_near = resumes | (is_warm & (error < PUSH / 10))
    return jnp.where(is_near, jnp.clip(error, tolerances.distinct(error), PUSH / 2), PUSH)


def pushed(form: StandardForm, x: Array, length: Array, push: Array) -> Array:
    """`x`, moved into the interior of its domain by the share `push` (κ₁ and κ₂)."""
    prox = form.prox
    part = form.prox.domain_part
    if prox.domain is None:
        return x
    units = prox.unscaled(jnp.ones_like(x))
    inside = prox.domain.drawn_in(part.take(x * units), push, part.take(units) * jnp.minimum(length, 1))
    return part.put(x * units, inside) / units


def scaled(problem: LiftedProblem, state: State, point: Point) -> State:
    """`state` in the units that the derivatives at its first point call for."""
    lifting = problem.lifting
    y = state.it.y * state.units.multipliers
    v = lifting.completed(point.x, point.rows)
    gradient = jnp.concatenate([point.gradient, lifting.cost])
    kkt = problem.kkt(state._replace(units=Units.ones(lifting)), not problem.form.lacks_curvature)
    rows = lifting.values(point.rows, v)
    if problem.may_be_convex:
        units = equilibrated(kkt, v, gradient, rows)
    else:
        units = by_gradients(kkt, gradient, rows, state.length)
    is_warm = state.stage == WARM
    it = state.it._replace(
        v=v / units.variables, y=jnp.where(is_warm | state.is_near, y / units.multipliers, 0)
    )
    state = state.at(jnp.where(is_warm, POLISH, ESTIMATE), it)._replace(
        units=units, sides=problem.sides(units, False)
    )
    return state._replace(
        values=problem.barrier(state).values(point, it), origin=state.origin._replace(it=it)
    )


def estimating(barrier: BarrierProblem, state: State) -> tuple[Diagonals, Array, Array]:
    """The system (36). For a convex problem it also moves v towards the rows, as Mehrotra's start does."""
    lifting = barrier.lifting
    rows = state.values.rows
    primal_diagonal = jnp.where(barrier.has_barrier | ~state.is_convex, 1, 1e-6).astype(rows.dtype)
    dual_diagonal = (np.arange(barrier.first_cone) >= lifting.counts[EQUAL]).astype(rows.dtype)
    second = jnp.where(state.is_convex, -rows.at[lifting.span(BELOW)].max(0), 0)
    diagonals = Diagonals(primal_diagonal, dual_diagonal, barrier.cones.identity(), barrier.is_held)
    return diagonals, -state.values.gradient, second


def after_estimate(
    problem: LiftedProblem, barrier: BarrierProblem, kkt: KKT, state: State, dv: Array, y: Array
) -> State:
    """`state` at its first iterate, from the solution `dv` and `y` of the system of `estimating`."""
    rows = state.values.rows
    one = jnp.ones_like(state.mu)
    is_equality = np.arange(y.size) < problem.lifting.counts[EQUAL]
    trusted = jnp.where(is_equality & (largest(y) <= _TRUSTED), y, 0)
    it = _centred(barrier, state.it.v, trusted, rows, 0 * dv, _SLACK * one, one, 0)
    if problem.may_be_convex:
        it = select(state.is_convex, _mehrotra_start(problem, barrier, kkt, state, dv, y), it)
    it = select(state.is_near, near_start(barrier, state.it, state.values, state.push), it)
    theta = barrier.theta(it, rows)
    mean = barrier.mean_product(it)
    return state.at(REFRESH, it)._replace(
        filter=Filter.empty(theta),
        mu=jnp.where(state.is_near, state.push**1.5, FIRST_MU),
        kappa=mean,
        first_mu=jnp.where(mean > 0, mean, jnp.inf),
        best_errors=state.best_errors + jnp.inf,
        stall_count=0 * state.stall_count,
    )


def near_start(barrier: BarrierProblem, it: Iterate, values: Values, push: Array) -> Iterate:
    """IPOPT's warm start: the given multipliers and their slacks, each raised to at least `push`."""
    v, y = it[:2]
    cones = barrier.cones
    lower, upper = barrier.bounds
    slacks = jnp.maximum(-SIDES * barrier.on_pairs(0 * v, values.rows), 0) + push
    s = barrier.slacks(v, slacks)
    margin = push * jnp.minimum(upper - lower, 1)
    w = jnp.clip(barrier.on_pairs(v, y), lower + margin, upper - margin)
    estimates = SIDES * barrier.on_pairs(values.grad_lag, 0 * y)
    z = jnp.where(barrier.is_variable, jnp.maximum(estimates, push), SIDES * (w - barrier.bounds))
    on_cones = -y[barrier.first_cone :]
    on_cones += cones.along_centres(push + cones.shortfall(on_cones, is_dual=True))
    in_cones = barrier.cone_slacks(values.rows, barrier.lifts(values.rows, push))
    s, z = (jnp.where(barrier.is_paired, each, 1) for each in (s, z))
    return Iterate(v, jnp.append(w[v.size :], -on_cones), s, z, in_cones)


def _mehrotra_start(
    problem: LiftedProblem, barrier: BarrierProblem, kkt: KKT, state: State, dv: Array, y: Array
) -> Iterate:
    """Mehrotra's start, which lies as far inside the bounds as the least-squares point lies outside them."""
    v = state.it.v
    lifting = problem.lifting
    domain = problem.form.prox.domain
    is_bounded = barrier.is_paired & barrier.is_variable
    room = jnp.maximum(1.5 * jnp.max(jnp.where(is_bounded, -barrier.distances(v + dv), 0)), 1)
    moved = barrier.inside(v + dv, room) if domain is None or isinstance(domain, Box) else v
    rows = state.values.rows + kkt.jprod(moved - v)
    outside = jnp.append(rows[lifting.span(BELOW)], barrier.cones.shortfall(rows[barrier.first_cone :]))
    room = jnp.maximum(room, 1.5 * jnp.max(outside, initial=0))
    estimates = jnp.where(jnp.any(is_bounded, axis=0)[: v.size], -dv, 0)
    multiplier = jnp.maximum(largest(jnp.append(estimates, y[lifting.counts[EQUAL] :])), 1)
    return _centred(barrier, moved, y, rows, estimates, room, multiplier, 1)


def _centred(
    barrier: BarrierProblem,
    v: Array,
    y: Array,
    rows: Array,
    estimates: Array,
    room: Array,
    multiplier: Array,
    extra: int,
) -> Iterate:
    """An iterate whose rows' slacks are at least `room`. `multiplier` is added to each estimate."""
    cones = barrier.cones
    lower, upper = barrier.bounds
    has_two = barrier.is_ranged_row
    slacks = jnp.maximum(-SIDES * barrier.on_pairs(0 * v, rows) + jnp.where(has_two, 1, extra) * room, room)
    s = barrier.slacks(v, slacks)
    s = jnp.where(barrier.is_paired, s, 1)
    # A bound that is far away must not decide the mean product.
    z = jnp.minimum(
        jnp.maximum(SIDES * barrier.on_pairs(estimates, y), 0) + multiplier, 1e3 * room * multiplier / s
    )
    z = jnp.where(has_two, (upper - lower) / 2, z)
    in_cones = barrier.cone_slacks(rows, barrier.lifts(rows, room))
    before = jnp.where(barrier.is_paired[0], lower + z[0], barrier.on_pairs(v, y))[barrier.size :]
    return Iterate(v, jnp.append(before, cones.along_centres(-multiplier)), s, z, in_cones)

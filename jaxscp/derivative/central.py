"""The smoothed derivative: that of the point of the central path at which every product s z is `smoothing`.

That point is found from the solution by Newton's method, as Tracy and Manchester (2024) do for QPs. The
implicit function theorem then needs one solve with the interior method's matrix there.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..core.derivative import NO_PATH, differentiable_once
from ..form import StandardForm
from ..form.point import Derivatives, RowSizes
from ..kkt import KKT, Units, assembled
from ..kkt.face import bounds_of, lifted_multipliers
from ..kkt.lifting import Lifting
from ..kkt.oracle import hessian_entries, jacobian_entries
from ..kkt.regularisation import convex_shifts, general_shifts
from ..kkt.scaling import equilibrated
from ..kkt.system import Solve
from ..methods.interior.barrier import RELAXATION, BarrierProblem, BoundPairs, Iterate, Values
from ..methods.interior.direction import NewtonSystem
from ..methods.interior.start import near_start, pushed
from ..numerics import tolerances
from ..numerics.arrays import all_finite, largest
from ..numerics.flat import join
from ..numerics.trees import select, stop_gradient
from ..runtime.turns import taking_turns
from .system import Anchor

# The most Newton steps from the solution to the central path.
_MOST_STEPS = 60
# The share of the way to the boundary that a step may go.
_TAU = 0.99
# The start moves off the boundary by at most this share.
_LONGEST_PUSH = 0.1


class _Centre(NamedTuple):
    units: Units
    it: Iterate
    is_found: Array
    is_usable: Array  # it may at least stand in for the centre


class _Path:
    """The barrier problem of `form`, near its solution."""

    def __init__(self, form: StandardForm, kink_side: Array, smoothing: Array, units: Units):
        self.form = form
        self.kink_side = kink_side
        self.units = units
        self.mu = smoothing / units.objective
        self.lifting = lifting = Lifting(form, form.structure.groups)
        sides = BoundPairs.of(lifting, form.structure.is_pinned, units, False)
        self.barrier = BarrierProblem(lifting, units, sides, False, units.variables, RELAXATION * self.mu)

    def unscaled(self, it: Iterate) -> tuple[Array, Array]:
        """x and the multipliers of F."""
        lifting, units = self.lifting, self.units
        return (it.v * units.variables)[: lifting.x_size], lifting.pulled_back(it.y * units.multipliers)[0]

    def values(self, it: Iterate) -> Values:
        x, y = self.unscaled(it)
        return self.barrier.values(self.form.evaluate(x, y, self.kink_side, near=RowSizes(y, y)), it)

    def kkt(self, x: Array, y: Array) -> KKT:
        form, kink_side = self.form, self.kink_side
        derivatives = Derivatives(
            jacobian_entries(form, x, kink_side), hessian_entries(form, x, y, kink_side)
        )
        return assembled(form.structure, self.lifting, derivatives, self.units)

    def factored(self, it: Iterate) -> tuple[NewtonSystem, Solve]:
        barrier = self.barrier
        values = self.values(it)
        kkt = self.kkt(*self.unscaled(it))
        grad_lag = values.grad_lag
        rows = barrier.relaxed(values.rows)
        system = NewtonSystem(barrier, kkt, it, grad_lag, rows, barrier.damping(0 * self.mu))
        if self.form.structure.is_quadratic:
            shifts = convex_shifts(kkt, system.diagonals, it.v, barrier.has_barrier)
        else:
            shifts = general_shifts(kkt, system.diagonals, it.v)
        return system, kkt.factor(system.diagonals, shifts)


def _centre(
    form: StandardForm, x: Array, y: Array, anchor: Anchor, smoothing: Array, is_wanted: Array
) -> _Centre:
    lifting = Lifting(form, form.structure.groups)
    point = form.evaluate(x, y, anchor.kink_side, near=RowSizes(y, y))
    v = lifting.completed(x, point.rows)
    lifted_y = lifted_multipliers(form, lifting, x, y, point.grad_lag, anchor.step)
    push = jnp.minimum(
        jnp.sqrt(smoothing / jnp.maximum(largest(point.gradient), anchor.slope)), _LONGEST_PUSH
    )
    inside = pushed(form, x, jnp.ones_like(push), push)
    plain = _Path(form, anchor.kink_side, smoothing, Units.ones(lifting)).kkt(inside, y)
    units = equilibrated(plain, v, jnp.append(point.gradient, lifting.cost), lifting.values(point.rows, v))
    path = _Path(form, anchor.kink_side, smoothing, units)
    it = Iterate(v.at[: x.size].set(inside) / units.variables, lifted_y / units.multipliers, v, v, v)

    def step(carry: tuple[Iterate, Array, Array]) -> tuple[Iterate, Array, Array]:
        it, _, count = carry
        system, solve = path.factored(it)
        targets = system.targets(path.mu)
        dv, dy, has_inertia, _ = solve(*system.right_sides(targets), 0 * path.mu)
        move = system.move(targets, dv, dy)
        inverse_step = system.inverse_step(move)
        following = system.search(move, _TAU).softened().trial(path.barrier, it)
        # Newton's method squares the error, so a step this short leaves none that matters.
        change = jnp.maximum(jnp.max(inverse_step), largest(move.v / (1 + jnp.abs(it.v))))
        is_sound = has_inertia & all_finite(*following)
        return select(is_sound, following, it), jnp.where(is_sound, change, jnp.nan), count + 1

    def goes_on(carry: tuple[Iterate, Array, Array]) -> Array:
        return is_wanted & (carry[1] > tolerances.central_step(x)) & (carry[2] < _MOST_STEPS)

    first = near_start(path.barrier, it, path.values(it), jnp.sqrt(path.mu)), push + jnp.inf, jnp.int32(0)
    it, change, _ = jax.lax.while_loop(goes_on, step, first)
    return _Centre(units, it, change <= tolerances.central_step(x), change < jnp.inf)


def central_moves(
    form: StandardForm, change: Any, x: Array, y: Array, anchor: Anchor, converged: Array, throw: bool
) -> tuple[Array, Array]:
    """How the central point's x and y move with this `change` of the form's leaves."""
    smoothing = anchor.smoothing
    assert smoothing is not None
    fixed = stop_gradient(form)
    x = differentiable_once(x)
    units, it, is_found, is_usable = taking_turns(lambda: _centre(fixed, x, y, anchor, smoothing, converged))
    path = _Path(fixed, anchor.kink_side, smoothing, units)
    barrier = path.barrier
    size = path.lifting.size

    def residuals(form: StandardForm) -> tuple[Array, Array, Array]:
        own = _Path(form, anchor.kink_side, smoothing, units)
        values = own.values(it)
        return values.grad_lag, values.rows, bounds_of(own.lifting, units)[:, :size]

    # The gate on the inputs is the last thing a reverse pass meets, so a failed member's NaN stops there.
    primals, changes = eqx.filter_jvp(
        residuals, (fixed,), (jax.tree.map(lambda t: jnp.where(is_usable, t, 0), change),)
    )
    grad_lag, rows, bounds = (
        jnp.zeros_like(a) if t is None else t for a, t in zip(primals, changes, strict=True)
    )
    # A bound that moves pushes its variable through the barrier or, if it has no interior, carries it along.
    from_bounds = jnp.sum(jnp.where(barrier.is_paired[:, :size], (it.z / it.s)[:, :size] * bounds, 0), axis=0)
    carried = jnp.where(barrier.is_fixed[:size], bounds[0], 0)
    kkt = path.kkt(*path.unscaled(it))
    rhs = join([from_bounds - grad_lag - kkt.hprod(carried), -rows - kkt.jprod(carried)], x.dtype)

    def respond(_: Any, rhs: Array) -> Array:
        def solved() -> Array:
            dv, dy, *_ = path.factored(it)[1](rhs[:size], rhs[size:], 0 * path.mu)
            return join([dv, dy], x.dtype)

        move = taking_turns(solved)
        move = eqx.error_if(move, converged & ~is_found, NO_PATH) if throw else move
        return jnp.where(is_usable & jnp.isfinite(move), move, 0)

    # The matrix itself serves only higher derivatives, which are refused.
    move = jax.lax.custom_linear_solve(lambda a: a, rhs, respond, symmetric=True)
    moves = path.unscaled(it._replace(v=move[:size] + carried, y=move[size:]))
    return jnp.where(is_usable, moves[0], 0), jnp.where(is_usable, moves[1], 0)

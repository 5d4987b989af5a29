"""Checking what a route claims, and running it again in better units if the claim does not hold.

A method stops on norms, which one steep or huge entry can decide. So each status that makes a claim
about the problem is checked here, entry by entry and on the functions that the user wrote.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..form import Point, StandardForm
from ..form.certificate import Certificate, Start, certify, is_spread
from ..form.rays import falls_without_limit
from ..form.standard import EntryUnits
from ..numerics import tolerances
from ..numerics.arrays import largest, tiny
from ..numerics.branches import only_if
from ..numerics.trees import replace, select
from ..runtime.packing import while_loop
from ..solution import WarmStart
from ..status import RUNNING, Status
from .loop import Run, Settings, Snapshot, begin, warm_start, with_infeasibility

# Its last argument says whether it has run before.
Solving = Callable[[StandardForm, Run, Array], Run]

_ROUNDS = 5


class Entry(NamedTuple):
    """Where the first method starts, and the outcome of getting there."""

    x: Array
    warm: WarmStart
    status: Array
    steps: Array


class _Round(NamedTuple):
    """All is in the variables x / units."""

    run: Run
    units: Array | None
    start: Start
    factors: Array | None  # by which the next round changes the units
    entry_units: EntryUnits  # in which it must meet the tolerance
    warm: WarmStart
    number: Array
    goes_on: Array


def certified(
    solving: Solving, form: StandardForm, entry: Entry, settings: Settings, rescales: bool
) -> tuple[Run, Array | None]:
    """Solve until the claim holds. Returns the run and, if it `rescales`, the units of its variables."""

    def one_round(last: _Round) -> _Round:
        factors, is_first = 1 if last.factors is None else last.factors, last.number == 0
        units = None if last.units is None else last.units * factors
        own = replace(form.in_units(units), entry_units=last.entry_units.in_units(factors))
        run = begin(own, last.run.point.x / factors, last.warm, settings)
        start = select(is_first, Start.of(run.point), last.start.in_units(factors))
        run = with_infeasibility(own, solving(own, _continued(run, last.run, factors, is_first), ~is_first))
        run = run._replace(point=_tightened(own, run, is_first))
        found = certify(own, run.point, run.assessment, start, run.status == Status.INFEASIBLE)
        run = _with_new_complementarity(run, found, ~is_first)
        status, point = run.status, run.point
        run = _judged(run, found, _holds(own, run, found, start))
        is_refuted = run.status != status
        changes = _rescaling(own, found, run) if rescales else None
        is_rescaled = changes is not None and jnp.any(changes != 1)
        # Without new units or tighter bounds, a method that has given up would only do so again.
        may_mend = (status != Status.INFEASIBLE) | (form.tightened is not None)
        goes_on = (is_refuted & may_mend) | (is_rescaled & (run.status == Status.STALLED))
        goes_on &= (last.number + 1 < _ROUNDS) & (entry.status == RUNNING) & point.is_finite
        entry_units = jax.tree.map(lambda each: jnp.where(status == Status.CONVERGED, each, 0), found.units)
        warm = warm_start(run, Snapshot.of(point, run.assessment), status, changes)
        warm = warm._replace(lean=point.lean / (1 if changes is None else changes))
        is_spent = goes_on & (run.steps >= settings.max_steps)
        run = _without_jacobian(run._replace(status=jnp.where(is_spent, RUNNING, run.status)))
        return _Round(run, units, start, changes, entry_units, warm, last.number + 1, goes_on & ~is_spent)

    like = jax.eval_shape(lambda: begin(form, entry.x, entry.warm, settings))
    run = jax.tree.map(jnp.zeros_like, _without_jacobian(like))
    run = run._replace(point=run.point._replace(x=entry.x), status=entry.status, steps=entry.steps)
    run = run._replace(natural_steps=run.best.x)
    ones = jnp.ones_like(entry.x) if rescales else None
    unknown = EntryUnits(run.best.x, run.best.x, run.best.y, run.best.y)
    first = _Round(run, ones, Start.of(run.point), ones, unknown, entry.warm, jnp.int32(0), jnp.array(True))
    end = while_loop(lambda each: each.goes_on, one_round, first)
    return end.run, end.units


def entered(run: Run, status: Array, steps: Array) -> Run:
    """`run`, with the outcome of the way to its start. Invalid input explains any other failure."""
    is_told = (status != RUNNING) & (run.status != Status.INVALID_INPUT)
    return run._replace(status=jnp.where(is_told, status, run.status).astype(jnp.int32), steps=steps)


def _continued(run: Run, last: Run, factors: Array | int, is_first: Array) -> Run:
    """A fresh `run`, with the counts and the history of the `last` one."""
    history = last.history
    if history is not None and history.x is not None:
        history = replace(history, x=history.x / factors)
    run = run._replace(accepted_steps=last.accepted_steps, history=select(is_first, run.history, history))
    return entered(run, jnp.where(is_first, last.status, RUNNING), last.steps)


def _without_jacobian(run: Run) -> Run:
    """It may be large, and the next round has no use for it."""
    return run._replace(point=run.point._replace(jacobian=None))


def _with_new_complementarity(run: Run, found: Certificate, has_entry_units: Array) -> Run:
    """The multipliers' units were measured at the last round's point. A method may stall on those alone."""
    assessment = run.assessment._replace(complementarity=found.residuals[2])
    is_met = has_entry_units & (run.status == Status.STALLED) & assessment.is_optimal
    assessment, status = select(
        is_met, (assessment, jnp.int32(Status.CONVERGED)), (run.assessment, run.status)
    )
    return run._replace(assessment=assessment, status=status)


def _tightened(form: StandardForm, run: Run, is_first: Any) -> Point:
    """With each hidden bound on its kink. Only there do the lifted functions and slopes equal the user's."""
    point = run.point
    if form.tightened is None:
        return point
    loose = form.prox.unscaled(point.x)
    tight, trace = form.tightened(loose), tolerances.tie_break(loose)
    # Bounds under a `min` may now tie. A trace of slack decides: first for a branch that the method did not
    # follow, which may lead further down, and in later rounds for the one that has the multiplier.
    was_tight = loose - tight <= trace**0.5 * jnp.abs(tight)
    is_hidden = np.arange(tight.size) >= form.layout.own_size
    other = jnp.where(was_tight & is_hidden, jnp.abs(tight) + tiny(tight), 0)
    x = tight + trace * jnp.where(is_first, other, jnp.clip(loose - tight, 0, largest(tight)))
    # A bound that is violated is part of the evidence for infeasibility.
    x = jnp.where(run.status == Status.INFEASIBLE, jnp.minimum(x, loose), x)
    x = x if form.units is None else x / form.units
    return form.evaluate(x, point.y, point.lean, near=point if point.jacobian is None else None)


def _holds(form: StandardForm, run: Run, found: Certificate, start: Start) -> Array:
    """Whether the evidence bears out the run's status."""
    status, point = run.status, run.point
    is_unbounded = only_if(
        status == Status.UNBOUNDED, lambda _: falls_without_limit(form, point, start.x), jnp.array(False)
    )
    is_infeasible = (status == Status.INFEASIBLE) & (
        found.residuals[0] <= tolerances.farkas_certificate(point.x)
    )
    is_optimum = (status == Status.CONVERGED) & (jnp.max(found.residuals) <= run.assessment.tol)
    return is_unbounded | is_infeasible | is_optimum


def _judged(run: Run, found: Certificate, holds: Array) -> Run:
    """`run` with the certificate's residuals, and STALLED if it makes a claim that does not hold."""
    status, old = run.status, run.assessment
    claims = (status == Status.CONVERGED) | (status == Status.INFEASIBLE) | (status == Status.UNBOUNDED)
    stationarity, feasibility, complementarity = jnp.where(status == Status.CONVERGED, found.residuals, 0)
    assessment = old._replace(
        stationarity=jnp.maximum(old.stationarity, stationarity),
        feasibility=jnp.maximum(old.feasibility, feasibility),
        complementarity=jnp.maximum(old.complementarity, complementarity),
    )
    best = select(status == Status.CONVERGED, Snapshot.of(run.point, assessment), run.best)
    status = jnp.where(claims & ~holds, Status.STALLED, status).astype(jnp.int32)
    steps = jnp.where(
        is_spread(found.lengths, run.assessment), found.lengths * (found.lengths / found.energy), 0
    )
    return run._replace(assessment=assessment, best=best, status=status, natural_steps=steps)


def _rescaling(form: StandardForm, found: Certificate, run: Run) -> Array:
    """Powers of two, which change no digit of x. They are all one unless the lengths call for new units."""
    lengths = jnp.clip(form.prox.pool(found.lengths), tiny(found.lengths), 1 / tiny(found.lengths))
    return jnp.where(is_spread(lengths, run.assessment), lengths / jnp.frexp(lengths)[0], 1)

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

from ..form import StandardForm
from ..form.certificate import Certificate, Start, certify, is_spread
from ..form.rays import falls_without_limit
from ..form.standard import Derivatives, EntryUnits
from ..kkt.oracle import answer_at, blank_entries, has_oracle, with_constants
from ..kkt.structure import SparseStructure
from ..numerics import tolerances
from ..numerics.arrays import largest, tiny
from ..numerics.branches import only_if
from ..numerics.trees import replace, select
from ..runtime.compilation import stage
from ..runtime.driver import is_driven, rarely
from ..runtime.packing import Packed
from ..solution import History, WarmStart
from ..status import RUNNING, Status
from .loop import Run, Settings, Snapshot, begin, blank_run, warm_start, with_infeasibility

# Its last argument says whether it has run before.
Solving = Callable[[StandardForm, Run, Array], Run]

_ROUNDS = 5
_NO_ENTRIES = Derivatives(None, None)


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
    entry_units: Any  # the `EntryUnits` in which it must meet the tolerance
    warm: Any  # its `WarmStart`
    number: Array


class _Rounds(NamedTuple):
    """The loop's state. The verdict's program serves every history, so that stays apart."""

    goes_on: Array
    last: Packed[_Round]
    history: History | None
    entries: Derivatives


def certified(
    solving: Solving, form: StandardForm, entry: Entry, settings: Settings, rescales: bool
) -> tuple[Run, Array | None]:
    """Solve until the claim holds. Returns the run and, if it `rescales`, the units of its variables."""

    def one_round(rounds: _Rounds) -> _Rounds:
        last = rounds.last.opened()
        factors, is_first = 1 if last.factors is None else last.factors, last.number == 0
        units, x = None if last.units is None else last.units * factors, last.run.point.x / factors
        own = replace(form.in_units(units), entry_units=last.entry_units.in_units(factors))
        own = with_constants(own, x, last.warm.y, last.warm.lean)
        run = begin(own, x, last.warm, settings)
        start = select(is_first, Start.of(run.point), last.start.in_units(factors))
        run = _continued(run, last.run._replace(history=rounds.history), factors, is_first)
        run = with_infeasibility(own, solving(own, run, ~is_first))
        run, entries = _at_tight_point(own, run, is_first)
        own = replace(own, entries=entries.filled_from(own.entries))
        outcome = _Round(run._replace(history=None), units, start, None, None, None, last.number)
        may_go_on = (last.number + 1 < _ROUNDS) & (entry.status == RUNNING)
        given = Packed((outcome, may_go_on, settings.max_steps)), form.tightened is not None
        needs_functions = own.entries.hessian is None or form.as_written is not None
        goes_on, judged = rarely(
            (run.status == Status.INFEASIBLE) | (run.status == Status.UNBOUNDED),
            lambda: _verdict(own, *given, True),
            lambda: _verdict(own if needs_functions else own.without_functions(), *given, False),
        )
        return _Rounds(goes_on, judged, run.history, entries if keeps_entries else _NO_ENTRIES)

    # A batch must not keep a large, dense matrix for each member.
    keeps_entries = is_driven() or form.is_small or isinstance(form.structure, SparseStructure)
    run = blank_run(entry.x, form.row_count, settings)
    run = run._replace(point=run.point._replace(x=entry.x), status=entry.status, steps=entry.steps)
    ones = jnp.ones_like(entry.x) if rescales else None
    unknown = EntryUnits(run.best.x, run.best.x, run.best.y, run.best.y)
    first = _Round(
        run._replace(history=None, natural_steps=run.best.x),
        ones,
        Start.of(run.point),
        ones,
        unknown,
        entry.warm,
        jnp.int32(0),
    )
    entries = blank_entries(form) if keeps_entries and _has_entries(form) else _NO_ENTRIES
    end = jax.lax.while_loop(
        lambda each: each.goes_on, one_round, _Rounds(jnp.array(True), Packed(first), run.history, entries)
    )
    last = end.last.opened()
    return last.run._replace(history=end.history, entries=end.entries), last.units


@stage("the certificate")
def _verdict(
    form: StandardForm, given: Packed[tuple[_Round, Array, Array]], is_lifted: bool, may_be_ray: bool
) -> tuple[Array, Packed[_Round]]:
    """Whether another round is due, and this one, judged. INFEASIBLE and UNBOUNDED rest on a ray."""
    outcome, may_go_on, max_steps = given.opened()
    run, start = outcome.run, outcome.start
    found = certify(form, run.point, run.assessment, start, may_be_ray and run.status == Status.INFEASIBLE)
    run = _with_new_complementarity(run, found, outcome.number > 0)
    status, point = run.status, run.point
    holds = (status == Status.CONVERGED) & (jnp.max(found.residuals) <= run.assessment.tol)
    run = _judged(run, found, holds | (may_be_ray and _ray_holds(form, run, found, start)))
    changes = None if outcome.units is None else _rescaling(form, found, run)
    is_rescaled = changes is not None and jnp.any(changes != 1)
    # Without new units or tighter bounds, a method that has given up would only do so again.
    may_mend = (run.status != status) & ((status != Status.INFEASIBLE) | is_lifted)
    goes_on = (may_mend | (is_rescaled & (run.status == Status.STALLED))) & may_go_on & point.is_finite
    warm = warm_start(run, Snapshot.of(point, run.assessment), status, changes)
    is_spent = goes_on & (run.steps >= max_steps)
    # The Jacobian may be large, and the next round has no use for it.
    run = run._replace(point=point._replace(jacobian=None), status=jnp.where(is_spent, RUNNING, run.status))
    judged = outcome._replace(
        run=run,
        factors=changes,
        entry_units=jax.tree.map(lambda each: jnp.where(status == Status.CONVERGED, each, 0), found.units),
        warm=warm._replace(lean=point.lean / (1 if changes is None else changes)),
        number=outcome.number + 1,
    )
    return goes_on & ~is_spent, Packed(judged)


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


def _with_new_complementarity(run: Run, found: Certificate, has_entry_units: Array) -> Run:
    """The multipliers' units were measured at the last round's point. A method may stall on those alone."""
    assessment = run.assessment._replace(complementarity=found.residuals[2])
    is_met = has_entry_units & (run.status == Status.STALLED) & assessment.is_optimal
    assessment, status = select(
        is_met, (assessment, jnp.int32(Status.CONVERGED)), (run.assessment, run.status)
    )
    return run._replace(assessment=assessment, status=status)


def _has_entries(form: StandardForm) -> bool:
    """Whether the oracle's Hessian is the whole one."""
    return has_oracle(form) and not form.structure.omits_kinks and not form.lacks_curvature


def _at_tight_point(form: StandardForm, run: Run, is_first: Array) -> tuple[Run, Derivatives]:
    """With each hidden bound on its kink. Only there do the lifted functions and slopes equal the user's.

    The derivatives are those that vary, if the oracle gives them.
    """
    point = run.point
    x = point.x if form.tightened is None else _tightened(form, run, is_first)
    if _has_entries(form) and not (form.structure.is_quadratic and form.tightened is None):
        # Farkas' lemma leaves the objective out.
        point, entries = answer_at(form, x, point.y, point.lean, run.status != Status.INFEASIBLE)
        return run._replace(point=point), entries
    if form.tightened is not None:
        point = form.evaluate(x, point.y, point.lean, near=point if point.jacobian is None else None)
    return run._replace(point=point), _NO_ENTRIES


def _tightened(form: StandardForm, run: Run, is_first: Array) -> Array:
    assert form.tightened is not None
    loose = form.prox.unscaled(run.point.x)
    tight, trace = form.tightened(loose), tolerances.tie_break(loose)
    # Bounds under a `min` may now tie. A trace of slack decides: first for a branch that the method did not
    # follow, which may lead further down, and in later rounds for the one that has the multiplier.
    was_tight = loose - tight <= trace**0.5 * jnp.abs(tight)
    is_hidden = np.arange(tight.size) >= form.layout.own_size
    other = jnp.where(was_tight & is_hidden, jnp.abs(tight) + tiny(tight), 0)
    x = tight + trace * jnp.where(is_first, other, jnp.clip(loose - tight, 0, largest(tight)))
    # A bound that is violated is part of the evidence for infeasibility.
    x = jnp.where(run.status == Status.INFEASIBLE, jnp.minimum(x, loose), x)
    return x if form.units is None else x / form.units


def _ray_holds(form: StandardForm, run: Run, found: Certificate, start: Start) -> Array:
    """Whether the evidence bears out a status of UNBOUNDED or INFEASIBLE."""
    status, point = run.status, run.point
    is_unbounded = only_if(
        status == Status.UNBOUNDED, lambda _: falls_without_limit(form, point, start.x), jnp.array(False)
    )
    cancels = found.residuals[0] <= tolerances.farkas_certificate(point.x)
    return is_unbounded | ((status == Status.INFEASIBLE) & cancels)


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

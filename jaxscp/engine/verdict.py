"""Checking what a route claims, and running it again in better units if the claim does not hold.

A method stops on norms, which one steep or huge entry can decide. So each status that makes a claim
about the problem is checked here, entry by entry and on the functions that the user wrote.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..form import StandardForm
from ..form.certificate import EntryCheck, StartSizes, certify, has_curved_sets, is_spread
from ..form.curvature import curves_down
from ..form.point import Derivatives, EntryUnits
from ..form.rays import falls_without_limit
from ..kkt.oracle import answer_at, blank_entries, with_constants
from ..kkt.structure import SparseStructure
from ..numerics import tolerances
from ..numerics.arrays import all_finite, largest, tiny
from ..numerics.branches import only_if
from ..numerics.trees import replace, select
from ..runtime.compilation import stage
from ..runtime.driver import is_driven, rarely, seldom
from ..runtime.packing import Packed
from ..solution import History, WarmStart
from ..status import RUNNING, Status
from . import feasibility
from .homotopy import Solving
from .loop import Run, Settings, Snapshot, begin, blank_run, warm_start, with_infeasibility
from .perturbation import Perturbation, into_polyhedron, lacks_slope, pushed
from .units import looks_unscaled, rescaling

# A solve has at most this many rounds, or twice as many once it has been pushed off a saddle.
_ROUNDS = 5


class Entry(NamedTuple):
    """Where the first method starts, and the outcome of getting there."""

    x: Array
    warm: WarmStart
    is_warm: Any
    status: Array
    steps: Array


class _Round(NamedTuple):
    """What one round hands to the next. All is in the variables x / units."""

    run: Run
    units: Array | None
    start: StartSizes
    factors: Array | None  # by which the next round changes the units
    entry_units: Any  # the `EntryUnits` in which it must meet the tolerance
    warm: Any  # its `WarmStart`
    number: Array
    is_fresh: Array  # the next round starts anew, and does not go on from this one's end
    perturbation: Perturbation | None  # if the route may leave a saddle
    phase: Array | None  # of `feasibility`, if the route needs that


class _Limits(NamedTuple):
    """What the verdict must know of the solve, beside the round."""

    has_start: Array
    is_warm: Array
    is_measuring: Array  # the round took no step, and only measures the units at the start
    max_steps: Array


class _Rounds(NamedTuple):
    """The loop's state. The verdict's program serves every history, so that stays apart."""

    goes_on: Array
    last: Packed[_Round]
    history: History | None
    entries: Derivatives


def certified(
    solving: Solving, form: StandardForm, entry: Entry, settings: Settings, rescales: bool, measures: bool
) -> tuple[Run, Array | None]:
    """Solve until the claim holds. Returns the run and, if it `rescales`, the units of its variables.

    If it also `measures`, a start that looks unscaled gets its units before the first step.
    """

    def one_round(rounds: _Rounds) -> _Rounds:
        last = rounds.last.opened()
        factors = 1 if last.factors is None else last.factors
        is_first = last.number == 0
        units = None if last.units is None else last.units * factors
        x = last.run.point.x / factors
        if last.perturbation is not None and form.domain_row_count:
            x = seldom(
                last.is_fresh & last.perturbation.is_taken,
                partial(into_polyhedron, form, units, last.perturbation.x),
                x,
            )
        own = replace(form.in_units(units), entry_units=last.entry_units.in_units(factors))
        own = own if last.phase is None else feasibility.in_phase(own, last.phase)
        own = with_constants(own, x, last.warm.y, last.warm.kink_side)
        run = begin(own, x, last.warm, settings)
        has_no_start = is_first | ~all_finite(last.start.gradient)
        if last.perturbation is not None:
            # A start at a solution of zeros tells of no size, but the point that it was pushed to does.
            has_no_start |= last.is_fresh & last.perturbation.is_taken & (last.run.steps == 0)
        start = select(has_no_start, StartSizes.of(run.point), last.start.in_units(factors))
        run = _continued(run, last.run._replace(history=rounds.history), factors, is_first)
        if last.phase is not None:
            run = entered(
                run, jnp.where(last.phase == feasibility.FAILED, last.run.status, RUNNING), run.steps
            )
        is_measuring = jnp.array(False)
        if measures and entry.is_warm is not True:
            is_cold = (
                is_first & ~jnp.asarray(entry.is_warm) & (run.status == RUNNING) & ~run.assessment.is_optimal
            )
            is_measuring = is_cold & (run.steps < settings.max_steps) & looks_unscaled(form, run.point)
        limited = settings._replace(max_steps=jnp.where(is_measuring, 0, settings.max_steps))
        run = with_infeasibility(own, solving(own, run, limited, ~last.is_fresh))
        run, entries = _at_tight_point(own, run, is_first)
        own = replace(own, entries=entries.filled_from(own.entries))
        # The verdict fills in the three fields that are left out here.
        outcome = last._replace(run=run._replace(history=None), units=units, start=start, is_fresh=is_first)
        outcome = outcome._replace(factors=None, entry_units=None, warm=None)
        limits = _Limits(
            entry.status == RUNNING, jnp.asarray(entry.is_warm), is_measuring, settings.max_steps
        )
        given = Packed((outcome, limits)), form.user.tightened is not None
        needs_functions = own.entries.hessian is None or form.user.as_written is not None
        goes_on, judged = rarely(
            (run.status == Status.INFEASIBLE) | (run.status == Status.UNBOUNDED),
            lambda: _verdict(own, *given, True),
            lambda: _verdict(own if needs_functions else own.without_functions(), *given, False),
        )
        return _Rounds(goes_on, judged, run.history, entries if keeps_entries else Derivatives())

    # A batch must not keep a large, dense matrix for each member.
    keeps_entries = is_driven() or form.is_small or isinstance(form.structure, SparseStructure)
    run = blank_run(entry.x, form.row_count, settings)
    run = run._replace(point=run.point._replace(x=entry.x), status=entry.status, steps=entry.steps)
    ones = jnp.ones_like(entry.x) if rescales else None
    unknown = EntryUnits(run.best.x, run.best.x, run.best.y, run.best.y)
    first = _Round(
        run=run._replace(history=None, natural_steps=run.best.x),
        units=ones,
        start=StartSizes.of(run.point),
        factors=ones,
        entry_units=unknown,
        warm=entry.warm,
        number=jnp.int32(0),
        is_fresh=jnp.array(True),
        # At a subtracted kink `loop.confirmed` looks for a way down instead.
        perturbation=Perturbation.none(entry.x, run.best.y) if rescales and not form.has_kinks else None,
        phase=jnp.int32(feasibility.UNASKED) if rescales and feasibility.may_hide_conflict(form) else None,
    )
    entries = blank_entries(form) if keeps_entries and _has_entries(form) else Derivatives()
    end = jax.lax.while_loop(
        lambda each: each.goes_on, one_round, _Rounds(jnp.array(True), Packed(first), run.history, entries)
    )
    last = end.last.opened()
    return last.run._replace(history=end.history, entries=end.entries), last.units


@stage("the certificate")
def _verdict(
    form: StandardForm, given: Packed[tuple[_Round, _Limits]], is_lifted: bool, may_be_ray: bool
) -> tuple[Array, Packed[_Round]]:
    """Whether another round is due, and this one with its claim checked.

    `is_lifted` says that variables bound some kinks. Unless `may_be_ray`, the checks of INFEASIBLE and
    UNBOUNDED are left out.
    """
    outcome, limits = given.opened()
    run, start, perturbation = outcome.run, outcome.start, outcome.perturbation
    is_farkas = may_be_ray and run.status == Status.INFEASIBLE
    # At the start the cost has not yet fallen by anything that could be its unit.
    assumed = start._replace(objective=start.objective + limits.is_measuring)
    found, hessian = certify(form, run.point, run.assessment, assumed, is_farkas, perturbation is not None)
    run = _unless_certified(form, run, found, outcome.number > 0)
    status, point = run.status, run.point
    holds = (status == Status.CONVERGED) & (jnp.max(found.residuals) <= run.assessment.tol)
    run = _judged(run, found, holds | (may_be_ray and _ray_holds(form, run, found, start)))
    changes = None if outcome.units is None else rescaling(form, found, run)
    is_rescaled = changes is not None and jnp.any(changes != 1)
    # Without new units or tighter bounds, a method that has given up would only do so again.
    may_mend = (run.status != status) & ((status != Status.INFEASIBLE) | is_lifted)
    may_go_on = limits.has_start & (
        outcome.number + 1 < _ROUNDS * (1 if perturbation is None else 1 + perturbation.is_taken)
    )
    goes_on = (may_mend | (is_rescaled & (run.status == Status.STALLED))) & may_go_on & point.is_finite
    warm = warm_start(run, Snapshot.of(point, run.assessment), status, changes)
    is_spent = goes_on & (run.steps >= limits.max_steps)
    run = run._replace(status=jnp.where(is_spent, RUNNING, run.status))
    goes_on = (goes_on & ~is_spent) | limits.is_measuring
    judged = outcome._replace(
        run=run,
        factors=changes,
        entry_units=jax.tree.map(lambda each: jnp.where(status == Status.CONVERGED, each, 0), found.units),
        warm=warm,
        number=outcome.number + 1,
        is_fresh=limits.is_measuring,
    )
    is_usual: Any = True
    if outcome.phase is not None:
        goes_on &= outcome.phase != feasibility.FAILED
        phase = jnp.where(goes_on, outcome.phase, feasibility.following(outcome.phase, run))
        judged = select(phase != outcome.phase, _in_next_phase(judged, phase), judged)
        goes_on = goes_on | (phase != outcome.phase)
        is_usual = phase == feasibility.UNASKED
    if perturbation is not None and changes is not None:
        is_saddle = holds & _may_be_saddle(form, run, hessian, changes, limits.is_warm)
        returns = ~goes_on & perturbation.has_failed(run) & is_usual
        leaves = (is_saddle | (lacks_slope(run) & (outcome.number == 0))) & ~returns & ~perturbation.is_over
        leaves &= is_usual & may_go_on & (run.steps < limits.max_steps)
        judged = select(leaves, _pushed_off(form, judged, found), select(returns, _back(judged), judged))
        goes_on |= returns | leaves
    # The Jacobian may be large, and the next round has no use for it.
    run = judged.run._replace(point=judged.run.point._replace(jacobian=None))
    warm = judged.warm._replace(kink_side=point.kink_side / (1 if judged.factors is None else judged.factors))
    return goes_on, Packed(judged._replace(run=run, warm=warm))


def _in_next_phase(last: _Round, phase: Array) -> _Round:
    """The start of the next phase of `feasibility`. Only multipliers that prove a conflict are kept."""
    point = last.run.point
    warm = jax.tree.map(jnp.zeros_like, last.warm)._replace(
        y=jnp.where(phase == feasibility.FAILED, point.y, 0)
    )
    moved = _moved(last, jnp.where(phase == feasibility.SOUGHT, last.start.x, point.x))
    return moved._replace(warm=warm, phase=phase, number=jnp.int32(1))


def _pushed_off(form: StandardForm, last: _Round, found: EntryCheck) -> _Round:
    moved = _moved(last, pushed(form, last.run, found))
    return moved._replace(is_fresh=jnp.array(True), perturbation=Perturbation.leaving(form, last.run))


def _back(last: _Round) -> _Round:
    """The start of a round at the point that a failed perturbation left. That round needs no step."""
    assert last.perturbation is not None and last.units is not None
    moved = _moved(last, last.perturbation.x / last.units)
    return moved._replace(
        warm=last.warm._replace(y=last.perturbation.y), perturbation=last.perturbation.ended()
    )


def _moved(last: _Round, x: Array) -> _Round:
    """`last`, with the next round to start from `x` in the same units."""
    run = last.run._replace(point=last.run.point._replace(x=x))
    return last._replace(
        run=run, factors=jnp.ones_like(x), entry_units=jax.tree.map(jnp.zeros_like, last.entry_units)
    )


def _may_be_saddle(
    form: StandardForm, run: Run, hessian: Array | None, units: Array, is_warm: Array
) -> Array:
    if hessian is not None:
        return curves_down(form, run.point, run.assessment, hessian, units)
    # A start that needs no step has had no factorisation. It is suspect if it has no slope in some variable.
    is_flat = jnp.any(jnp.abs(run.point.gradient) <= run.assessment.tol * run.assessment.gradient_unit)
    return run.is_indefinite | ((run.steps == 0) & ~is_warm & is_flat)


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


def _unless_certified(form: StandardForm, run: Run, found: EntryCheck, has_entry_units: Array) -> Run:
    """`run`, CONVERGED if it stalled only on a measure that the certificate finds to be met.

    A method's own measure of complementarity has the last round's units, and ignores the duality gap. Nor do
    its norms know how much cancels in a conic problem's Jᵀy.
    """
    assessment = run.assessment._replace(complementarity=found.residuals[2])
    if has_curved_sets(form) and form.structure.is_quadratic:
        assessment = assessment._replace(stationarity=found.residuals[0])
    is_met = (
        (has_entry_units | has_curved_sets(form)) & (run.status == Status.STALLED) & assessment.is_optimal
    )
    assessment, status = select(
        is_met, (assessment, jnp.int32(Status.CONVERGED)), (run.assessment, run.status)
    )
    return run._replace(assessment=assessment, status=status)


def _has_entries(form: StandardForm) -> bool:
    """Whether the oracle's Hessian is the whole one."""
    return form.has_oracle and not form.structure.omits_kinks and not form.lacks_curvature


def _at_tight_point(form: StandardForm, run: Run, is_first: Array) -> tuple[Run, Derivatives]:
    """`run` with each variable that bounds a kink lowered onto it, and the derivatives there that vary.

    Only at such a point do the lifted functions and slopes equal the user's. The derivatives are None unless
    the oracle gives them.
    """
    point = run.point
    x = point.x if form.user.tightened is None else _tightened(form, run, is_first)
    if _has_entries(form) and not (form.structure.is_quadratic and form.user.tightened is None):
        # Farkas' lemma leaves the objective out.
        point, entries = answer_at(form, x, point.y, point.kink_side, run.status != Status.INFEASIBLE)
        return run._replace(point=point), entries
    if form.user.tightened is not None:
        point = form.evaluate(x, point.y, point.kink_side, near=point if point.jacobian is None else None)
    return run._replace(point=point), Derivatives()


def _tightened(form: StandardForm, run: Run, is_first: Array) -> Array:
    assert form.user.tightened is not None
    loose = form.prox.unscaled(run.point.x)
    tight = form.user.tightened(loose)
    trace = tolerances.tie_break(loose)
    # Bounds under a `min` may now tie. A trace of slack decides: first for a branch that the method did not
    # follow, which may lead further down, and in later rounds for the one that has the multiplier.
    was_tight = loose - tight <= trace**0.5 * jnp.abs(tight)
    is_hidden = np.arange(tight.size) >= form.layout.own_size
    other = jnp.where(was_tight & is_hidden, jnp.abs(tight) + tiny(tight), 0)
    x = tight + trace * jnp.where(is_first, other, jnp.clip(loose - tight, 0, largest(tight)))
    # A bound that is violated is part of the evidence for infeasibility.
    x = jnp.where(run.status == Status.INFEASIBLE, jnp.minimum(x, loose), x)
    return x if form.units is None else x / form.units


def _ray_holds(form: StandardForm, run: Run, found: EntryCheck, start: StartSizes) -> Array:
    """Whether the evidence bears out a status of UNBOUNDED or INFEASIBLE."""
    status, point = run.status, run.point
    is_unbounded = only_if(
        status == Status.UNBOUNDED, lambda _: falls_without_limit(form, point, start.x), jnp.array(False)
    )
    cancels = found.residuals[0] <= tolerances.farkas_certificate(point.x)
    return is_unbounded | ((status == Status.INFEASIBLE) & cancels)


def _judged(run: Run, found: EntryCheck, holds: Array) -> Run:
    """`run` with the certificate's residuals, and STALLED if it makes a claim that does not hold."""
    status = run.status
    old = run.assessment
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
        is_spread(found.lengths, run.assessment), found.lengths * (found.lengths / found.cost_change), 0
    )
    return run._replace(assessment=assessment, best=best, status=status, natural_steps=steps)

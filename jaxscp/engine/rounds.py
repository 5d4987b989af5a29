"""Running a route in rounds, until `verdict.py` accepts what it claims or has nothing more to try.

All rounds are trips of one loop, so a second one compiles nothing.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..form import StandardForm
from ..form.certificate import StartSizes
from ..form.point import Derivatives, EntryUnits
from ..kkt.oracle import answer_at, blank_entries, with_constants
from ..kkt.structure import SparseStructure
from ..numerics import tolerances
from ..numerics.arrays import all_finite, largest, tiny
from ..numerics.trees import replace, select
from ..runtime.driver import is_driven, rarely, seldom
from ..runtime.packing import Packed
from ..solution import History, WarmStart
from ..status import RUNNING, Status
from . import feasibility
from .homotopy import Solving
from .loop import Run, Settings, begin, blank_run, with_infeasibility
from .perturbation import Perturbation, into_polyhedron
from .units import looks_unscaled
from .verdict import Limits, Round, verdict


class Entry(NamedTuple):
    """Where the first method starts, and the outcome of getting there."""

    x: Array
    warm: WarmStart
    is_warm: Any
    status: Array
    steps: Array


class _Rounds(NamedTuple):
    """The loop's state. The verdict's program serves every history, so that stays apart."""

    goes_on: Array
    last: Packed[Round]
    history: History | None
    entries: Derivatives


def certified(
    solving: Solving, form: StandardForm, entry: Entry, settings: Settings, rescales: bool, measures: bool
) -> tuple[Run, Array | None]:
    """Solve until the claim holds. Returns the run and, if it `rescales`, the units of its variables.

    If it also `measures`, a start that looks unscaled gets its units before the first step.
    """

    def one_round(rounds: _Rounds) -> _Rounds:
        # Restate the problem in the units that the last verdict chose, and evaluate its start there.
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

        # Run the route, unless this round only measures the units.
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
        limits = Limits(entry.status == RUNNING, jnp.asarray(entry.is_warm), is_measuring, settings.max_steps)
        given = Packed((outcome, limits)), form.user.tightened is not None
        needs_functions = own.entries.hessian is None or form.user.as_written is not None
        goes_on, judged = rarely(
            (run.status == Status.INFEASIBLE) | (run.status == Status.UNBOUNDED),
            lambda: verdict(own, *given, True),
            lambda: verdict(own if needs_functions else own.without_functions(), *given, False),
        )
        return _Rounds(goes_on, judged, run.history, entries if keeps_entries else Derivatives())

    # A batch must not keep a large, dense matrix for each member.
    keeps_entries = is_driven() or form.is_small or isinstance(form.structure, SparseStructure)
    run = blank_run(entry.x, form.row_count, settings)
    run = run._replace(point=run.point._replace(x=entry.x), status=entry.status, steps=entry.steps)
    ones = jnp.ones_like(entry.x) if rescales else None
    unknown = EntryUnits(run.best.x, run.best.x, run.best.y, run.best.y)
    first = Round(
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

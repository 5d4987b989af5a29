"""The solves in a row that walls, subtracted kinks and concave functions of kinks call for. Each is one loop.

ENTER     without the user's functions, to a point inside the walls.
TANGENT   each concave function of a kink is replaced by its tangent at the start (Zou and Li, 2008).
MAIN      the problem itself, and again from each side of a subtracted kink that shows a way down.
RELAXED   without the subtracted terms, whose minimiser is a second, impartial start.
SECOND    the problem itself from there.
BACK      from MAIN's answer, if SECOND's is no better. It needs no step.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..engine import loop as engine
from ..engine.homotopy import RESTART_STEPS, ROUGH_STEPS, with_tangents
from ..form import StandardForm
from ..numerics.arrays import largest
from ..numerics.trees import select
from ..solution import WarmStart
from ..status import Status
from . import walls
from .lagrangian import Lagrangian
from .lean import first_of, opened
from .loop import Start
from .state import Course, Marks, Settings, State
from .structure import Structure

ENTER, TANGENT, MAIN, RELAXED, SECOND, BACK, DONE = range(7)


class Stage(NamedTuple):
    kind: Array
    start: Start
    kept: Start  # the user's start, and after MAIN its answer
    kept_objective: Array
    # As in the engine's `Run`.
    kink_objective: Array
    futile_escapes: Array
    fold_weights: Any


def has_stages(form: StandardForm, structure: Structure) -> bool:
    return structure.has_walls or form.has_kinks or form.user.remainders is not None


def first(form: StandardForm, structure: Structure, given: Start) -> Stage:
    if not structure.has_walls:
        return _begun(form, given)
    x = form.prox.project(given.x)
    stage = _begun(walls.without_functions(Lagrangian(form, structure)).form, given._replace(x=x, centre=x))
    cold = jax.tree.map(jnp.zeros_like, stage.start)._replace(x=x, enters=jnp.array(True), centre=x)
    return stage._replace(kind=jnp.int32(ENTER), start=cold)


def _begun(form: StandardForm, given: Start) -> Stage:
    """The first stage that calls the user's functions."""
    x = form.prox.project(given.x)
    x = x if form.user.tightened is None else form.user.tightened(x)
    zero = jnp.zeros((), x.dtype)
    is_warm = jnp.asarray(given.is_warm)
    side = form.first_kink_side(x)
    start = Start(
        x,
        jnp.zeros(form.row_count, x.dtype) if given.y is None else given.y,
        is_warm,
        zero + given.penalty,
        side if given.kink_side is None else jnp.where(is_warm, given.kink_side, side),
        (zero, zero),
        jnp.array(False),
        given.centre,
    )
    weights = form.user.fold_weights_at and form.user.fold_weights_at(x)
    # A warm start keeps its basin.
    kind = jnp.where(is_warm | (form.user.remainders is None), MAIN, TANGENT).astype(jnp.int32)
    return Stage(kind, start, start, zero, zero + jnp.inf, jnp.int32(0), weights)


def stated(form: StandardForm, structure: Structure, stage: Stage) -> Lagrangian:
    if form.user.remainders is not None:
        form = with_tangents(form, stage.fold_weights, stage.kind == TANGENT)
    weight = jnp.where(stage.kind == RELAXED, 0, form.user.kink_weight)
    return Lagrangian(form.with_functions(kink_weight=weight), structure, stage.start.kink_side)


def limited(settings: Settings, stage: Stage) -> Settings:
    """The solves that only give starts are rough ones."""
    steps = stage.start.counts[0]
    is_rough = (stage.kind == TANGENT) | (stage.kind == RELAXED)
    most = settings.max_steps
    cases = [
        (stage.kind == TANGENT, jnp.minimum(most // 2, ROUGH_STEPS)),
        (stage.kind == RELAXED, steps + ROUGH_STEPS),
        (stage.kind == SECOND, steps + RESTART_STEPS),
    ]
    return settings._replace(
        tol=jnp.where(is_rough, jnp.sqrt(settings.tol), settings.tol),
        max_steps=jnp.where(stage.kind == ENTER, 1, jnp.minimum(first_of(cases, most), most)),
    )


def following(
    form: StandardForm, structure: Structure, settings: Settings, stage: Stage, state: State
) -> Stage:
    """The stage after one that has ended in `state`."""

    def entered() -> Stage:
        centre = state.search.reached[: form.layout.size]
        given = stage.kept._replace(x=walls.inside(form, centre, stage.kept.x, False), centre=centre)
        is_found = opened(Course, state.phase.course).status == Status.CONVERGED
        return lax.cond(is_found, lambda: _begun(form, given), lambda: stage._replace(kind=jnp.int32(DONE)))

    later = partial(_later, form, structure, settings, stage, state)
    return lax.cond(stage.kind == ENTER, entered, later) if structure.has_walls else later()


def _later(form: StandardForm, structure: Structure, settings: Settings, stage: Stage, state: State) -> Stage:
    kind, kept, tol = stage.kind, stage.kept, jnp.asarray(settings.tol, form.layout.dtype)
    marks, course = opened(Marks, state.search.marks), opened(Course, state.phase.course)
    x, y = Lagrangian(form, structure).split(state.search.best[: structure.size])
    objective = state.search.best_values[0]
    has_converged = course.status == Status.CONVERGED
    reached = stage.start._replace(x=x, y=y, is_warm=jnp.array(True), penalty=0 * tol)
    after = jnp.where(kind == TANGENT, MAIN, DONE)

    if form.user.remainders is not None:
        # A tangent bounds only a concave function from above, so its solution may be no better.
        assert form.user.as_written is not None
        is_better = (objective < course.first_objective) | (largest(form.user.as_written(kept.x)[1]) > tol)
        is_better &= has_converged | (course.status == Status.MAX_STEPS)
        reached = select((kind == TANGENT) & ~is_better, kept, reached)

    if form.has_kinks:
        limits = engine.Settings(tol, jnp.int32(0))
        warm = WarmStart.blank(x.size, y.size, x.dtype)._replace(y=y, kink_side=stage.start.kink_side)
        run = engine.begin(form, x, warm, limits)._replace(
            status=jnp.int32(Status.CONVERGED),
            kink_objective=stage.kink_objective,
            futile_escapes=stage.futile_escapes,
        )
        run = engine.confirmed(form, run, limits)
        escapes = has_converged & ((kind == MAIN) | (kind == SECOND)) & (run.status != Status.CONVERGED)
        escapes &= jnp.any(run.point.kink_side != stage.start.kink_side)
        reached = reached._replace(kink_side=select(escapes, run.point.kink_side, reached.kink_side))
        is_first = (
            has_converged & (kind == MAIN) & ~kept.is_warm & (form.user.has_composite_terms and form.is_small)
        )
        is_better = has_converged & (
            stage.kept_objective - objective > jnp.sqrt(tol) * jnp.abs(stage.kept_objective)
        )
        cases = [
            (escapes, kind),
            (is_first, RELAXED),
            (kind == RELAXED, SECOND),
            ((kind == SECOND) & ~is_better, BACK),
        ]
        after = first_of(cases, after)
        stage = stage._replace(
            kept=select(after == RELAXED, reached, kept),
            kept_objective=jnp.where(after == RELAXED, objective, stage.kept_objective),
            kink_objective=jnp.where(escapes, run.kink_objective, jnp.inf),
            futile_escapes=jnp.where(escapes, run.futile_escapes, 0),
        )
        is_new = (after == RELAXED) | (kind == RELAXED)
        reached = select(after == BACK, kept, reached._replace(is_warm=reached.is_warm & ~is_new))
    return stage._replace(
        kind=after.astype(jnp.int32), start=reached._replace(counts=(marks.steps, marks.accepted_steps))
    )

"""The state of a solve, and what each step does to it. Every method shares its stopping and history."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..form import Point, StandardForm
from ..form.optimality import Assessment, Scales, assess, is_locally_infeasible
from ..form.point import Derivatives
from ..kkt.oracle import evaluated
from ..methods.base import Curvatures, Step
from ..numerics import tolerances
from ..numerics.arrays import largest
from ..numerics.branches import only_if
from ..numerics.trees import select
from ..solution import History, WarmStart
from ..status import RUNNING, Status
from .escape import steepest_side

# With multipliers, a subgradient may seem to refute a minimiser until they adjust. So a solve may leave a
# kink only this many times in a row without lowering the objective.
_FUTILE_ESCAPES = 3


class Settings(NamedTuple):
    """The options of one solve. Only the first two are data."""

    tol: Array
    max_steps: Array
    verbose: bool = False
    history: int = 0
    keep_iterates: bool = False
    is_observed: bool = False  # the iterates are those of the user's own problem


class Snapshot(NamedTuple):
    """What is reported of a point."""

    x: Array
    y: Array
    objective: Array
    residuals: Array  # stationarity, feasibility, complementarity, violation

    @classmethod
    def of(cls, point: Point, a: Assessment) -> "Snapshot":
        residuals = jnp.stack([a.stationarity, a.feasibility, a.complementarity, a.violation])
        return cls(point.x, point.y, point.objective, residuals)


class Run(NamedTuple):
    """The state of a solve, which passes from one method of a route to the next."""

    point: Point
    assessment: Assessment
    scales: Scales
    curvatures: Curvatures
    best: Snapshot
    status: Array
    steps: Array
    accepted_steps: Array
    history: History | None
    # The objective at the last kink that was left, and how many were left in a row without lowering it.
    kink_objective: Array
    futile_escapes: Array
    is_indefinite: Array  # as the last step found
    # From the certificate: prox steps in each variable's own unit, or zeros if one step serves them all.
    natural_steps: Array | None = None
    # From the oracle's last answer, for the derivative: those at `point` that are not constant.
    entries: Derivatives = Derivatives()


def begin(form: StandardForm, x: Array, warm: WarmStart | None, settings: Settings) -> Run:
    """Evaluate and assess a start that lies in the domain."""
    if warm is None:
        y = jnp.zeros(form.row_count, x.dtype)
        point = evaluated(form, x, y, form.first_kink_side(x))
        known = Curvatures.unknown(y)
        scales = Scales.at_start(form, point)
    else:
        point = evaluated(form, x, warm.y, warm.kink_side)
        known = warm.curvatures
        # Near a solution the gradient says little of the problem's scale, so the old one is kept.
        fresh = Scales.at_start(form, point)
        gradient = jnp.maximum(fresh.gradient, jnp.minimum(warm.scales.gradient, 1e6 * fresh.gradient + 1))
        scales = fresh._replace(gradient=gradient, curvature=warm.scales.curvature)
    assessment = assess(form, point, scales, settings.tol)
    status = jnp.where(point.is_finite, RUNNING, Status.NONFINITE)
    status = jnp.where(
        form.user.is_valid & (settings.tol > 0) & ~form.is_malformed(point), status, Status.INVALID_INPUT
    ).astype(jnp.int32)
    count = jnp.int32(0)
    best = Snapshot.of(point, assessment)
    run = Run(
        point=point,
        assessment=assessment,
        scales=scales,
        curvatures=known,
        best=best,
        status=status,
        steps=count,
        accepted_steps=count,
        history=_blank_history(x, settings),
        kink_objective=point.objective + jnp.inf,
        futile_escapes=count,
        is_indefinite=jnp.array(False),
    )
    return recorded(run)


def blank_run(x: Array, row_count: int, settings: Settings) -> Run:
    """Zeros in the shapes of a run that holds no Jacobian."""
    x = jnp.zeros_like(x)
    y = jnp.zeros(row_count, x.dtype)
    zero = jnp.zeros((), x.dtype)
    count = jnp.int32(0)
    warm = WarmStart.blank(x.size, row_count, x.dtype)
    return Run(
        point=Point(x, y, x, zero, zero, x, y, None, x, y, y),
        assessment=Assessment(zero, zero, zero, zero, zero, zero, y, zero, zero, zero, y, x),
        scales=warm.scales,
        curvatures=warm.curvatures,
        best=Snapshot(x, y, zero, jnp.zeros(4, x.dtype)),
        status=count,
        steps=count,
        accepted_steps=count,
        history=_blank_history(x, settings),
        kink_objective=zero,
        futile_escapes=count,
        is_indefinite=jnp.array(False),
    )


def unless_solved(form: StandardForm, run: Run, settings: Settings) -> Run:
    """`run`, CONVERGED if it needs no step."""
    # A kink is examined only after a step, so a start that may be on one takes a step if it can.
    solved = run.assessment.is_optimal & ((settings.max_steps == 0) | (not form.has_kinks))
    status = jnp.where((run.status == RUNNING) & solved, Status.CONVERGED, run.status)
    return run._replace(status=status.astype(jnp.int32))


def after_step(form: StandardForm, run: Run, step: Step, settings: Settings) -> Run:
    """`run` after one trial, with its point assessed and its status updated."""
    point = select(step.accepted, step.trial, run.point)
    scales = run.scales.seeing(point, jnp.where(step.trial.is_finite, step.curvature, 0))
    assessment = assess(form, point, scales, settings.tol)
    status = _status(form, point, assessment, scales, step.exhausted)
    goes_on = step.is_provisional & (status == Status.CONVERGED) & (run.steps + 1 < settings.max_steps)
    return run._replace(
        point=point,
        assessment=assessment,
        scales=scales,
        best=_better(run.best, Snapshot.of(point, assessment), settings.tol),
        status=jnp.where(goes_on, RUNNING, status),
        steps=run.steps + 1,
        accepted_steps=run.accepted_steps + step.accepted,
        is_indefinite=jnp.asarray(step.is_indefinite),
    )


def without_steps(run: Run, settings: Settings) -> Run:
    """`run` as a method that is exhausted at once would leave it."""
    status = jnp.where(run.steps < settings.max_steps, Status.STALLED, RUNNING)
    status = jnp.where(run.assessment.is_optimal, Status.CONVERGED, status)
    return run._replace(status=jnp.where(run.status == RUNNING, status, run.status).astype(jnp.int32))


def reassessed(form: StandardForm, run: Run, settings: Settings) -> Run:
    """`run` with its point evaluated afresh and in full, which a first-order method does not do."""
    point = evaluated(form, run.point.x, run.point.y, run.point.kink_side)
    assessment = assess(form, point, run.scales, settings.tol)
    status = jnp.where((run.status == Status.CONVERGED) & ~assessment.is_optimal, RUNNING, run.status)
    return run._replace(point=point, assessment=assessment, status=status)


def reopened(form: StandardForm, run: Run, settings: Settings) -> Run:
    """`run`, about to go on from its point with a changed objective."""
    run = reassessed(form, run, settings)
    fresh = Snapshot.of(run.point, run.assessment)
    return run._replace(best=fresh, status=jnp.int32(RUNNING), kink_objective=fresh.objective + jnp.inf)


def moved_to(form: StandardForm, run: Run, point: Point, settings: Settings) -> Run:
    """`run` after one more accepted step, to a point found elsewhere."""
    assessment = assess(form, point, run.scales, settings.tol)
    return recorded(
        run._replace(
            point=point,
            assessment=assessment,
            best=_better(run.best, Snapshot.of(point, assessment), settings.tol),
            status=jnp.where(assessment.is_optimal, Status.CONVERGED, run.status).astype(jnp.int32),
            accepted_steps=run.accepted_steps + 1,
        )
    )


def with_infeasibility(form: StandardForm, run: Run) -> Run:
    """`run`, INFEASIBLE if it stalled where its multipliers say so."""
    infeasible = (run.status == Status.STALLED) & is_locally_infeasible(form, run.point, run.assessment)
    # A nonconvex solve can lose a feasible point that it once had; that is no infeasibility.
    infeasible &= run.best.residuals[1] > run.assessment.tol
    return run._replace(status=jnp.where(infeasible, Status.INFEASIBLE, run.status).astype(jnp.int32))


def conclude(form: StandardForm, run: Run) -> tuple[Snapshot, Array]:
    """The point to report and the final status."""
    unresolved = (run.status == RUNNING) | (run.status == Status.STALLED)
    status = jnp.where(run.status == RUNNING, Status.MAX_STEPS, run.status)
    status = jnp.where(form.is_malformed(run.point), Status.INVALID_INPUT, status).astype(jnp.int32)
    return select(unresolved, run.best, Snapshot.of(run.point, run.assessment)), status


def warm_start(run: Run, end: Snapshot, status: Array, units: Array | None = None) -> WarmStart:
    """What a concluded run, in the variables x / units, hands to the next solve."""
    # What a failed solve learned, such as diverging multipliers, would mislead the next one.
    trusted = (status == Status.CONVERGED) | (status == Status.MAX_STEPS)
    # So would sizes in other units than the user's, in which the next solve starts.
    is_known = trusted if units is None else trusted & jnp.all(units == 1)
    sizes = jax.tree.map(lambda a: jnp.where(is_known, a, 0), (run.curvatures, run.scales))
    kink_side = run.point.kink_side if units is None else run.point.kink_side * units
    return WarmStart(jnp.where(trusted, end.y, 0), kink_side, *sizes)


def _status(
    form: StandardForm, point: Point, assessment: Assessment, scales: Scales, exhausted: Array
) -> Array:
    """The status that the norms suggest. Except in a `sparse_recovery`, `verdict.py` then checks it."""
    horizon = tolerances.runaway(point.x)
    size = jnp.maximum(scales.start_length, 1)
    fall = scales.start_objective - point.objective
    # Units that were measured next to a maximum can be tiny, so x must be huge in the user's own too.
    far = (largest(point.x) > horizon * size) & (largest(form.prox.unscaled(point.x)) > horizon) & (fall > 0)
    far |= fall > horizon**1.5 * (jnp.abs(scales.start_objective) + size)
    violation = form.violation(point.rows)
    nearly_feasible = violation <= assessment.tol**0.5 * (assessment.row_units + point.row_spreads)
    if form.structure is not None and form.structure.is_affine:
        # So far out, an interior step keeps few digits of a row. It is enough that x's direction is feasible.
        nearly_feasible |= violation <= assessment.tol**0.25 * point.row_norms * largest(point.x)
    unbounded = far & jnp.all(nearly_feasible)
    status = jnp.where(unbounded, Status.UNBOUNDED, jnp.where(exhausted, Status.STALLED, RUNNING))
    return jnp.where(assessment.is_optimal, Status.CONVERGED, status).astype(jnp.int32)


def confirmed(form: StandardForm, run: Run, settings: Settings) -> Run:
    """Withdraw a convergence that rests on one subgradient at a kink when another refutes it."""
    if not form.has_kinks:
        return run

    def reconsider(carry: tuple[Point, Assessment]) -> tuple[Point, Assessment]:
        point = steepest_side(form, *carry)
        assessment = assess(form, point, run.scales, settings.tol)
        return select(assessment.stationarity > 10 * settings.tol, (point, assessment), carry)

    objective = run.point.objective
    fell = objective < run.kink_objective - settings.tol * (
        jnp.abs(objective) + run.assessment.slope * run.assessment.length
    )
    futile = jnp.where(fell, 0, run.futile_escapes)
    converged = (run.status == Status.CONVERGED) & (futile < _FUTILE_ESCAPES)
    point, assessment = only_if(converged, reconsider, (run.point, run.assessment))
    status = jnp.where(converged & ~assessment.is_optimal, RUNNING, run.status)
    kink = select(converged, (objective, futile + 1), (run.kink_objective, run.futile_escapes))
    return run._replace(
        point=point, assessment=assessment, status=status, kink_objective=kink[0], futile_escapes=kink[1]
    )


def _better(old: Snapshot, new: Snapshot, tol: Array) -> Snapshot:
    """The lower objective among feasible points, and otherwise the lower violation."""
    old_feasible = old.residuals[1] <= tol
    new_feasible = new.residuals[1] <= tol
    lower = new.objective <= old.objective + tol * jnp.abs(old.objective)
    closer = new.residuals[3] <= old.residuals[3]
    return select(jnp.where(old_feasible, new_feasible & lower, new_feasible | closer), new, old)


def _blank_history(x: Array, settings: Settings) -> History | None:
    if not settings.history:
        return None
    blank = jnp.full(settings.history, jnp.nan, x.dtype)
    iterates = jnp.full((settings.history, x.size), jnp.nan, x.dtype) if settings.keep_iterates else None
    return History(blank, blank, blank, iterates)


def recorded(run: Run) -> Run:
    """`run` with its present point written into its history, if it keeps one."""
    if run.history is None:
        return run
    x = None if run.history.x is None else run.point.x
    entry = History(run.point.objective, run.assessment.violation, run.assessment.error, x)
    history = jax.tree.map(
        lambda a, value: a.at[run.accepted_steps].set(value, mode="drop"), run.history, entry
    )
    return run._replace(history=history)

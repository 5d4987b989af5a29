"""Newton's method on tightened constraints: a start, and a finish, for the feasible methods."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from ..form import Point, StandardForm
from ..form.optimality import Assessment
from ..methods import Newton
from ..methods.base import Step
from ..numerics import tolerances
from ..numerics.trees import replace, select
from ..solution import WarmStart
from ..status import RUNNING, Status
from .loop import Run, Settings, begin, conclude, moved_to, with_infeasibility
from .passes import advance


def _tightened(form: StandardForm, margin: Array) -> StandardForm:
    def rows(x: Array, kink_side: Array) -> Array:
        return form.blockwise("tightened", form.user.rows(x, kink_side), margin)

    return form.with_functions(rows=rows)


def _holds(form: StandardForm, rows: Array, margin: Array) -> Array:
    """Whether the constraints hold with `margin`, which may be negative, to spare."""
    return jnp.all((form.violation(form.blockwise("tightened", rows, margin)) == 0) | form.in_domain_rows)


def _with_margin(form: StandardForm, start: Run, margin: Array, status: Array, tol: Array) -> Run:
    """`start` as a run of the tightened form, and so not yet optimal. It is not evaluated again."""
    return start._replace(
        point=start.point._replace(rows=form.blockwise("tightened", start.point.rows, margin)),
        assessment=start.assessment._replace(feasibility=start.assessment.feasibility + 2 * tol),
        status=status.astype(jnp.int32),
    )


class _Repair(Newton):
    """Newton on tightened constraints, given up as soon as the true ones hold with room to spare."""

    margin: Array

    name: ClassVar[str] = "repair"

    def step(self, form: StandardForm, point: Point, assessment: Assessment, state: Any) -> Step:
        step = super().step(form, point, assessment, state)
        repaired = step.accepted & _holds(form, step.trial.rows, -0.5 * self.margin)
        return step._replace(exhausted=step.exhausted | repaired)


def repair(
    form: StandardForm, x: Array, settings: Settings, wanted: Array, strictly: bool
) -> tuple[Array, Array, Array, Array]:
    """A feasible point near `x`, its multipliers, RUNNING or the status of the failure, and the steps."""
    quiet = Settings(settings.tol, settings.max_steps)
    unconstrained = replace(form.without_objective(), is_first_order=False)
    start = begin(unconstrained, x, None, quiet)
    # SMBA's smoothing is only as coarse as its start is deep, so that start is made deeper.
    depth = max(tolerances.repair_depth(x), 1e-3 * strictly)
    margin = jnp.where(form.in_domain_rows, 0, depth * start.assessment.row_units)
    needed = 1e-3 * strictly * margin
    feasible = _holds(form, start.point.rows, needed)
    status = jnp.where(feasible | ~wanted, Status.CONVERGED, start.status)
    start = _with_margin(form, start, margin, status, settings.tol)
    tightened = _tightened(unconstrained, margin)
    end = advance(
        tightened, _Repair(margin), start, quiet._replace(tol=jnp.minimum(settings.tol, depth / 100))
    )
    _, status = conclude(tightened, with_infeasibility(tightened, end))
    # Constraints that hold only without the margin have no interior; they are not infeasible.
    thin = jnp.all(form.violation(end.point.rows) <= 4 * jnp.max(margin, initial=0))
    status = jnp.where(
        (thin & (status == Status.INFEASIBLE)) | (status == Status.CONVERGED), Status.STALLED, status
    )
    repaired = feasible | _holds(form, end.point.rows, needed - margin)
    return end.point.x, end.point.y, jnp.where(repaired, RUNNING, status).astype(jnp.int32), end.steps


def finish_inside(form: StandardForm, run: Run, settings: Settings) -> Run:
    """Add Newton's solution as one more iterate, if it is strictly feasible.

    Newton's own iterates may leave the constraints, so they are not recorded. It solves
    constraints tightened by a part of the tolerance, and to a smaller part.
    """
    whole = replace(form, is_first_order=False)
    quiet = Settings(settings.tol, settings.max_steps - run.steps)
    wanted = (run.status == Status.STALLED) & _holds(form, run.point.rows, 0 * run.point.rows)
    warm = WarmStart(run.point.y, run.point.kink_side, run.curvatures, run.scales)
    start = begin(whole, run.point.x, warm, quiet)
    margin = 0.3 * settings.tol * start.assessment.row_units
    start = _with_margin(form, start, margin, jnp.where(wanted, RUNNING, Status.STALLED), settings.tol)
    end = advance(_tightened(whole, margin), Newton(), start, quiet._replace(tol=0.05 * settings.tol))
    point = form.evaluate(end.point.x, end.point.y, end.point.kink_side, near=end.point)
    status = jnp.where(wanted & (end.status == RUNNING), RUNNING, run.status)
    status = jnp.where(end.status == Status.UNBOUNDED, end.status, status)
    run = run._replace(steps=run.steps + end.steps, status=status)
    measured = run._replace(scales=run.scales.seeing(point, end.scales.curvature))
    return select(
        wanted & _holds(form, point.rows, 1e-3 * margin), moved_to(form, measured, point, settings), run
    )

"""A feasible start for the methods that need one."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from .form import Point, StandardForm
from .form.blocks import Free
from .loop import Settings, advance, begin, conclude
from .methods import Newton
from .methods.base import Step
from .numerics.arrays import replace
from .optimality import Assessment
from .status import RUNNING, Status


class _Repair(Newton):
    """Newton on tightened constraints, given up as soon as the true ones hold."""

    margin: Array

    name: ClassVar[str] = "repair"

    def holds(self, form: StandardForm, tightened_rows: Array) -> Array:
        rows = form.blockwise("tightened", tightened_rows, -0.999 * self.margin)
        return jnp.all((form.violation(rows) == 0) | form.in_domain_rows)

    def step(self, form: StandardForm, point: Point, assessment: Assessment, state: Any) -> Step:
        step = super().step(form, point, assessment, state)
        return step._replace(exhausted=step.exhausted | (step.accepted & self.holds(form, step.trial.rows)))


def repair(form: StandardForm, x: Array, settings: Settings, wanted: Array) -> tuple[Array, Array, Array]:
    """A feasible point near `x`, RUNNING or the status of the failure, and the steps taken."""
    quiet = Settings(settings.tol, settings.max_steps)
    unconstrained = replace(
        form,
        smooth=lambda x, lean: jnp.zeros((), x.dtype),
        prox=form.prox.without_terms(),
        blocks=tuple(block if block.is_constraint else Free(block.size) for block in form.blocks),
        has_kinks=False,
    )
    start = begin(unconstrained, x, None, quiet)
    feasible = jnp.all((form.violation(start.point.rows) == 0) | form.in_domain_rows)
    depth = 10 * form.layout.epsilon**0.5
    method = _Repair(jnp.where(form.in_domain_rows, 0, depth * start.assessment.row_units))

    def tighten(rows: Array) -> Array:
        return form.blockwise("tightened", rows, method.margin)

    tightened = replace(unconstrained, rows=lambda x, lean: tighten(form.rows(x, lean)))
    start = start._replace(
        point=start.point._replace(rows=tighten(start.point.rows)),
        assessment=start.assessment._replace(feasibility=start.assessment.feasibility + 2 * settings.tol),
        status=jnp.where(feasible | ~wanted, Status.CONVERGED, start.status).astype(jnp.int32),
    )
    end = advance(tightened, method, start, quiet._replace(tol=jnp.minimum(settings.tol, depth / 100)))
    _, status = conclude(tightened, end)
    # Constraints that hold only without the margin have no interior; they are not infeasible.
    thin = jnp.all(form.violation(end.point.rows) <= 4 * jnp.max(method.margin))
    status = jnp.where(thin | (status == Status.CONVERGED), Status.STALLED, status)
    repaired = feasible | method.holds(form, end.point.rows)
    return end.point.x, jnp.where(repaired, RUNNING, status).astype(jnp.int32), end.steps

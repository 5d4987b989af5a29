"""Which methods solve a problem, and running them in order from a start."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from .form import StandardForm
from .homotopy import lower_smoothing, restart_from_relaxation
from .interior import finish_inside, repair
from .loop import Run, Settings, advance, begin, reassessed
from .methods import Augmented, Elastic, Method, Newton
from .numerics.arrays import any_member, replace
from .solution import WarmStart
from .status import RUNNING, Status
from .subproblems.ball import has_one_ball
from .subproblems.projection import project

# Up to this many variables a Newton step costs about as much as a gradient step.
_FEW_VARIABLES = 48


def choose(form: StandardForm, method: Method | None) -> tuple[Method, ...]:
    """The methods to run. Each after the first takes over only if the one before is exhausted."""
    if method is not None:
        if form.hinges is not None and not method.handles_hinges:
            raise ValueError(f"{method.name} does not handle LqHinge. Use method=SSQP() or method=None.")
        method.check(form)
        return (method, Newton()) if method.wants_finish else (method,)
    if has_one_ball(form) and form.layout.size > _FEW_VARIABLES:
        return Elastic(), Newton()
    if not form.is_dense and not form.domain_row_count and form.hinges is None:
        return Augmented(), Newton()
    return (Newton(),)


def name(route: tuple[Method, ...]) -> str:
    return "+".join(method.name for method in route)


def follow(
    form: StandardForm, route: tuple[Method, ...], x: Array, warm: WarmStart | None, settings: Settings
) -> Run:
    """Move `x` into the domain, make it feasible if the route needs that, and run the route."""
    first = route[0]
    x, has_point = project(form, x)
    status, repair_steps = jnp.int32(RUNNING), jnp.int32(0)
    if first.needs_feasible_start and form.constraint_layouts:
        x, status, repair_steps = repair(form, x, settings, has_point, first.needs_interior_start)
    run = begin(form, x, warm, settings)
    status = jnp.where(run.status == RUNNING, status, run.status)
    status = jnp.where(has_point | ~form.is_valid, status, Status.INFEASIBLE)
    run = run._replace(status=status.astype(jnp.int32), steps=repair_steps)
    if form.hinges is not None:
        return lower_smoothing(partial(_in_order, route), form, run, settings, warm is not None)
    is_dc_composite = form.has_kinks and form.has_composite_terms
    if is_dc_composite and form.is_dense and warm is None and not first.needs_feasible_start:
        return restart_from_relaxation(partial(_in_order, route), form, run, settings)
    if first.needs_feasible_start and first.wants_finish:
        return finish_inside(form, advance(form, first, run, settings), settings)
    return _in_order(route, form, run, settings)


def _in_order(route: tuple[Method, ...], form: StandardForm, run: Run, settings: Settings) -> Run:
    run = advance(form, route[0], run, settings)
    for method in route[1:]:
        if form.is_first_order:
            form = replace(form, is_first_order=False)
            run = reassessed(form, run, settings)
        resumed = run._replace(status=jnp.where(run.status == Status.STALLED, RUNNING, run.status))
        # XLA lifts a loop's invariants out of it, and would compute them even for no step at all.
        take_over = partial(advance, form, method, settings=settings)
        run = jax.lax.cond(any_member(resumed.status == RUNNING), take_over, lambda run: run, resumed)
    return run

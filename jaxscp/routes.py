"""Which methods solve a problem, and running them in order from a start."""

import jax.numpy as jnp
from jax import Array

from .form import StandardForm
from .loop import Run, Settings, advance, begin, reassessed
from .methods import Augmented, Elastic, Method, Newton
from .interior import finish_inside, repair
from .numerics.arrays import replace
from .solution import WarmStart
from .status import RUNNING, Status
from .subproblems.ball import has_one_ball
from .subproblems.projection import project

# Up to this many variables a Newton step costs about as much as a gradient step.
_FEW_VARIABLES = 48


def choose(form: StandardForm, method: Method | None) -> tuple[Method, ...]:
    if method is not None:
        method.check(form)
        return (method,)
    if has_one_ball(form) and form.layout.size > _FEW_VARIABLES:
        return Elastic(), Newton()
    if not form.is_dense and not form.domain_row_count:
        return Augmented(), Newton()
    return (Newton(),)


def follow(
    form: StandardForm, route: tuple[Method, ...], x: Array, warm: WarmStart | None, settings: Settings
) -> Run:
    """Move `x` into the domain, make it feasible if the route needs that, and run the route."""
    x, has_point = project(form, x)
    status, repair_steps = jnp.int32(RUNNING), jnp.int32(0)
    if route[0].needs_feasible_start and form.constraint_layouts:
        x, status, repair_steps = repair(form, x, settings, has_point, route[0].needs_interior_start)
    run = begin(form, x, warm, settings)
    status = jnp.where(run.status == RUNNING, status, run.status)
    status = jnp.where(has_point | ~form.is_valid, status, Status.INFEASIBLE)
    run = run._replace(status=status.astype(jnp.int32), steps=repair_steps)
    run = advance(form, route[0], run, settings)
    for method in route[1:]:
        if form.is_first_order:
            form = replace(form, is_first_order=False)
            run = reassessed(form, run, settings)
        run = advance(form, method, resumed(run), settings)
    return finish_inside(form, run, settings) if route[0].wants_finish else run


def name(route: tuple[Method, ...]) -> str:
    return "+".join([method.name for method in route] + [Newton.name] * route[0].wants_finish)


def resumed(run: Run) -> Run:
    """What one method could not finish, the next may."""
    return run._replace(status=jnp.where(run.status == Status.STALLED, RUNNING, run.status))

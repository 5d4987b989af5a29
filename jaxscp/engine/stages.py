"""The stages round a route's methods: the way into the domain, the homotopies, and the verdict."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..form import StandardForm
from ..kkt.oracle import with_constants
from ..methods import Algorithm, Augmented, Elastic, GaussNewton, Interior, Newton
from ..numerics.arrays import all_finite, largest, positive_or
from ..numerics.branches import any_member
from ..numerics.probes import probe_like
from ..numerics.trees import replace, select
from ..runtime.driver import rare
from ..solution import WarmStart
from ..status import RUNNING, Status
from ..subproblems.projection import project
from .homotopy import from_tangents, lower_smoothing, restart_from_relaxation
from .loop import Run, Settings, begin, reassessed, with_infeasibility, without_steps
from .passes import advance
from .repair import finish_inside, repair
from .rounds import Entry, certified, entered
from .table import Row, print_row, show

# A start on a steep edge of the domain is moved inside by this share of its size.
_ROOM = 1e-2
# Gradient steps leave this many of `max_steps` to the interior method, which seldom needs more.
_INTERIOR_STEPS = 200


def run_methods(
    form: StandardForm,
    methods: tuple[Algorithm, ...],
    x: Array,
    warm: WarmStart | None,
    is_warm: Any,
    settings: Settings,
) -> tuple[Run, Array | None]:
    """Solve from `x`. The run is in the variables x / units, if there are units beside it.

    `warm` is blank or None unless it `is_warm`, which may be data. With no `methods`, it only checks whether
    `x` is the solution.
    """
    x, y, status, steps = _way_in(form, methods[0] if methods else Newton(), x, settings)
    # The multipliers of a failure are the evidence for it.
    y = jnp.where(status == Status.INFEASIBLE, y, 0 if warm is None else warm.y)
    blank = WarmStart.blank(x.size, form.row_count, x.dtype)
    known = (warm or blank)._replace(y=y)
    if is_warm is not True:
        known = known._replace(kink_side=jnp.where(is_warm, known.kink_side, form.first_kink_side(x)))
    # A start may give one number for all rows.
    known = jax.tree.map(lambda a, like: jnp.broadcast_to(a, like.shape).astype(like.dtype), known, blank)
    # A paper's method is run as it was published.
    is_default = bool(methods) and type(methods[0]) in (Interior, Newton, GaussNewton, Elastic, Augmented)

    def solving(form: StandardForm, run: Run, settings: Settings, has_run: Array) -> Run:
        by_methods = partial(_by_methods, methods, is_warm)
        is_near = has_run | is_warm
        if form.user.remainders is not None and is_warm is not True and is_default:
            return from_tangents(by_methods, form, run, settings, is_near)
        return by_methods(form, run, settings, is_near)

    if form.user.recovery is not None:
        # Its ℓ1 norm gives every entry the same unit, and it has one row. So the norms are its certificate.
        run = entered(begin(form, x, warm, settings), status, steps)
        return with_infeasibility(form, solving(form, run, settings, jnp.array(False))), None
    rescales = is_default and form.hinges is None
    # Gauss and Newton's steps are the same in any units.
    measures = rescales and not isinstance(methods[0], GaussNewton)
    return certified(solving, form, Entry(x, known, is_warm, status, steps), settings, rescales, measures)


def _way_in(
    form: StandardForm, first: Algorithm, x: Array, settings: Settings
) -> tuple[Array, Array, Array, Array]:
    """`x` in the domain, and feasible if the method needs that; the multipliers, status and steps of that."""
    if isinstance(first, Interior):
        x = form.prox.project(x)
        y = jnp.zeros(form.row_count, x.dtype)
        status = jnp.int32(RUNNING)
    else:
        x, y, status = project(form, x)
    has_point = status == RUNNING
    steps = jnp.int32(0)
    x = _off_steep_edges(form, x) if form.user.may_be_steep else x
    x = x if form.user.tightened is None else form.user.tightened(x)
    if first.needs_feasible_start and form.user.constraint_layouts:
        x, repaired_y, repaired, steps = repair(form, x, settings, has_point, first.needs_interior_start)
        y, status = select(has_point, (repaired_y, repaired), (y, status))
    return x, y, status, steps


def _by_methods(
    methods: tuple[Algorithm, ...],
    is_warm: Any,
    form: StandardForm,
    run: Run,
    settings: Settings,
    is_near: Array,
) -> Run:
    """Run the methods, inside whichever homotopy the form calls for.

    `is_near` says that `run` starts where a solve ended, and `is_warm` that a `Solution` was given.
    """
    if not methods:
        show(settings, partial(print_row, ""), Row.vector(run, True, True))
        return without_steps(run, settings)
    first = methods[0]
    in_order = partial(_in_order, methods)
    if form.hinges is not None:
        return lower_smoothing(in_order, form, run, settings, is_near)
    is_dc_composite = form.has_kinks and form.user.has_composite_terms
    is_small = form.algebra_by_size.is_direct or (isinstance(first, Interior) and form.is_small)
    if is_dc_composite and is_small and is_warm is not True and not first.needs_feasible_start:
        return restart_from_relaxation(in_order, form, run, settings, is_near, is_warm)
    if first.needs_feasible_start and len(methods) > 1:
        return finish_inside(form, advance(form, first, run, settings), settings)
    return in_order(form, run, settings, is_near)


def _off_steep_edges(form: StandardForm, x: Array) -> Array:
    """`x`, drawn into the domain if a value or a slope is not finite there."""
    domain = form.prox.domain
    part = form.prox.domain_part
    assert domain is not None
    f, rows_at = form.functions(x, probe_like(x))
    value, slope = jax.value_and_grad(lambda x: f(x) + jnp.sum(rows_at(x)))(x)
    length = jnp.minimum(positive_or(largest(x), 1), 1)
    inside = part.put(x, domain.drawn_in(part.take(x), _ROOM, length))
    return jnp.where(all_finite(value, form.finite_on_bounds(x, slope)), x, project(form, inside)[0])


def _in_order(
    route: tuple[Algorithm, ...], form: StandardForm, run: Run, settings: Settings, is_near: Any
) -> Run:
    """Run the first method, and let each later one take over if the one before it stalls."""
    first = settings
    if isinstance(route[0], Augmented) and isinstance(route[-1], Interior):
        first = settings._replace(max_steps=settings.max_steps - _INTERIOR_STEPS)
    run = advance(form, route[0], run, first, is_near)
    for method in route[1:]:
        whole = replace(form, is_first_order=False)
        if form.is_first_order:
            form = whole
            run = reassessed(whole, run, settings)
        resumed = run._replace(status=jnp.where(run.status == Status.STALLED, RUNNING, run.status))
        # XLA lifts a loop's invariants out of it, and would compute them even for no step at all.
        take_over = rare(partial(_taken_over, form, method, settings))
        run = jax.lax.cond(any_member(resumed.status == RUNNING), take_over, lambda run: run, resumed)
    return run


def _taken_over(form: StandardForm, method: Algorithm, settings: Settings, run: Run) -> Run:
    """`run` after the steps of a method that finishes for another."""
    if not isinstance(method, Interior):
        return advance(form, method, run, settings)
    # Its derivatives are formed only if it runs.
    own = replace(form, is_first_order=True, has_oracle=True)
    own = with_constants(own, run.point.x, run.point.y, run.point.kink_side)
    end = advance(own, method, reassessed(own, run, settings), settings)
    end = end._replace(point=end.point._replace(jacobian=run.point.jacobian))
    return select(run.status == RUNNING, end, run)

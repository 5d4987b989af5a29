"""The one router: which stages and methods solve a problem, and running them in order."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..form import StandardForm
from ..form.recovery import SparseRecovery
from ..form.sparsity import NoPattern
from ..form.structure import Structure
from ..methods import Augmented, Elastic, Interior, Method, Newton
from ..numerics import limits
from ..numerics.branches import any_member
from ..numerics.trees import replace
from ..runtime.indices import pinning_on_success
from ..runtime.turns import taking_turns
from ..solution import WarmStart
from ..status import RUNNING, Status
from ..subproblems.ball import has_one_ball
from ..subproblems.projection import project
from .homotopy import lower_smoothing, restart_from_relaxation
from .loop import Run, Settings, advance, begin, reassessed
from .repair import finish_inside, repair
from .starts.active_set import active_set_start, suits_active_set
from .starts.base import Start
from .starts.graduated import graduated_start
from .starts.working_set import suits_working_set, working_set_start


class Route(NamedTuple):
    """A start, if the problem's structure offers one, and methods. Each runs if the last is exhausted."""

    start: Callable[..., Start] | None
    methods: tuple[Method, ...]
    structure: Structure | None = None
    note: str = ""  # the structure, or why none is used
    is_partial: bool = False  # a finish has been left out

    @property
    def name(self) -> str:
        return "+".join(method.name for method in self.methods)


def choose(
    form: StandardForm, method: Method | None, is_watched: bool, is_warm: bool, is_lazy: bool, is_dense: bool
) -> Route:
    """A lazy route leaves out a finish that is rarely needed; its caller must be able to solve again.

    `is_dense` is the caller's word that there is no pattern to look for.
    """
    is_lazy = is_lazy and not is_watched  # a second solve would print a second table
    start = start_for(form.recovery, is_watched)
    if method is not None:
        if form.hinges is not None and not method.handles_hinges:
            raise ValueError(f"{method.name} does not handle LqHinge. Use method=SSQP() or method=None.")
        method.check(form)
        return Route(start, (method, Newton()) if method.wants_finish else (method,))
    if form.recovery is not None and form.recovery.is_rough:
        return Route(start, (Elastic(),))
    if is_lazy and start in (active_set_start, working_set_start):
        return Route(start, (Elastic(),), is_partial=True)
    is_simple, note = has_one_ball(form) and form.layout.size > limits.FEW_VARIABLES, ""
    if form.layout.size + form.row_count > limits.FEW_UNKNOWNS and form.recovery is None and not is_dense:
        try:
            with pinning_on_success():
                structure = Structure(form, is_last_resort=not is_simple)
            # Dense Newton is a second chance, except that it could not start outside a polyhedron.
            finish = (Newton(),) if form.algebra.is_direct and not form.domain_row_count else ()
            return Route(
                None,
                (Interior(is_warm), *finish * (not is_lazy)),
                structure,
                str(structure),
                is_lazy and bool(finish),
            )
        except NoPattern as error:
            note = f"No sparse structure is used: {error}."
    if is_simple:
        return Route(start, (Elastic(), Newton()), None, note)
    if not form.algebra.is_direct and not form.domain_row_count and form.hinges is None:
        return Route(start, (Augmented(), Newton()), None, note)
    return Route(start, (Newton(),), None, note)


def start_for(data: SparseRecovery | None, is_watched: bool) -> Callable[..., Start] | None:
    """A named method, a table and a history watch the solve: they must show steps on the whole problem."""
    if data is None:
        return None
    if data.loss == "lorentzian":
        return None if data.keeps_start or data.is_rough else graduated_start
    if is_watched:
        return None
    if suits_active_set(data):
        return active_set_start
    return working_set_start if suits_working_set(data.A) and not data.is_rough else None


def follow(form: StandardForm, route: Route, x: Array, warm: WarmStart | None, settings: Settings) -> Run:
    """Run the route from `x`."""
    if route.start is None:
        return taking_turns(lambda: _from_start(form, route.methods, x, warm, settings))
    given = form.recovery, form.layout.unflatten(x), warm, settings.tol, settings.max_steps
    start = taking_turns(partial(route.start, *given), shares_products=route.start is graduated_start)
    rest = settings._replace(max_steps=settings.max_steps - start.steps)
    run = follow(form, route._replace(start=None), form.layout.flatten(start.x), start.warm, rest)
    return run._replace(
        steps=run.steps + start.steps, accepted_steps=run.accepted_steps + start.accepted_steps
    )


def _from_start(
    form: StandardForm, route: tuple[Method, ...], x: Array, warm: WarmStart | None, settings: Settings
) -> Run:
    """Move `x` into the domain, make it feasible if the methods need that, and run them."""
    first = route[0]
    x, has_point = (form.prox.project(x), jnp.array(True)) if form.structure else project(form, x)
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
    if is_dc_composite and form.algebra.is_direct and warm is None and not first.needs_feasible_start:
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

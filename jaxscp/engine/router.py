"""The one router: which stages and methods solve a problem, and running them in order."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..form import StandardForm
from ..form.recovery import SparseRecovery
from ..kkt.lifting import NoBarrier
from ..kkt.structure import SparseStructure, Structure, find_structure
from ..methods import Augmented, Elastic, Interior, Method, Newton
from ..numerics import limits
from ..numerics.arrays import all_finite, largest, positive_or
from ..numerics.branches import any_member
from ..numerics.probes import probe_like
from ..numerics.trees import replace, select, stop_gradient
from ..recovery.active_set import active_set_start, suits_active_set
from ..recovery.base import Start
from ..recovery.graduated import graduated_start
from ..recovery.working_set import working_set_start
from ..runtime.devices import is_accelerator
from ..runtime.turns import taking_turns
from ..solution import WarmStart
from ..status import RUNNING, Status
from ..subproblems.ball import has_one_ball
from ..subproblems.patterns import Factoring
from ..subproblems.projection import project
from ..trace.linear_model import is_large, linear_model
from ..trace.sparsity import NoPattern
from .homotopy import from_tangents, lower_smoothing, restart_from_relaxation
from .loop import Run, Settings, advance, begin, reassessed, with_infeasibility, without_steps
from .repair import finish_inside, repair
from .verdict import Entry, certified, checked_once, entered

# How far a start is drawn in, over its size.
_ROOM = 1e-2
_DEFAULTS = (Newton, Elastic, Augmented)


class Route(NamedTuple):
    """A start, if the problem's structure offers one, and methods. Each runs if the last is exhausted."""

    start: partial[Start] | None
    methods: tuple[Method, ...]
    structure: Structure | None = None
    note: str = ""  # the structure, or why none is used
    # If given, only this many methods are compiled, for one round. The rest waits until a solve needs it.
    compiled: int | None = None
    # Of the models, or why they have none, if that was sought already.
    models: Factoring | NoPattern | None = None

    @property
    def name(self) -> str:
        """It does not tell what is left out, since a solution's structure must not depend on `jit`."""
        return "+".join(method.name for method in self.methods)

    @property
    def is_partial(self) -> bool:
        return self.compiled is not None

    def shortened(self, form: StandardForm, is_solved: bool) -> "Route":
        """Only what most solves need. That is no method at all if the start should be the solution."""
        is_solved |= self.start is not None and self.start.func is not graduated_start
        compiled = 0 if is_solved and not form.has_kinks else 1
        is_whole = form.recovery is not None and compiled == len(self.methods)
        return self if is_whole else self._replace(compiled=compiled)


def check(form: StandardForm, method: Method) -> None:
    if form.hinges is not None and not method.handles_hinges:
        raise ValueError(f"{method.name} does not handle LqHinge. Use method=SSQP() or method=None.")
    method.check(form)


def choose(
    form: StandardForm, method: Method | None, is_watched: bool, is_warm: bool, is_polish: bool
) -> Route:
    start = _start(stop_gradient(form), is_watched)
    if method is not None:
        return Route(start, (method, Newton()) if method.wants_finish else (method,))
    if form.recovery is not None and form.recovery.is_rough:
        return Route(start, (Elastic(),))
    if start is not None and start.func is not graduated_start:
        return Route(start, (Elastic(), Newton()) if has_one_ball(form) else (Newton(),))
    is_simple, note, models = has_one_ball(form) and form.layout.size > limits.FEW_VARIABLES, "", None
    is_small = form.layout.size + form.row_count <= limits.FEW_UNKNOWNS
    # Newton's models take loops within loops, and on an accelerator each trip of those waits for the host.
    # Under constraints they also overshoot a bound that a logarithm guards, and never recover.
    prefers_interior = is_accelerator() or not is_small or (form.has_barrier and form.row_count)
    if prefers_interior and form.recovery is None and not is_polish:
        try:
            structure = find_structure(form, is_last_resort=is_small or form.has_barrier or not is_simple)
            if form.domain_row_count and not structure.is_quadratic:
                return _inside_polyhedron(form, structure)
            # Dense Newton is a second chance, except that it could not start outside a polyhedron.
            finish = (Newton(),) if form.algebra.is_direct and not form.domain_row_count else ()
            return Route(None, (Interior(is_warm), *finish), structure, str(structure))
        except NoPattern as error:
            subject = (
                "The interior method is not" if isinstance(error, NoBarrier) else "No sparse structure is"
            )
            note = f"{subject} used: {error}."
            models = (
                _factoring(form, "models") if isinstance(error, NoBarrier) and _may_factor(form) else None
            )
    methods: tuple[Method, ...] = (Newton(),)
    # Gradient steps go first, and soon give way to factors. Along sparse hinges they would crawl at each mu.
    is_factored = isinstance(models, Factoring) and models.has_hessian
    if is_simple and not (is_factored and form.hinges):
        methods = Elastic(is_factored), Newton()
    elif not form.algebra.is_direct and not form.domain_row_count and form.hinges is None:
        methods = Augmented(is_factored), Newton()
    return Route(start, methods, note=note, models=models)


def _inside_polyhedron(form: StandardForm, structure: Structure) -> Route:
    """Only Newton's method keeps to the rows. On large, ill-conditioned ones its models may fail to."""
    note = "The functions are not quadratic, so Newton's method evaluates them inside the Polyhedron."
    if not (isinstance(structure, SparseStructure) and _may_factor(form)):
        return Route(None, (Newton(),), note=note)
    return Route(None, (Newton(), Interior(is_warm=False)), structure, f"{structure}\n{note}")


def _may_factor(form: StandardForm) -> bool:
    return form.recovery is None and form.layout.size > limits.FEW_UNKNOWNS


def _factoring(form: StandardForm, name: str) -> Factoring | NoPattern:
    try:
        return Factoring(form, is_dual=name == "duals")
    except NoPattern as error:
        return NoPattern(str(error))


def equipped(form: StandardForm, route: Route) -> tuple[StandardForm, str]:
    """`form` with the algebra of the route's compiled methods, and a note of it."""
    first, found = route.methods[0], {} if route.models is None else {"models": route.models}
    if not isinstance(first, Interior) and _may_factor(form):
        # A finish takes few steps, and dense ones compile faster.
        methods = route.methods[: 1 if form.algebra.is_direct else route.compiled]
        needed = {name for method in methods for name in method.systems(form)}
        # The projection onto a polyhedron is a model too.
        needed |= {"models"} if form.domain_row_count else set()
        found |= {name: _factoring(form, name) for name in sorted(needed - set(found))}
    usable = {name: each for name, each in found.items() if isinstance(each, Factoring)}
    notes = [
        f"The {name} are sparse: {each}" if name in usable else f"The {name} have no pattern: {each}."
        for name, each in found.items()
    ]
    form = replace(form, is_first_order=first.is_first_order, structure=route.structure, **usable)
    return form, "\n".join(filter(None, [route.note, *notes]))


def takes_working_set(data: SparseRecovery, is_watched: bool) -> bool:
    return is_large(data.A) and not is_watched and not data.is_rough


def takes_active_set(data: SparseRecovery, is_watched: bool) -> bool:
    return suits_active_set(data) and not is_watched and not takes_working_set(data, is_watched)


def _start(form: StandardForm, is_watched: bool) -> partial[Start] | None:
    """A named method, a table and a history watch the solve: they must show steps on the whole problem."""
    data = form.recovery
    if data is None or takes_working_set(data, is_watched):
        model = None if is_watched else linear_model(form)
        return None if model is None else partial(working_set_start, model)
    if data.needs_graduation:
        return partial(graduated_start, data)
    return partial(active_set_start, data) if takes_active_set(data, is_watched) else None


def follow(
    form: StandardForm, route: Route, x: Array, warm: WarmStart | None, settings: Settings
) -> tuple[Run, Array | None]:
    """Run the route from `x`. The run is in the variables x / units, if there are units beside it."""
    if route.start is None:
        return taking_turns(lambda: _from_start(form, route, x, warm, settings))
    # A recovery's x may be complex.
    is_flat = form.recovery is None
    given = x if is_flat else form.layout.unflatten(x), warm, settings.tol, settings.max_steps
    start = taking_turns(partial(route.start, *given), shares_products=route.start.func is graduated_start)
    x = start.x if is_flat else form.layout.flatten(start.x)
    rest = settings._replace(max_steps=settings.max_steps - start.steps)
    run, units = follow(form, route._replace(start=None), x, start.warm, rest)
    steps, accepted_steps = run.steps + start.steps, run.accepted_steps + start.accepted_steps
    return run._replace(steps=steps, accepted_steps=accepted_steps), units


def _from_start(
    form: StandardForm, route: Route, x: Array, warm: WarmStart | None, settings: Settings
) -> tuple[Run, Array | None]:
    methods, is_cold = route.methods[: route.compiled], warm is None
    x, y, status, steps = _way_in(form, route.methods[0], x, settings)
    # The multipliers of a failure are the evidence for it.
    y = jnp.where(status == Status.INFEASIBLE, y, 0 if warm is None else warm.y)
    blank = WarmStart.blank(x.size, form.row_count, x.dtype)
    known = (warm or blank._replace(lean=form.first_lean(x)))._replace(y=y)
    # A start may give one number for all rows.
    known = jax.tree.map(lambda a, like: jnp.broadcast_to(a, like.shape).astype(like.dtype), known, blank)

    def solving(form: StandardForm, run: Run, has_run: Array) -> Run:
        by_methods = partial(_by_methods, methods, is_near=has_run | (not is_cold), is_cold=is_cold)
        if form.remainders is not None and is_cold and methods and type(methods[0]) in (*_DEFAULTS, Interior):
            return from_tangents(by_methods, form, run, settings, has_run)
        return by_methods(form, run, settings)

    if route.is_partial or form.recovery is not None:
        run = entered(begin(form, x, warm, settings), status, steps)
        if form.recovery is None:
            return checked_once(solving, form, run), None
        # Its ℓ1 norm gives every entry the same unit, and it has one row. So the norms are its certificate.
        return with_infeasibility(form, solving(form, run, jnp.array(False))), None
    # The interior method's lifting takes no units, and a paper's method is run as it was published.
    rescales = form.hinges is None and all(type(method) in _DEFAULTS for method in methods)
    return certified(solving, form, Entry(x, known, status, steps), settings, rescales)


def _way_in(
    form: StandardForm, first: Method, x: Array, settings: Settings
) -> tuple[Array, Array, Array, Array]:
    """`x` in the domain, and feasible if the method needs that; the multipliers, status and steps of that."""
    if isinstance(first, Interior):
        x, y, status = form.prox.project(x), jnp.zeros(form.row_count, x.dtype), jnp.int32(RUNNING)
    else:
        x, y, status = project(form, x)
    has_point, steps = status == RUNNING, jnp.int32(0)
    x = _off_steep_edges(form, x) if form.may_be_steep else x
    x = x if form.tightened is None else form.tightened(x)
    if first.needs_feasible_start and form.constraint_layouts:
        x, repaired_y, repaired, steps = repair(form, x, settings, has_point, first.needs_interior_start)
        y, status = select(has_point, (repaired_y, repaired), (y, status))
    return x, y, status, steps


def _by_methods(
    methods: tuple[Method, ...],
    form: StandardForm,
    run: Run,
    settings: Settings,
    is_near: Array,
    is_cold: bool,
) -> Run:
    """`is_near` says that `run` starts where a solve ended, and `is_cold` that no `Solution` was given."""
    if not methods:
        return without_steps(run, settings)
    first = methods[0]
    if form.hinges is not None:
        return lower_smoothing(partial(_in_order, methods), form, run, settings, is_near)
    is_dc_composite = form.has_kinks and form.has_composite_terms
    if is_dc_composite and form.algebra_by_size.is_direct and is_cold and not first.needs_feasible_start:
        return restart_from_relaxation(partial(_in_order, methods), form, run, settings)
    if first.needs_feasible_start and len(methods) > 1:
        return finish_inside(form, advance(form, first, run, settings), settings)
    return _in_order(methods, form, run, settings)


def _off_steep_edges(form: StandardForm, x: Array) -> Array:
    """`x`, drawn into the domain if a value or a slope is not finite there."""
    domain, part = form.prox.domain, form.prox.domain_part
    assert domain is not None
    f, rows_of = form.functions(x, probe_like(x))
    value, slope = jax.value_and_grad(lambda x: f(x) + jnp.sum(rows_of(x)))(x)
    length = jnp.minimum(positive_or(largest(x), 1), 1)
    inside = part.put(x, domain.drawn_in(part.take(x), _ROOM, length))
    return jnp.where(all_finite(value, form.finite_on_bounds(x, slope)), x, project(form, inside)[0])


def _in_order(route: tuple[Method, ...], form: StandardForm, run: Run, settings: Settings) -> Run:
    run = advance(form, route[0], run, settings)
    for method in route[1:]:
        whole = replace(form, is_first_order=False)
        if form.is_first_order and form.structure is None:
            form, run = whole, reassessed(whole, run, settings)
        resumed = run._replace(status=jnp.where(run.status == Status.STALLED, RUNNING, run.status))
        # XLA lifts a loop's invariants out of it, and would compute them even for no step at all.
        take_over = partial(_taken_over, form, method, settings)
        run = jax.lax.cond(any_member(resumed.status == RUNNING), take_over, lambda run: run, resumed)
    return run


def _taken_over(form: StandardForm, method: Method, settings: Settings, run: Run) -> Run:
    if form.is_first_order == method.is_first_order:
        return advance(form, method, run, settings)
    # A dense Jacobian is held only by the method that needs it, and formed only if that runs.
    own = replace(form, is_first_order=method.is_first_order)
    end = advance(own, method, reassessed(own, run, settings), settings)
    end = end._replace(point=end.point._replace(jacobian=run.point.jacobian))
    return select(run.status == RUNNING, end, run)

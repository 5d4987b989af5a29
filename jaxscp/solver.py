"""`solve`, the entry point."""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .core import run as core
from .core.driver import Driver
from .derivative import check_system, with_derivative
from .domains import Polyhedron
from .domains.intersection import as_domain, parts_of
from .engine.homotopy import final_smoothing, hinge_epsilon
from .engine.loop import Run, Settings, conclude, warm_start
from .engine.options import Options
from .engine.stages import run_methods
from .engine.table import print_head, show_head
from .form import StandardForm
from .form.horizon import RowLayout
from .form.layout import Layout
from .inputs.foreign import as_args
from .inputs.variables import as_variables
from .methods import Method
from .numerics.arrays import largest
from .numerics.probes import probe_like
from .numerics.trees import cast, flat_unless, is_traced, replace, stop_gradient
from .plan import Plan, check, interior_plan, plan, with_barriers
from .problem import Problem, require_problem
from .recovery.graduated import graduated_start
from .runtime.arguments import combine, keep_floats_fixed, owned, separate, signature
from .runtime.cache import PROGRAMS
from .runtime.compilation import at_hand, compiled, is_local, runs_at_once, types_of
from .runtime.devices import default_device
from .runtime.driver import frozen, in_python
from .runtime.indices import Indices, indices_of
from .runtime.jaxprs import traced_apart
from .runtime.settings import own_settings
from .runtime.turns import taking_turns
from .runtime.waiting import waiting_for
from .runtime.watch import Progress, Watch, current_watch, refuse_watch
from .solution import MaybeWarm, Remarks, Residuals, Solution, Stats, WarmStart, raise_on_failure
from .status import Status
from .trace import lower
from .trace.snapshots import snapshot

# The hashes of the signatures of calls for which a start alone was not enough (see `finishing_lazily`).
_FINISHED: set[int] = set()
# Passed as the warm start, this means that the `Watch` holds it. Cold and warm starts then share a program.
_WATCHED = "watched"


@own_settings()
def solve(
    problem: Problem,
    x0: Any,
    args: Any = None,
    *,
    method: Method | None = None,
    tol: Any = None,
    max_steps: Any = None,
    throw: bool = True,
    verbose: bool = False,
    history: int = 0,
    keep_iterates: bool = False,
    check_derivative: bool = False,
    smoothing: Any = None,
    time_limit: float | None = None,
    callback: Callable[[Progress], Any] | None = None,
) -> Solution:
    """Find a point that satisfies the problem's KKT conditions. Works under `jit`, `vmap` and `grad`.

    Args:
        problem: What to minimise.
        x0: The start, a pytree that need not be feasible, or an earlier `Solution`. Its dtype sets
            the precision of the solve.
        args: A pytree passed to every user function. Its arrays and floats are data; anything
            else, integers included, is part of the compiled program.
        method: One of the papers' algorithms, or None for the fastest sound route.
        tol: The bound on the optimality residual; 1e-8 in float64 and 1e-4 in float32 by default.
        max_steps: The limit on trial steps; the default depends on the method.
        throw: Raise if the solve fails. If False, the best point comes back with its status.
        verbose: Print an iteration table.
        history: How many iterates to record in `solution.history`.
        keep_iterates: Record `x` in the history too.
        check_derivative: Fill `solution.derivative_check`, at the cost of one linear solve. Off the
            interior route, a doubt costs two warm solves too.
        smoothing: Take the derivatives of `x` and the multipliers on the central path, where each slack
            times its multiplier is this much of the cost. The solution itself stays exact. Use it to
            train through a linear programme, whose exact derivative is zero.
        time_limit: Return the best point, with the status `TIME_LIMIT`, after this many seconds.
            Compiling does not count. A call under `jit` or `vmap` does not take it.
        callback: Called after each accepted step with an object that has `x`, `objective`, `violation`,
            `residual`, `steps` and `accepted_steps`. If it returns True or raises `StopIteration`, the
            best point comes back with the status `STOPPED`. It has the same limit as `time_limit`.
    """
    require_problem(problem)
    options = Options.checked(
        method=method,
        tol=tol,
        max_steps=max_steps,
        throw=throw,
        verbose=verbose,
        history=history,
        keep_iterates=keep_iterates,
        check_derivative=check_derivative,
        smoothing=smoothing,
    )
    x, warm = as_start(x0)
    watch = Watch(time_limit, callback, verbose, warm)

    def run(problem: Problem, x: Any, args: Any, options: Options, is_lazy: bool) -> tuple[Solution, Remarks]:
        quiet = options._replace(verbose=False)
        result = _by_python_loop((problem, x, args, quiet), watch)
        result = result or _compiled_attempt.driven(problem, x, _WATCHED, args, quiet, is_lazy)
        if result is None:
            refuse_watch()
        return result or _compiled_attempt(problem, x, warm, args, options, is_lazy)

    args = as_args(args)
    problem, as_data = snapshot(with_sparse_rows(problem), x, args)
    solution, remarks = finishing_lazily(
        run, (problem, x, as_data(jax.tree.leaves(args)), options), watch=watch
    )
    return raise_on_failure(solution, remarks.on_kinks) if throw else solution


def with_sparse_rows(problem: Problem) -> Problem:
    """`problem` with its large, mostly zero matrices made sparse. Once traced, their zeros cannot be seen."""
    parts = parts_of(problem.domain)
    if not any(isinstance(part, Polyhedron) for part in parts):
        return problem
    sparse = [part.with_sparse_rows() if isinstance(part, Polyhedron) else part for part in parts]
    return replace(problem, domain=as_domain(sparse))


def as_start(x0: Any) -> tuple[Any, WarmStart | None]:
    """The variables of a start, and its `WarmStart` if it is a `Solution`."""
    x, warm = (x0.x, x0._warm_start) if isinstance(x0, Solution) else (as_variables(x0), None)
    return keep_floats_fixed(x), warm


def finishing_lazily(
    run: Callable[..., tuple[Solution, Remarks]], arguments: Any, mesh: Any = None, watch: Watch | None = None
) -> tuple[Solution, Remarks]:
    """`run(*arguments, is_lazy)`, at first without the methods that follow a working set.

    Those methods seldom have anything left to do, so outside `jit` they are traced only once a solve, or a
    member of a batch, needs them. On a mesh they are always traced, since a process may not see every status.
    """
    is_lazy = mesh is None and runs_at_once(arguments)
    is_lazy &= not (_FINISHED and hash(signature(arguments)) in _FINISHED)
    with (watch := watch or Watch()).kept():
        solution, remarks = run(*arguments, is_lazy)
        if remarks.is_partial and (
            is_traced(solution.status) or np.isin(solution.status, [Status.STALLED, Status.INFEASIBLE]).any()
        ):
            _FINISHED.add(hash(signature(arguments)))
            solution, remarks = run(*arguments, False)
    if watch.stop is not None and solution.status == Status.MAX_STEPS:
        solution = replace(solution, status=jnp.int32(watch.stop))
    return solution, remarks


def solve_traced(
    problem: Problem,
    x0: Any,
    warm: WarmStart | None,
    args: Any,
    options: Options,
    is_valid: Any = True,
) -> Solution:
    """`solve` for callers that compile it themselves. It never raises for a status.

    `is_valid` is the caller's verdict on data that only it can check.
    """
    return attempt(problem, x0, warm, args, options, False, is_valid)[0]


def attempt(
    problem: Problem,
    x0: Any,
    warm: Any,
    args: Any,
    options: Options,
    is_lazy: bool,
    is_valid: Any = True,
    is_polish: bool = False,
) -> tuple[Solution, Remarks]:
    """One whole solve: lower the problem, plan its route, follow that, and attach the derivative.

    If `is_lazy`, a route whose start usually solves the problem ends with that start. A solve that
    `is_polish` begins where another ended, and is not worth the search for a pattern.
    """
    warm, is_warm = warm if isinstance(warm, MaybeWarm) else (warm, True)
    form = _lowered(problem, Layout(x0), args, options.method)
    form = form.with_functions(is_valid=form.user.is_valid & is_valid)
    start = form.layout.flatten(x0), warm if warm is _WATCHED else usable_warm_start(form, warm)
    # The methods get `fixed`, which has no derivative. Only the implicit rule in `_report` reads `form`.
    fixed, method, (x, warm), settings = frozen((form, options.method, start, options.settings(form)))
    warm, is_warm = _watched_warm_start(fixed) if warm is _WATCHED else (warm, warm is not None and is_warm)
    route = plan(fixed, method, is_polish)
    if route.core is not None:
        remarks = Remarks(False, form.user.kinks_left)
        show_head(settings, _head(route, remarks))
        given = (
            core.Start(x)
            if warm is None
            else core.Start(x, warm.y, is_warm, warm.curvatures.penalty, warm.kink_side)
        )
        return core.solved(form, route.core, given, options), remarks
    form = route.equipped(form)
    fixed = route.equipped(fixed)
    is_partial = is_lazy and route.start_solves and not form.has_kinks
    remarks = Remarks(is_partial, form.user.kinks_left)
    show_head(settings, _head(route, remarks))
    if fixed.hinges is not None:
        mu = final_smoothing(fixed.hinges, fixed.prox.project(x), settings.tol)
        form, fixed = (replace(each, hinges=replace(each.hinges, mu=mu)) for each in (form, fixed))
    run, units = _follow(
        fixed, route._replace(methods=()) if is_partial else route, x, warm, is_warm, settings
    )
    return _report(form.in_units(units), fixed.in_units(units), run, route, options), remarks


_compiled_attempt = compiled(attempt)


def _head(route: Plan, remarks: Remarks) -> str:
    return "\n".join(filter(None, [str(route), remarks.on_kinks]))


def _by_python_loop(
    arguments: tuple[Problem, Any, Any, Options], watch: Watch
) -> tuple[Solution, Remarks] | None:
    """The solve by `core/driver.py`, or None if it takes another route or its data are not at hand."""
    if arguments[-1].method is not None:
        return None
    data, rest = separate(arguments)
    with at_hand(data) as values:
        if values is None:
            return None
        with indices_of(values, rest) as indices:
            key = Driver, rest, types_of(values), indices, jax.enable_x64.value, default_device()
            found = PROGRAMS.get(key, lambda: (_driver(values, rest, indices), 0))
        if found is None:
            return None
        driver, head, remarks = found
        if watch.verbose:
            print_head(head)
        return driver.solve(
            owned(data) if is_traced(data) else data, values, stop_gradient(watch.warm), watch
        ), remarks


def _driver(data: list[Any], rest: Any, indices: Indices | None) -> tuple[Driver, str, Remarks] | None:
    """Lower the problem once. The `Driver`'s programs replay that, and do not call the user's code again."""
    found: list[Any] = []

    def lowered(data: list[Any]) -> Any:
        with indices.tracing(data) if indices else contextlib.nullcontext():
            problem, x0, args, options = combine(data, rest)
            form = _lowered(problem, Layout(x0), args, None)
            moving, fixed = eqx.partition((form, form.layout.flatten(x0), options), is_traced)
            found.extend([interior_plan(form), fixed, Remarks(False, form.user.kinks_left)])
        return moving

    with waiting_for("tracing the solve"):
        jaxpr, constants, returns = traced_apart(lowered, data)
        route, fixed, remarks = found
        if route is None or is_traced(constants) or not is_local(jax.tree.leaves((constants, fixed))):
            return None

        def statement(data: list[Any]) -> Any:
            moving = jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves(data))
            return eqx.combine(jax.tree.unflatten(jax.tree.structure(returns), moving), fixed)

        return Driver(statement, route.core, data), _head(route, remarks), remarks


def _watched_warm_start(form: StandardForm) -> tuple[WarmStart, Array]:
    """The present call's warm start or a blank one, and which it is."""
    like = jax.eval_shape(lambda: WarmStart.blank(form.layout.size, _stored_rows(form), form.layout.dtype))
    with jax.core.eval_context():
        cold, given = jax.device_put((np.False_, np.True_))
        zeros = [jax.device_put(np.zeros(each.shape, each.dtype)) for each in jax.tree.leaves(like)]

    def fetch() -> list[Any]:
        warm = stop_gradient(current_watch().warm)
        if warm is None or (warm.y.shape, warm.kink_side.shape) != (like.y.shape, like.kink_side.shape):
            return [cold, *zeros]
        pairs = zip(jax.tree.leaves(warm), zeros, strict=True)
        return [
            given,
            *(np.broadcast_to(np.asarray(own, zero.dtype), zero.shape).copy() for own, zero in pairs),
        ]

    is_warm, *leaves = in_python(fetch, (), (cold, *zeros))
    warm = jax.tree.unflatten(jax.tree.structure(like), leaves).with_rows(form.row_count)
    return warm._replace(kink_side=jnp.where(is_warm, warm.kink_side, probe_like(warm.kink_side))), is_warm


def _follow(
    form: StandardForm, route: Plan, x: Array, warm: WarmStart | None, is_warm: Any, settings: Settings
) -> tuple[Run, Array | None]:
    """Run any start of the route, and then its methods. It returns the run and the variables' units."""
    if route.start is None:
        return taking_turns(partial(run_methods, form, route.methods, x, warm, is_warm, settings))
    # A recovery's x may be complex.
    is_flat = form.user.recovery is None
    given = x if is_flat else form.layout.unflatten(x), warm, settings.tol, settings.max_steps
    start = taking_turns(partial(route.start, *given), shares_products=route.start.func is graduated_start)
    x = start.x if is_flat else form.layout.flatten(start.x)
    rest = settings._replace(max_steps=settings.max_steps - start.steps)
    run, units = _follow(form, route._replace(start=None), x, start.warm, True, rest)
    steps = run.steps + start.steps
    accepted_steps = run.accepted_steps + start.accepted_steps
    return run._replace(steps=steps, accepted_steps=accepted_steps), units


def _lowered(problem: Problem, layout: Layout, args: Any, method: Method | None) -> StandardForm:
    """A named method that cannot take the unfolded kinks gets the functions as they are written."""
    form = lower(problem, layout, args, is_default=method is None)
    if method is not None:
        try:
            check(form, method)
        except ValueError:
            form = lower(problem, layout, args, unfolds=False)
            check(form, method)
    return form


def usable_warm_start(form: StandardForm, warm: WarmStart | None) -> WarmStart | None:
    """A solution of a problem with other constraints contributes only its `x`."""
    if warm is None or warm.y.shape != (_stored_rows(form),) or warm.kink_side.shape != (form.layout.size,):
        return None
    return cast(warm, form.layout.dtype).with_rows(form.row_count)


def _stored_rows(form: StandardForm) -> int:
    return form.row_count - form.user.has_simplex_row


def _report(form: StandardForm, fixed: StandardForm, run: Run, route: Plan, options: Options) -> Solution:
    """The `Solution` of a finished run, differentiable in the leaves of `form`. `fixed` is not."""
    end, status = conclude(fixed, run)
    smoothing = None
    if options.smoothing is not None:
        smoothing = jnp.asarray(options.smoothing, end.x.dtype)
        fixed = with_barriers(fixed)
        form = replace(form, structure=fixed.structure)
        status = jnp.where(smoothing > 0, status, Status.INVALID_INPUT)
    converged = status == Status.CONVERGED
    result = (end.x, end.y, end.objective)
    x, y, objective = with_derivative(form, result, run, converged, options.throw, smoothing)
    x = form.prox.unscaled(x)
    epsilon = route.methods[0].epsilon(fixed, run.point, run.assessment)
    multipliers = form.multipliers(y)
    if form.hinges is not None:
        hinges = flat_unless(converged, form.hinges)
        epsilon = hinge_epsilon(fixed, run)
        multipliers = multipliers + hinges.multipliers(x)
        t = stop_gradient(hinges.rows(end.x))
        # Rows at their kink stay there as the data change, so they add nothing to the derivative.
        correction = hinges.exact(t) - hinges.smoothed(t)
        away = jnp.where(t > hinges.mu, t, 0)
        live = hinges.exact(away) - hinges.smoothed(away)
        objective += stop_gradient(correction - live) + live
    if form.user.as_written is not None:
        # A bound on a kink is tight only at a solution, and a term may cancel digits against its remainder.
        written, violations = stop_gradient(form.user.as_written)(stop_gradient(x))
        objective = written + jnp.where(converged, objective - stop_gradient(objective), 0)
        end = end._replace(residuals=end.residuals.at[3].set(largest(violations)))
    history = run.history
    if history is not None and history.x is not None:
        history = replace(history, x=jax.vmap(form.layout.arrays)(form.prox.unscaled(history.x)))
    return Solution(
        x=form.layout.unflatten(x),
        objective=objective,
        multipliers=multipliers,
        status=status,
        residuals=Residuals(*end.residuals),
        stats=Stats(route.name, run.steps, run.accepted_steps, run.assessment.tol, epsilon),
        history=history,
        derivative_check=check_system(fixed, route.methods, run, converged)
        if options.check_derivative
        else None,
        _warm_start=warm_start(run, end, status, form.units).with_rows(_stored_rows(form)),
        _rows=RowLayout(form.row_arrays),
    )

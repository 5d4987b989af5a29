"""`solve`, the entry point."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from . import routes
from .compilation import compiled, keep_floats_fixed
from .derivative import check_system, with_derivative
from .errors import raise_on_failure
from .form import StandardForm, lower
from .homotopy import hinge_epsilon, with_final_smoothing
from .loop import Run, Settings, conclude
from .methods import Method
from .numerics.arrays import cast, flat_unless, is_traced, replace, stop_gradient
from .optimality import default_tolerance
from .problem import Problem
from .solution import Residuals, Solution, Stats, WarmStart
from .status import Status
from .turns import taking_turns
from .variables import Layout, as_variables


class Options(NamedTuple):
    """`solve`'s keywords, checked, with the numbers among them as data."""

    method: Method | None = None
    # NaN and −1 ask for the defaults. Unlike None they are numbers, so overriding one does not recompile.
    tol: Any = np.nan
    max_steps: Any = np.int32(-1)
    throw: bool = True
    verbose: bool = False
    history: int = 0
    keep_iterates: bool = False
    check_derivative: bool = False

    @classmethod
    def checked(cls, **keywords: Any) -> "Options":
        if unknown := sorted(set(keywords) - set(cls._fields)):
            raise TypeError(f"Unknown keyword {unknown[0]!r}; those of `solve` are {', '.join(cls._fields)}.")
        options = cls(**{name: value for name, value in keywords.items() if value is not None})
        method, tol, max_steps = options.method, keywords.get("tol"), keywords.get("max_steps")
        if method is not None and not isinstance(method, Method):
            raise TypeError(f"method must be None or a method such as `SCPls()`, got {method!r}.")
        if tol is not None and not is_traced(tol):
            if np.ndim(tol) or not 0 < float(tol) < np.inf:
                raise ValueError(f"tol must be a positive number, got {tol}.")
            options = options._replace(tol=float(tol))
        if max_steps is not None and not is_traced(max_steps):
            if np.ndim(max_steps) or not float(max_steps) >= 0:
                raise ValueError(f"max_steps must be a nonnegative integer, got {max_steps}.")
            options = options._replace(max_steps=np.int32(min(float(max_steps), 2**31 - 1)))
        if isinstance(options.history, bool) or not isinstance(options.history, int) or options.history < 0:
            raise ValueError(f"history must be the number of iterates to record, got {options.history!r}.")
        if options.keep_iterates and not options.history:
            raise ValueError("keep_iterates needs a history to keep them in, as in history=100.")
        return options

    def limits(self, eps: float, has_hinges: bool = False) -> tuple[Any, Any]:
        """`tol` and `max_steps`, with their defaults filled in."""
        default_steps = (self.method or Method).default_max_steps
        tol = jnp.where(jnp.isnan(self.tol), default_tolerance(eps, has_hinges), self.tol)
        return tol, jnp.where(self.max_steps < 0, default_steps, self.max_steps)

    def settings(self, form: StandardForm) -> Settings:
        layout = form.layout
        tol, steps = self.limits(layout.epsilon, form.hinges is not None)
        limits = stop_gradient((jnp.asarray(tol, layout.dtype), jnp.asarray(steps, jnp.int32)))
        return Settings(*limits, self.verbose, self.history, self.keep_iterates)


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
        check_derivative: Fill `solution.derivative_check`, at the cost of one linear solve.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a `Problem`, got {problem!r}.")
    options = Options.checked(
        method=method,
        tol=tol,
        max_steps=max_steps,
        throw=throw,
        verbose=verbose,
        history=history,
        keep_iterates=keep_iterates,
        check_derivative=check_derivative,
    )
    solution = _compiled_solve(problem, *as_start(x0), args, options)
    return raise_on_failure(solution) if throw else solution


def as_start(x0: Any) -> tuple[Any, WarmStart | None]:
    x, warm = (x0.x, x0._warm_start) if isinstance(x0, Solution) else (as_variables(x0), None)
    return keep_floats_fixed(x), warm


def solve_traced(
    problem: Problem, x0: Any, warm: WarmStart | None, args: Any, options: Options, is_valid: Any = True
) -> Solution:
    """`solve` for callers that compile it themselves. It never raises for a status.

    `is_valid` is the caller's verdict on data that only it can check.
    """
    layout = Layout(x0)
    form = lower(problem, layout, args)
    form = replace(form, is_valid=form.is_valid & is_valid)
    route = routes.choose(form, stop_gradient(options.method))
    form = replace(form, is_first_order=route[0].is_first_order)
    settings = options.settings(form)
    x, warm = stop_gradient((layout.flatten(x0), usable_warm_start(form, warm)))
    if form.hinges is not None:
        form = with_final_smoothing(form, stop_gradient(form.prox).project(x), settings.tol)
    frozen = stop_gradient(form)
    run = taking_turns(lambda: routes.follow(frozen, route, x, warm, settings))
    return _report(form, run, route, options)


_compiled_solve = compiled(solve_traced)


def usable_warm_start(form: StandardForm, warm: WarmStart | None) -> WarmStart | None:
    """A solution of a problem with other constraints contributes only its `x`."""
    if warm is None or warm.y.shape != (form.row_count,) or warm.lean.shape != (form.layout.size,):
        return None
    return cast(warm, form.layout.dtype)


def _report(form: StandardForm, run: Run, route: tuple[Method, ...], options: Options) -> Solution:
    """The `Solution` of a finished run, differentiable in the leaves of `form`."""
    end, status = conclude(stop_gradient(form), run)
    converged = status == Status.CONVERGED
    x, y, objective = with_derivative(form, (end.x, end.y, end.objective), run, converged, options.throw)
    epsilon = route[0].epsilon(stop_gradient(form), run.point, run.assessment)
    multipliers = form.multipliers(y)
    if form.hinges is not None:
        hinges = flat_unless(converged, form.hinges)
        epsilon, multipliers = hinge_epsilon(stop_gradient(form), run), multipliers + hinges.multipliers(x)
        t = stop_gradient(hinges.rows(end.x))
        # Rows at their kink stay there as the data change, so they add nothing to the derivative.
        correction = hinges.exact(t) - hinges.smoothed(t)
        away = jnp.where(t > hinges.mu, t, 0)
        live = hinges.exact(away) - hinges.smoothed(away)
        objective += stop_gradient(correction - live) + live
    history = run.history
    if history is not None and history.x is not None:
        history = replace(history, x=jax.vmap(form.layout.arrays)(history.x))
    warm = WarmStart(end.y, run.point.lean, run.curvatures, run.scales)
    # What a failed solve learned, such as diverging multipliers, would mislead the next one.
    trusted = converged | (status == Status.MAX_STEPS)
    return Solution(
        x=form.layout.unflatten(x),
        objective=objective,
        multipliers=multipliers,
        status=status,
        residuals=Residuals(*end.residuals),
        stats=Stats(routes.name(route), run.steps, run.accepted_steps, run.assessment.tol, epsilon),
        history=history,
        derivative_check=check_system(stop_gradient(form), run, converged)
        if options.check_derivative
        else None,
        _warm_start=jax.tree.map(lambda a: jnp.where(trusted, a, 0), warm)._replace(lean=warm.lean),
    )

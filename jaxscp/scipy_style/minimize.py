"""The call, its options and its result."""

import contextlib
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..inputs.parameters import as_data
from ..methods import Method, SCPls
from ..numerics import tolerances
from ..numerics.trees import is_traced
from ..problem import Equality
from ..runtime.compilation import compiled
from ..runtime.settings import is_eager, own_settings
from ..solution import Solution
from ..solver import solve
from ..status import Status
from ..trace.differentiability import in_both_modes
from ..trace.hoisting import Hoisted
from .functions import NeedsOwnPrecision
from .statement import Translation, as_box
from .untraced import UntracedFunction

# A callback sees at most this many iterates, with this many entries in all.
_REPLAYED = 2000
_REPLAYED_ENTRIES = 2**24
# SciPy's status for a callback that raised StopIteration.
_STOPPED = 99


@own_settings()
def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: Any = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: dict[str, Any] | None = None,
    **more_options: Any,
) -> Any:
    """A stand-in for `scipy.optimize.minimize`, which also serves as its `method`.

    `bounds` and `constraints` take all of SciPy's forms, and "ineq" means ≥ 0 as it does there. A function
    is compiled, with exact derivatives, if its code is plainly pure and its trace agrees with it. Any other
    runs as it is, with `jac` or with differences. All is in float64. Of `options`, "maxiter", "disp", "ftol"
    and "gtol" are used. `callback` is shown the iterates once the solve has ended. Whatever cannot be
    honoured warns.

    Returns:
        A `scipy.optimize.OptimizeResult`, with the whole `Solution` as `solution`. As in SciPy, a
        failure sets `success` and does not raise.
    """
    # Importing SciPy's optimisers is slow, so only this function's users pay for it.
    from scipy.optimize import OptimizeResult, OptimizeWarning

    given = as_data("x0", x0)
    args = args if isinstance(args, tuple) else (args,)
    if not (constraints is None or isinstance(constraints, dict) or hasattr(constraints, "lb")):
        constraints = list(constraints) if np.iterable(constraints) else [constraints]
    own = _as_start(given)
    box = as_box(bounds)
    with contextlib.ExitStack() as precision:
        try:
            start = own
            if is_eager():
                precision.enter_context(jax.enable_x64(True))
                start = np.atleast_1d(np.array(given, np.result_type(own.dtype, float)))
            statement = Translation(fun, start, args, jac, box, constraints, start.dtype != own.dtype)
        except NeedsOwnPrecision:
            precision.close()
            start = own
            statement = Translation(fun, own, args, jac, box, constraints, False)
        keywords, ignored = _keywords(statement, method, {"tol": tol} | (options or {}) | more_options)
        if statement.untraced and (callable(hess) or callable(hessp)):
            ignored.append(
                "`hess` is not used: the curvature of a NumPy function is learned from its gradients."
            )
        for message in ignored:
            warnings.warn(message, OptimizeWarning, stacklevel=3)
        if callback is not None:
            keywords |= {
                "history": min(_REPLAYED, _REPLAYED_ENTRIES // start.size + 1),
                "keep_iterates": True,
            }
        solution = solve(statement.problem, start, throw=False, **keywords)
        fields = _fields(statement, solution)
        if is_traced(fields):
            if callback is not None:
                raise TypeError("Under a JAX transformation, `minimize` takes no callback.")
            return OptimizeResult(fields, solution=solution)
        plain = {name: np.array(a) if np.ndim(a) else np.asarray(a).item() for name, a in fields.items()}
    if errors := [each.error for each in statement.untraced if each.error]:
        raise errors[0]
    result = OptimizeResult(plain, message=Status(int(solution.status)).advice, solution=solution)
    if isinstance(statement.problem.smooth, UntracedFunction):
        result.nfev, result.njev = statement.untraced[0].calls
    return result if callback is None else _replayed(callback, method, result, OptimizeResult)


def _as_start(x0: Any) -> Any:
    x0 = (jnp if isinstance(x0, jax.Array) else np).atleast_1d(x0)
    return x0.astype(jax.dtypes.canonicalize_dtype(x0.dtype if x0.dtype.kind in "fc" else float))


def _keywords(
    statement: Translation, method: Any, options: dict[str, Any]
) -> tuple[dict[str, Any], list[str]]:
    """Those of `solve`, and a message for each wish that they do not meet."""
    # A tolerance of zero turns that test off, and leaves the others.
    asked = [options.get(name) for name in ("gtol", "ftol", "tol")]
    tol = next((value for value in asked if value is not None and (is_traced(value) or value != 0)), None)
    if tol is None and any(each.takes_differences for each in statement.untraced):
        tol = tolerances.differenced(np.zeros(0))
    keywords = {"tol": tol, "max_steps": options.get("maxiter"), "verbose": bool(options.get("disp"))}
    unknown = [name for name in options if name not in ("tol", "ftol", "gtol", "maxiter", "disp")]
    ignored = [f"Unknown solver options: {', '.join(unknown)}"] if unknown else []
    if isinstance(method, Method):
        return keywords | {"method": method}, ignored
    if method is not None:
        ignored.append(f"method={method!r} is not used: jaxscp chooses its own.")
    equalities = [each.function for each in statement.problem.constraints if isinstance(each, Equality)]
    if statement.keeps_feasible and any(getattr(each, "rows", True) for each in equalities):
        ignored.append("`keep_feasible` holds only for bounds when there are equality constraints.")
    elif statement.keeps_feasible:
        keywords["method"] = SCPls()
    return keywords, ignored


@compiled
def _gradient(objective: Any, x: Array) -> Array:
    traced = Hoisted(lambda x: jnp.sum(objective(x)), x)
    return jax.grad(in_both_modes("The objective", traced)[0])(x)


def _fields(statement: Translation, solution: Solution) -> dict[str, Any]:
    return {
        "x": solution.x,
        "fun": solution.objective,
        "jac": _gradient(statement.problem.smooth, solution.x),
        "multipliers": statement.multipliers(solution.multipliers),
        "success": solution.success,
        "status": solution.status,
        "nit": solution.stats.accepted_steps,
        "nfev": solution.stats.steps + 1,
        "njev": solution.stats.steps + 1,
        "maxcv": solution.residuals.violation,
    }


def _replayed(callback: Callable[..., Any], method: Any, result: Any, result_type: Any) -> Any:
    """If the callback stops at an iterate, that is the result."""
    history = result.solution.history
    parameters = inspect.signature(callback).parameters
    required = [
        each for each in parameters.values() if each.default is each.empty and each.kind < each.VAR_POSITIONAL
    ]
    wants_state = len(required) == 2 or (str(method).lower() == "trust-constr" and len(parameters) > 1)
    columns = history.objective, history.violation, history.residual, history.x
    iterates = zip(*(np.asarray(a)[1 : result.nit + 1] for a in columns), strict=True)
    for count, (value, violation, error, x) in enumerate(iterates, 1):
        so_far = result_type(
            x=x.copy(),
            fun=float(value),
            nit=count,
            constr_violation=float(violation),
            optimality=float(error),
        )
        try:
            if set(parameters) == {"intermediate_result"}:
                callback(intermediate_result=so_far)
            elif not wants_state:
                callback(so_far.x)
            elif callback(so_far.x, so_far):
                raise StopIteration
        except StopIteration:
            return result_type(
                so_far, success=False, status=_STOPPED, message="`callback` stopped the solve."
            )
    return result

"""`minimize`, with the arguments of `scipy.optimize.minimize`."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .domains import Box
from .inputs.parameters import as_jax_sparse
from .methods import Method
from .numerics.trees import is_traced
from .problem import Constraint, Equality, Inequality, Problem
from .runtime.compilation import owned
from .solver import solve
from .status import Status

_OPTIONS = {"maxiter": "max_steps", "disp": "verbose", "ftol": "tol", "gtol": "tol"}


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
    callback: None = None,
    options: dict[str, Any] | None = None,
) -> Any:
    """A stand-in for `scipy.optimize.minimize` when the functions are written in JAX.

    `bounds` and `constraints` take all of SciPy's forms, and "ineq" means ≥ 0 as it does there.
    JAX supplies the derivatives, so `jac`, `hess` and `hessp` are not called, though `jac=True`
    still says that `fun` returns its gradient too. A `method` given by name is ignored. Of
    `options`, "maxiter", "disp", "ftol" and "gtol" are used. Each call compiles anew; to solve
    repeatedly, use `solve`.

    Returns:
        A `scipy.optimize.OptimizeResult`, with the whole `Solution` as `solution`. As in SciPy, a
        failure sets `success` and does not raise.
    """
    # Importing SciPy's optimisers is slow, so only this function's users pay for it.
    from scipy.optimize import OptimizeResult

    if callback is not None:
        raise TypeError('A compiled solve takes no callback; use options={"disp": True}.')
    x0, args = jnp.atleast_1d(jnp.asarray(owned(x0))), args if isinstance(args, tuple) else (args,)
    listed = (
        constraints if isinstance(constraints, list | tuple) else [] if constraints is None else [constraints]
    )
    problem = Problem(
        lambda x, args: fun(x, *args)[0] if jac is True else fun(x, *args),
        constraints=[each for constraint in listed for each in _translated(constraint)],
        domain=_box(bounds),
    )
    keywords: dict[str, Any] = {"tol": tol} | {
        _OPTIONS[name]: value for name, value in (options or {}).items() if name in _OPTIONS
    }
    solution = solve(
        problem, x0, args, method=method if isinstance(method, Method) else None, throw=False, **keywords
    )
    fields = {
        "x": solution.x,
        "fun": solution.objective,
        "success": solution.success,
        "status": solution.status,
        "nit": solution.stats.accepted_steps,
        "nfev": solution.stats.steps + 1,
        "maxcv": solution.residuals.violation,
    }
    if is_traced(fields):
        return OptimizeResult(fields, solution=solution)
    plain = {name: np.array(value) if name == "x" else value.item() for name, value in fields.items()}
    return OptimizeResult(plain, message=Status(int(solution.status)).advice, solution=solution)


def _box(bounds: Any) -> Box | None:
    if bounds is None:
        return None
    if hasattr(bounds, "lb"):
        return Box(bounds.lb, bounds.ub)
    bounds = list(bounds)
    return Box(
        [-np.inf if low is None else low for low, _ in bounds],
        [np.inf if high is None else high for _, high in bounds],
    )


def _translated(constraint: Any) -> list[Constraint]:
    if isinstance(constraint, dict):
        kind, extra = str(constraint.get("type")).lower(), constraint.get("args", ())
        if kind not in ("eq", "ineq") or "fun" not in constraint:
            raise ValueError(
                f'A constraint needs a "fun" and a "type" of "eq" or "ineq", got {constraint!r}.'
            )
        wrap = Equality if kind == "eq" else Inequality
        return [wrap(lambda x, _: -jnp.asarray(constraint["fun"](x, *extra)))]
    if not hasattr(constraint, "lb"):
        raise TypeError(
            f"A constraint must be a dict, a LinearConstraint or a NonlinearConstraint, got {constraint!r}."
        )
    lower, upper = np.asarray(constraint.lb, float), np.asarray(constraint.ub, float)

    def values(x: Array) -> Array:
        if hasattr(constraint, "fun"):
            return jnp.atleast_1d(jnp.asarray(constraint.fun(x)))
        return (
            as_jax_sparse(constraint.A.astype(x.dtype)) if hasattr(constraint.A, "tocoo") else constraint.A
        ) @ x

    def excess(sign: int, limit: np.ndarray, applies: np.ndarray) -> Callable[[Array, Any], Array]:
        def function(x: Array, _: Any) -> Array:
            difference = sign * (values(x) - np.where(applies, limit, 0))
            return difference[np.broadcast_to(applies, difference.shape)]

        return function

    fixed = lower == upper
    return [
        Equality(excess(1, lower, fixed)),
        Inequality(excess(-1, lower, np.isfinite(lower) & ~fixed)),
        Inequality(excess(1, upper, np.isfinite(upper) & ~fixed)),
    ]

"""SciPy's objective, bounds and constraints as a `Problem`."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..domains import Box
from ..inputs.foreign import as_args
from ..numerics.trees import is_traced
from ..problem import Constraint, Equality, Inequality, Problem
from .traced import TracedFunction
from .untraced import NumPyFunction, UntracedFunction


class _Negated(eqx.Module):
    function: Any

    def __call__(self, x: Array, _: None) -> Array:
        return -self.function(x)


class _Excess(eqx.Module):
    """sign × (function − limits), on some of the function's rows."""

    function: Any
    limits: Any
    sign: int = eqx.field(static=True)
    rows: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, x: Array, _: None) -> Array:
        return self.sign * (jnp.ravel(self.function(x))[np.array(self.rows, int)] - self.limits)


class Statement:
    def __init__(self, fun: Any, x0: Any, args: tuple[Any, ...], jac: Any, bounds: Any, constraints: Any):
        self._x0, self._domain = x0, _box(bounds)
        self.untraced: list[NumPyFunction] = []
        # For each of our constraints: its place in SLSQP's multipliers, and its sign there.
        self._conventions: list[tuple[int, int]] = []
        self.keeps_feasible = False
        if jac is True:
            objective = self._function(lambda *a: fun(*a)[0], args, lambda *a: fun(*a)[1], fun)
        else:
            objective = self._function(fun, args, jac, fun)
        is_one = isinstance(constraints, dict) or hasattr(constraints, "lb")
        listed = [constraints] if is_one else [] if constraints is None else list(constraints)
        translated = [each for constraint in listed for each in self._translated(constraint)]
        self.problem = Problem(objective, constraints=translated, domain=self._domain)

    def multipliers(self, ours: Any) -> Array:
        """As SLSQP has them: the equalities' and then the inequalities', for the Lagrangian f − mᵀc."""
        pairs = sorted(zip(self._conventions, ours, strict=True), key=lambda pair: pair[0][0])
        library = jnp if is_traced(ours) else np
        parts = [sign * library.ravel(library.asarray(y)) for (_, sign), y in pairs]
        return library.concatenate([np.zeros(0, self._x0.dtype), *parts])

    def _function(self, function: Callable[..., Any], args: Any, jac: Any, origin: Any) -> Any:
        """Traced with `args` as data if that works, or else as Python values; or else on the host."""
        origin = getattr(origin, "__code__", type(origin))
        for as_data in (True, False) if jax.tree.leaves(args) else (False,):
            try:
                return _traced(function, self._x0, args, as_data, origin)
            except Exception:
                if not as_data and is_traced((self._x0, args)):
                    raise
        box = self._domain or Box()
        jacobian = (lambda x: jac(x, *args)) if callable(jac) else None
        x0 = np.asarray(self._x0, float)
        self.untraced.append(
            NumPyFunction(lambda x: function(x, *args), jacobian, x0, (box.lower, box.upper))
        )
        return UntracedFunction(self.untraced[-1])

    def _translated(self, constraint: Any) -> list[Constraint]:
        if isinstance(constraint, dict):
            kind = str(constraint.get("type")).lower()
            if kind not in ("eq", "ineq") or "fun" not in constraint:
                raise ValueError(
                    f'A constraint needs a "fun" and a "type" of "eq" or "ineq", got {constraint!r}.'
                )
            fun = constraint["fun"]
            function = self._function(fun, tuple(constraint.get("args", ())), constraint.get("jac"), fun)
            self._conventions.append((kind == "ineq", 1))
            return [(Equality if kind == "eq" else Inequality)(_Negated(function))]
        if not hasattr(constraint, "lb"):
            raise TypeError(
                f"A constraint must be a dict, LinearConstraint or NonlinearConstraint, got {constraint!r}."
            )
        if hasattr(constraint, "fun"):
            function = self._function(constraint.fun, (), constraint.jac, constraint.fun)
        else:
            matrix = as_args(constraint.A.astype(self._x0.dtype))
            function = self._function(lambda x: matrix @ x, (), None, None)
        size = int(np.prod(function.shape))
        lower, upper = (
            np.broadcast_to(np.asarray(a, float).ravel(), size) for a in (constraint.lb, constraint.ub)
        )
        fixed = lower == upper
        self.keeps_feasible |= bool(np.any(constraint.keep_feasible & ~fixed))
        self._conventions += [(0, -1), *[(1 + bool(fixed.any()), 1)] * 2]

        def excess(sign: int, limits: np.ndarray, applies: np.ndarray) -> _Excess:
            return _Excess(function, limits[applies], sign, tuple(np.flatnonzero(applies).tolist()))

        return [
            Equality(excess(1, lower, fixed)),
            Inequality(excess(-1, lower, np.isfinite(lower) & ~fixed)),
            Inequality(excess(1, upper, np.isfinite(upper) & ~fixed)),
        ]


def _traced(function: Callable[..., Any], x0: Any, args: Any, as_data: bool, origin: Any) -> TracedFunction:
    leaves, structure = jax.tree.flatten(as_args(args) if as_data else args)
    is_data = [as_data and (eqx.is_array(leaf) or isinstance(leaf, float)) for leaf in leaves]

    def call(x: Array, *data: Any) -> Array:
        given = iter(data)
        own = [next(given) if flag else leaf for leaf, flag in zip(leaves, is_data, strict=True)]
        return jnp.asarray(function(x, *(jax.tree.unflatten(structure, own) if as_data else args)))

    return TracedFunction(
        call, x0, [leaf for leaf, flag in zip(leaves, is_data, strict=True) if flag], origin
    )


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

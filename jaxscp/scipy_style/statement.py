"""SciPy's objective, bounds and constraints as a `Problem`."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..domains import Box
from ..inputs.foreign import as_args
from ..numerics.trees import is_traced
from ..problem import Constraint, Equality, Inequality, Problem
from .functions import FunctionWrapper
from .traced import TracedFunction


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


class Translation:
    """If `x0` `is_widened` from the caller's float32, a function may raise `NeedsOwnPrecision`."""

    def __init__(
        self,
        fun: Any,
        x0: Any,
        args: tuple[Any, ...],
        jac: Any,
        box: Box | None,
        constraints: Any,
        is_widened: bool,
    ):
        self._x0 = x0
        self._functions = FunctionWrapper(x0, box, is_widened)
        self.untraced = self._functions.untraced
        # For each of our constraints: its place in SLSQP's multipliers, and its sign there.
        self._conventions: list[tuple[int, int]] = []
        self.keeps_feasible = False
        objective = self._functions.of(fun, args, jac)
        is_one = isinstance(constraints, dict) or hasattr(constraints, "lb")
        listed = [constraints] if is_one else [] if constraints is None else list(constraints)
        translated = [each for constraint in listed for each in self._translated(constraint)]
        self.problem = Problem(objective, constraints=translated, domain=box)

    def multipliers(self, ours: Any) -> Array:
        """As SLSQP has them: the equalities' and then the inequalities', for the Lagrangian f − mᵀc."""
        pairs = sorted(zip(self._conventions, ours, strict=True), key=lambda pair: pair[0][0])
        library = jnp if is_traced(ours) else np
        parts = [sign * library.ravel(library.asarray(y)) for (_, sign), y in pairs]
        return library.concatenate([np.zeros(0, self._x0.dtype), *parts])

    def _translated(self, constraint: Any) -> list[Constraint]:
        if isinstance(constraint, dict):
            kind = str(constraint.get("type")).lower()
            if kind not in ("eq", "ineq") or "fun" not in constraint:
                raise ValueError(
                    f'A constraint needs a "fun" and a "type" of "eq" or "ineq", got {constraint!r}.'
                )
            args = tuple(constraint.get("args", ()))
            function = self._functions.of(constraint["fun"], args, constraint.get("jac"))
            self._conventions.append((kind == "ineq", 1))
            return [(Equality if kind == "eq" else Inequality)(_Negated(function))]
        if not hasattr(constraint, "lb"):
            raise TypeError(
                f"A constraint must be a dict, LinearConstraint or NonlinearConstraint, got {constraint!r}."
            )
        if hasattr(constraint, "fun"):
            function = self._functions.of(constraint.fun, (), constraint.jac)
        else:
            matrix = as_args(constraint.A.astype(self._x0.dtype))
            function = TracedFunction(lambda x: matrix @ x, self._x0, [])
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


def as_box(bounds: Any) -> Box | None:
    if bounds is None:
        return None
    if hasattr(bounds, "lb"):
        return Box(bounds.lb, bounds.ub)
    bounds = list(bounds)
    return Box(
        [-np.inf if low is None else low for low, _ in bounds],
        [np.inf if high is None else high for _, high in bounds],
    )

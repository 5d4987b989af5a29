"""The problem as the user states it."""

from collections.abc import Callable
from typing import Any

import equinox as eqx

from .cones import Cone
from .domains import Domain
from .domains.intersection import as_domain, parts_of
from .terms import Expression

Function = Callable[[Any, Any], Any]


def _require(name: str, value: Any, holds: bool, expected: str) -> None:
    if not holds:
        raise TypeError(f"{name} must be {expected}, got {value!r}.")


def _require_function(name: str, value: Any) -> None:
    holds = callable(value) and not isinstance(value, Expression)
    _require(name, value, holds, "a function of (x, args); terms belong in `nonsmooth`")


def _require_term(value: Any) -> None:
    holds = value is None or isinstance(value, Expression)
    _require("nonsmooth", value, holds, "a term such as `L1()`; subclass `Term` for your own")


class Constraint(eqx.Module):
    """A condition on the value of a smooth function of `(x, args)`."""

    function: Function

    def __check_init__(self) -> None:
        _require_function(f"{type(self).__name__}'s first argument", self.function)


class Inequality(Constraint):
    """function(x, args) + nonsmooth(x) ≤ 0, entry by entry.

    The function returns a real scalar, array or pytree of arrays.
    """

    nonsmooth: Expression | None = None

    def __check_init__(self) -> None:
        _require_term(self.nonsmooth)


class Equality(Constraint):
    """function(x, args) = 0, entry by entry. The function need not be linear, and may be complex."""


class Conic(Constraint):
    """function(x, args) lies in `cone`. Leading axes of the function's value stack cones of one size."""

    cone: Cone

    def __check_init__(self) -> None:
        _require("Conic's cone", self.cone, isinstance(self.cone, Cone), "a cone such as `PSDCone()`")


def _as_constraints(constraints: Any) -> tuple[Constraint, ...]:
    if constraints is None:
        return ()
    listed = tuple(constraints) if isinstance(constraints, list | tuple) else (constraints,)
    for constraint in listed:
        if isinstance(constraint, Domain):
            raise TypeError(f"A {type(constraint).__name__} is no constraint; pass it as `domain=`.")
        holds = isinstance(constraint, Constraint)
        _require("Each constraint", constraint, holds, "wrapped, as in `Inequality(g)` or `Equality(h)`")
    return listed


class Problem(eqx.Module):
    """Minimise `smooth(x, args) + nonsmooth(x)` subject to `constraints`, with `x` in `domain`.

    Every field is optional, and a list of domains means their intersection. A problem is a pytree whose
    leaves are its weights and bounds.
    """

    smooth: Function | None = None
    nonsmooth: Expression | None = None
    constraints: Any = eqx.field(default=(), converter=_as_constraints)
    domain: Any = eqx.field(default=None, converter=as_domain)

    def __check_init__(self) -> None:
        if self.smooth is not None:
            _require_function("smooth", self.smooth)
        _require_term(self.nonsmooth)
        for part in parts_of(self.domain):
            holds = isinstance(part, Domain)
            _require("domain", part, holds, "a Box, Ball, Simplex or Polyhedron, or a list of them")


def require_problem(problem: Any) -> None:
    _require("problem", problem, isinstance(problem, Problem), "a `Problem`")

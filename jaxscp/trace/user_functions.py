"""Each of the user's functions, traced once, with its kinks unfolded and both modes of derivative."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..form.layout import Layout
from ..inputs.variables import as_variables
from ..numerics.flat import join
from ..runtime.sources import UNREADABLE, equations_in
from ..runtime.widths import widest_array
from .differentiability import in_both_modes
from .hoisting import Hoisted
from .singularities import guarded
from .squares import Squares, nonlinear_squares
from .unfolding import Bound, FoundTerm, Relaxation, may_have_kinks

# Their slopes are infinite somewhere. What a callback does is unknown.
_STEEP = {"log", "log1p", "sqrt", "rsqrt", "cbrt", "pow", "lgamma", "asin", "acos", "pure_callback"}

OBJECTIVE = "The objective `smooth`"
MAP = "The map given to `.of`"

# Its argument is x, followed by the variables that bound kinks.
FlatMap = Callable[[Array], Any]


class Folds(NamedTuple):
    """What it takes to replace each function of a kink by its tangent."""

    smooth: Callable[[Array, Array], Array]  # its second argument is 1 to keep the remainders, or else 0
    weights_at: FlatMap


class Traced(NamedTuple):
    """The function is `smooth` plus the `pieces`."""

    smooth: FlatMap
    returns: Any
    pieces: tuple[FoundTerm, ...] = ()
    whole: FlatMap | None = None  # as it was written, if that is another function than `smooth`
    folds: Folds | None = None
    bare: Hoisted | None = None  # `smooth` as it was traced, before it was given other derivatives


class UserFunctions:
    """Traces one problem's functions in turn, and gathers what it finds out about them."""

    def __init__(self, layout: Layout, args: Any, unfolds: bool):
        self._layout = layout
        self._args = args
        self._unfolds = unfolds
        self.size = self.width = layout.size  # `size` counts the bounding variables too
        self.bounds: list[Bound] = []
        self.kinks_left: list[str] = []
        self.has_unfolded = False
        self.lacks_curvature = ""
        self.may_be_steep = False
        self.has_logarithm = False

    def traced(self, name: str, function: Callable[[Any, Any], Any], is_kept_low: bool = False) -> Traced:
        """Kinks are taken out only of a function that `is_kept_low`: the objective, or an inequality's."""
        whole = self._hoisted(
            lambda x: called(name, function, self._layout.unflatten(x), self._args), self._layout.size
        )
        likes = jax.tree.leaves(whole.returns)
        names = {each.primitive.name for each in equations_in(whole.jaxpr)}
        self.may_be_steep |= bool(names & _STEEP)
        # The logarithm of a sum of exponentials is never steep.
        self.has_logarithm |= "log" in names and "exp" not in names
        is_real = all(like.dtype.kind == "f" for like in likes)
        if may_have_kinks(whole) and any(like.size for like in likes):
            flat = self._hoisted(lambda x: join(jax.tree.leaves(whole(x)), likes[0].dtype), self._layout.size)
            try:
                relaxation = Relaxation(flat, int(is_kept_low and is_real and self._unfolds), self.size)
                unfolded = (
                    self._unfolded(name, relaxation, whole)
                    if relaxation.pieces or relaxation.bounds
                    else None
                )
            except UNREADABLE as error:
                self.kinks_left.append(
                    f"those of {name[0].lower()}{name[1:]}, whose trace is not understood ({error!r})"
                )
            else:
                self.kinks_left += relaxation.left
                if unfolded is not None:
                    return unfolded
        return Traced(self._supported(name, whole), whole.returns, bare=whole)

    def squares(self, name: str, traced: Traced) -> Squares | None:
        """The squares that a scalar function adds up, if it is a nonlinear sum of squares."""
        if traced.bare is None or traced.folds is not None:
            return None
        try:
            found = nonlinear_squares(traced.bare)
        except UNREADABLE:
            return None
        if found is None:
            return None
        # Only their first derivatives are needed, so it does not matter if they have no others.
        reason = self.lacks_curvature
        size = traced.bare.jaxpr.invars[0].aval.size
        residuals = self._supported(name, self._hoisted(found.residuals, size))
        self.lacks_curvature = reason
        return found._replace(residuals=residuals)

    def _unfolded(self, name: str, relaxation: Relaxation, whole: Hoisted) -> Traced:
        def supported(function: FlatMap) -> FlatMap:
            return self._supported(name, self._hoisted(function, relaxation.end))

        bounds = [bound._replace(rows=supported(bound.rows)) for bound in relaxation.bounds]
        pieces = tuple(piece._replace(operand=supported(piece.operand)) for piece in relaxation.pieces)
        size = self._layout.size
        end = relaxation.end
        folds = None
        bare = self._hoisted(relaxation, end)
        if relaxation.has_folds:
            switched = self._supported(
                name, self._hoisted(lambda v: relaxation(v[:end], v[end] > 0), end + 1)
            )
            folds = Folds(lambda v, on: switched(jnp.append(v[:end], on)), relaxation.fold_weights_at)
        self.size = end
        self.bounds += bounds
        self.has_unfolded = True
        return Traced(
            self._supported(name, bare), whole.returns, pieces, lambda v: whole(v[:size]), folds, bare
        )

    def _hoisted(self, function: FlatMap, size: int) -> Hoisted:
        hoisted = Hoisted(function, jax.ShapeDtypeStruct((size,), self._layout.dtype))
        self.width = max(self.width, widest_array(hoisted.jaxpr))
        return hoisted

    def _supported(self, name: str, function: Hoisted) -> FlatMap:
        with contextlib.suppress(*UNREADABLE):
            if (safe := guarded(function)) is not None:
                function = self._hoisted(safe, function.jaxpr.invars[0].aval.size)
        supported, reason = in_both_modes(name, function)
        self.lacks_curvature = self.lacks_curvature or reason
        size = function.jaxpr.invars[0].aval.size
        return lambda v: supported(v if v.size == size else v[:size])


def constraint_name(index: int, constraint: Any) -> str:
    return f"Constraint {index} ({type(constraint).__name__})"


def called(name: str, function: Callable[[Any, Any], Any], x: Any, args: Any) -> Any:
    """The function's value as arrays, or an error that names it."""
    try:
        value = function(x, args)
    except TypeError as error:
        unset = ", and no `args` was given" if args is None else ""
        error.add_note(f"{name} is called with (x, args){unset}. It must use jax.numpy.")
        raise
    if value is None:
        raise TypeError(f"{name} returned None.")
    if any(map(_is_boolean, jax.tree.leaves(value))):
        raise TypeError(
            f"{name} returned a comparison's result, not a number. State a <= b as an "
            "Inequality that returns a - b, and a == b as an Equality that returns a - b."
        )
    return as_variables(value)


def _is_boolean(leaf: Any) -> bool:
    return isinstance(leaf, bool) or getattr(leaf, "dtype", None) == bool  # noqa: E721

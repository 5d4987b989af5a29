"""The interface of a term, and the algebra that combines terms."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..inputs.parameters import Checked, Requirements, as_parameter, nonnegative, require_broadcast, scalar
from ..inputs.variables import Where, as_one_array, as_variables, pick
from ..numerics.trees import is_traced, replace
from ..runtime.settings import own_settings


class Expression(Checked):
    """A signed sum of terms. Expressions add, subtract, negate and scale."""

    @abc.abstractmethod
    def summands(self) -> tuple["Summand", ...]:
        """The convex and the differentiable functions that this is a signed sum of."""

    @own_settings()
    def __call__(self, x: Any, args: Any = None) -> Array:
        """The value at the pytree `x`."""
        x = as_variables(x)
        return jnp.asarray(sum(part.signed_value(part.operand(x, args)) for part in self.summands()))

    def on(self, where: Where) -> "Expression":
        """Limit this to part of `x`, given by a key or by a function such as `lambda x: x.weight`."""
        return self._aimed(where=where)

    def of(self, function: Callable[[Any, Any], Any]) -> "Expression":
        """Apply this to the smooth map `function(x, args)` in place of `x`."""
        if not callable(function):
            raise TypeError(f"`of` takes a function of (x, args), got {function!r}.")
        return self._aimed(function=function)

    def _aimed(self, **target: Any) -> "Expression":
        if any(part.where is not None or part.function is not None for part in self.summands()):
            raise ValueError("A term takes one `.on` or one `.of`; write a single function for both.")
        return Sum(tuple(replace(part, **target) for part in self.summands()))

    def __add__(self, other: Any) -> "Expression":
        if isinstance(other, Expression):
            return Sum(self.summands() + other.summands())
        # Zero is what the built-in `sum` starts from.
        return self if isinstance(other, int) and other == 0 else NotImplemented

    __radd__ = __add__

    def __neg__(self) -> "Expression":
        return Sum(tuple(replace(part, subtracted=not part.subtracted) for part in self.summands()))

    def __sub__(self, other: "Expression") -> "Expression":
        return self + -other if isinstance(other, Expression) else NotImplemented

    @own_settings()
    def __mul__(self, factor: Any) -> "Expression":
        if isinstance(factor, Expression):
            return NotImplemented
        factor = as_parameter(factor)
        if factor.ndim:
            raise ValueError(f"A term scales by a scalar, not by an array of shape {factor.shape}.")
        if not is_traced(factor) and np.asarray(factor) < 0:
            return -self * -np.asarray(factor)
        return Sum(tuple(replace(part, scale=part.scale * factor) for part in self.summands()))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "Expression":
        return self * (1 / as_parameter(divisor))

    # Makes `numpy_scalar * term` call `__rmul__` instead of building an object array.
    __array_ufunc__ = None


class Term(Expression):
    """A convex function of an array. Subclass it to add a term of your own.

    Define `value`, and `prox` unless the term is only ever subtracted. Fields that hold arrays
    are parameters: a new value does not recompile, and a solve is differentiable in it. Both
    methods receive the array that the term applies to; several leaves arrive as one flat vector.
    """

    # What is known of the function decides which proxes compose exactly (see `form/joint_prox.py`).
    separable: ClassVar[bool] = False
    homogeneous: ClassVar[bool] = False
    sign_invariant: ClassVar[bool] = False
    differentiable: ClassVar[bool] = False

    @abc.abstractmethod
    def value(self, x: Array) -> Array:
        """The function's value, a real scalar."""

    def prox(self, x: Array, step: Array) -> Array:
        """The minimiser over z of `value(z) + ‖z − x‖² / (2 step)`."""
        raise TypeError(f"{type(self).__name__} has no `prox`, so it can be subtracted but not added.")

    def envelope_gradient(self, x: Array, step: Array) -> Array:
        """(x − prox(x, step)) / step. Override it where a formula avoids the cancellation."""
        return (x - self.prox(x, step)) / step

    def summands(self) -> tuple["Summand", ...]:
        return (Summand(self),)


class Summand(Checked):
    """± scale × term, applied to `x`, to a part of it, or to a map of it."""

    term: Term
    scale: Any = eqx.field(default=1.0, converter=as_parameter)
    subtracted: bool = eqx.field(default=False, static=True)
    where: Where | None = eqx.field(default=None, static=True)
    function: Callable[[Any, Any], Any] | None = None

    def requirements(self) -> Requirements:
        yield nonnegative("a term's factor", self.scale)

    @property
    def needs_prox(self) -> bool:
        return not self.subtracted and not self.term.differentiable

    def operand(self, x: Any, args: Any) -> Array:
        return as_one_array(pick(x, self.where) if self.function is None else self.function(x, args))

    def value(self, z: Array) -> Array:
        value = jnp.asarray(self.term.value(z))
        if value.shape or jnp.iscomplexobj(value):
            name = type(self.term).__name__
            raise ValueError(f"{name}.value must return a real scalar, got {value.dtype}{list(value.shape)}.")
        return (self.scale * value).astype(z.real.dtype)

    def signed_value(self, z: Array) -> Array:
        return -self.value(z) if self.subtracted else self.value(z)

    def prox(self, z: Array, step: Array) -> Array:
        return self.term.prox(z, step * self.scale).astype(z.dtype)

    def envelope_gradient(self, z: Array, step: Array) -> Array:
        step = step * jnp.where(self.scale > 0, self.scale, 1)
        return (self.scale * self.term.envelope_gradient(z, step)).astype(z.dtype)


class Sum(Expression):
    """What the algebra of terms returns."""

    parts: tuple[Summand, ...]

    def summands(self) -> tuple[Summand, ...]:
        return self.parts


class ScalarWeighted(Term):
    """A term with one nonnegative weight."""

    weight: Any = eqx.field(default=1.0, converter=as_parameter)

    def requirements(self) -> Requirements:
        yield scalar("weight", self.weight)
        yield nonnegative("weight", self.weight)


class EntrywiseWeighted(Term):
    """A sum over entries, with a nonnegative weight that is a scalar or broadcasts against them."""

    weight: Any = eqx.field(default=1.0, converter=as_parameter)

    def requirements(self) -> Requirements:
        yield nonnegative("weight", self.weight)

    def weighted_sum(self, entries: Array) -> Array:
        require_broadcast("The term's weight", self.weight, entries.shape)
        return jnp.sum(self.weight * entries)


def require_real(term: Term, x: Array) -> None:
    if jnp.iscomplexobj(x):
        raise TypeError(f"{type(term).__name__} needs real values, but got complex ones.")

"""Functions that are traced on every call, and compiled only if the trace is new.

SciPy's users expect a function to see the present values of what it closes over, so its identity is no key.
"""

import hashlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.extend import core

from ..numerics import limits
from ..numerics.trees import is_key, is_traced
from ..runtime.jaxprs import traced_apart


class _Program:
    """A jaxpr with the constants that are part of it, equal to any other that computes the same."""

    def __init__(self, jaxpr: Any, fixed: list[Any], origin: Any):
        self.jaxpr = jaxpr
        self.fixed = fixed
        self._key = origin, _fingerprint(jaxpr), tuple(None if a is None else _digest(a) for a in fixed)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self._key == other._key


class TracedFunction(eqx.Module):
    data: list[Any]
    program: _Program = eqx.field(static=True)

    def __init__(self, function: Callable[..., Array], x: Array, given: list[Any], origin: Any):
        """`function` takes x and then `given`. `origin` stands for its custom derivative rules."""
        jaxpr, constants, _ = traced_apart(lambda *inputs: function(*inputs), x, *given)
        fixed = [np.array(a) if _is_mostly_zero(a) else None for a in constants]
        self.data = [*(a for a, kept in zip(constants, fixed, strict=True) if kept is None), *given]
        self.data = [
            np.asarray(a) if not is_traced(a) and not isinstance(a, jax.Array | float) else a
            for a in self.data
        ]
        self.program = _Program(jaxpr, fixed, origin)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.program.jaxpr.outvars[0].aval.shape

    @property
    def dtype(self) -> Any:
        return self.program.jaxpr.outvars[0].aval.dtype

    def __call__(self, x: Array, _: None = None) -> Array:
        data = iter(self.data)
        constants = [next(data) if a is None else a for a in self.program.fixed]
        return jax.core.eval_jaxpr(self.program.jaxpr, constants, x, *data)[0]


def _is_mostly_zero(array: Any) -> bool:
    """Its zeros are a structure, which is lost if it becomes data."""
    is_matrix = not is_traced(array) and np.ndim(array) > 1 and np.size(array) > limits.FEW_UNKNOWNS**2
    return bool(is_matrix and np.count_nonzero(array) < limits.SPARSE_SHARE * np.size(array))


def _digest(array: Any) -> Any:
    if is_traced(array) or is_key(jax.typeof(array)):
        return object()
    return jax.typeof(array), hashlib.sha256(np.asarray(array).tobytes()).digest()


def _fingerprint(jaxpr: Any) -> Any:
    numbers: dict[Any, int] = {}

    def named(atom: Any) -> Any:
        if isinstance(atom, core.Literal):
            return _digest(atom.val), atom.aval
        return numbers.setdefault(atom, len(numbers)), atom.aval

    def of_equation(equation: Any) -> Any:
        # A custom rule is a fresh closure in every trace. Its primal's jaxpr and `origin` stand for it.
        has_rules = equation.primitive.name in ("custom_jvp_call", "custom_vjp_call")
        parameters = {"body": equation.params["call_jaxpr"]} if has_rules else equation.params
        atoms = tuple(map(named, [*equation.invars, *equation.outvars]))
        return equation.primitive, atoms, tuple((name, _of_parameter(p)) for name, p in parameters.items())

    inputs = tuple(map(named, [*jaxpr.constvars, *jaxpr.invars]))
    return inputs, tuple(map(of_equation, jaxpr.eqns)), tuple(map(named, jaxpr.outvars))


def _of_parameter(parameter: Any) -> Any:
    if hasattr(parameter, "consts"):
        return _fingerprint(parameter.jaxpr), tuple(map(_digest, parameter.consts))
    if hasattr(parameter, "eqns"):
        return _fingerprint(parameter)
    if isinstance(parameter, tuple | list):
        return tuple(map(_of_parameter, parameter))
    try:
        hash(parameter)
    except TypeError:
        return object()
    return parameter

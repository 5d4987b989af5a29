"""The pattern of a Jacobian, found by following dependence through the jaxpr of its product."""

import contextlib
import functools
import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp
from jax import Array
from jax.extend import core

from ...numerics.trees import is_key, is_traced
from ...runtime.indices import reader
from ...runtime.sources import UNREADABLE, described
from .dependence import NoPattern, Patterns, Value
from .loops import needed_inputs, through_scan
from .rules import MOVES, RULES

# The parameter that holds the body of each primitive that is only a call.
_CALLS = {
    **dict.fromkeys(["jit", "remat2", "checkpoint"], "jaxpr"),
    **dict.fromkeys(["closed_call", "custom_jvp_call", "custom_vjp_call"], "call_jaxpr"),
    "custom_vmap_call": "call",
}


class Product:
    """The product of a vector function's Jacobian, in the first of its arguments, with a tangent."""

    def __init__(self, function: Callable[..., Array], *like: Any):
        def product(tangent: Array, x: Array, *others: Array) -> Array:
            return jax.jvp(lambda x: function(x, *others), (x,), (tangent,))[1]

        self._closed = jax.make_jaxpr(product)(like[0], *like)
        self._like = like
        self._jaxpr, self._used = needed_inputs(self._closed.jaxpr, [True])
        # The Jacobian's values are the same at every point.
        self.is_constant = not any(self._used[-len(like) :])
        self.is_zero = not self._used[-len(like) - 1]

    def pattern(self, budget: int) -> Any:
        """The Jacobian's pattern. It raises `NoPattern` past `budget` entries."""
        size = self._like[0].size
        patterns = Patterns(size, budget)
        tangent = Value((size,), sp.eye_array(size, dtype=bool, format="csr"))
        given = [*map(_known, self._closed.consts), tangent, *(Value(each.shape) for each in self._like)]
        (result,) = _through(patterns, self._jaxpr, [*itertools.compress(given, self._used)])
        return patterns.of(result)


def _known(array: Any) -> Value:
    return Value(
        np.shape(array), None, None if is_key(jax.typeof(array)) else reader(array), not is_traced(array)
    )


def _through(patterns: Patterns, jaxpr: Any, operands: list[Value]) -> list[Value]:
    if hasattr(jaxpr, "consts"):
        jaxpr, operands = jaxpr.jaxpr, [*map(_known, jaxpr.consts), *operands]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], operands, strict=True))

    def read(atom: Any) -> Value:
        return _known(atom.val) if isinstance(atom, core.Literal) else values[atom]

    for equation in jaxpr.eqns:
        try:
            results = _known_or_dense(patterns, equation, [*map(read, equation.invars)])
        except NoPattern as error:
            raise error if error.args else NoPattern(described(equation)) from None
        values.update(zip(equation.outvars, results, strict=True))
    return [*map(read, jaxpr.outvars)]


def _known_or_dense(patterns: Patterns, equation: Any, operands: list[Value]) -> list[Value]:
    """Where no rule understands the equation, each result depends on all that any operand does."""
    shapes = [getattr(variable.aval, "shape", ()) for variable in equation.outvars]
    with contextlib.suppress(*UNREADABLE):
        if (results := _by_rule(patterns, equation, operands, shapes)) is not None:
            return results
    live = [patterns.reduced(a, range(len(a.shape))).pattern for a in operands if a.pattern is not None]
    return [Value(shape, patterns.spread(Value((), patterns.union(live)), shape)) for shape in shapes]


def _by_rule(
    patterns: Patterns, equation: Any, operands: list[Value], shapes: list[tuple[int, ...]]
) -> list[Value] | None:
    name = equation.primitive.name
    parameters = equation.params
    if name in _CALLS:
        return _through(patterns, parameters[_CALLS[name]], operands)
    if all(operand.pattern is None for operand in operands):
        makes_key = any(is_key(each.aval) for each in equation.outvars)
        if equation.effects or makes_key or not all(operand.constant for operand in operands):
            return [*map(Value, shapes)]
        computed = functools.cache(partial(_computed, equation, operands))
        is_fixed = all(operand.is_fixed for operand in operands)
        return [
            Value(shape, None, partial(lambda i: computed()[i], i), is_fixed)
            for i, shape in enumerate(shapes)
        ]
    if name == "scan":
        return through_scan(_through, patterns, equation, operands)
    if name == "custom_linear_solve":
        lengths = parameters["const_lengths"]
        own = operands[lengths.matvec + lengths.vecmat :][: lengths.solve]
        return _through(patterns, parameters["jaxprs"].solve, own + operands[sum(lengths) :])
    if name == "cond":
        branches = [_through(patterns, branch, operands[1:]) for branch in parameters["branches"]]
        found = [
            patterns.union([each.pattern for each in results]) for results in zip(*branches, strict=True)
        ]
    elif name not in RULES or (found := RULES[name](patterns, operands, shapes[0], **parameters)) is None:
        return None
    return [*map(Value, shapes, found if isinstance(found, list) else [found])]


def _computed(equation: Any, operands: list[Value]) -> list[np.ndarray]:
    arrays = [
        np.asarray(a.values, atom.aval.dtype) for a, atom in zip(operands, equation.invars, strict=True)
    ]
    if equation.primitive.name in MOVES:
        # NumPy moves entries without compiling anything.
        with contextlib.suppress(*UNREADABLE):
            results = MOVES[equation.primitive.name](*arrays, **equation.params)
            return [*map(np.asarray, results if equation.primitive.multiple_results else [results])]
    with jax.core.eval_context():
        results = equation.primitive.bind(*arrays, **equation.params)
    return [*map(np.asarray, results if equation.primitive.multiple_results else [results])]

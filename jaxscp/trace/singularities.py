"""Keeping 0 × ∞ out of the derivatives of a function whose value is finite.

An entry that is zero for every x, such as a dose of zero, has a zero tangent, and a root's or a logarithm's
slope there is infinite. An entry that is infinite has a zero cotangent. Either way the product should be
zero, so the steps that may meet such entries treat them as constants. The same goes for the entries of a
branch that `where` discards, which may be NaN.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..numerics.probes import probe_like
from ..numerics.trees import flat_unless, is_traced
from ..runtime.sources import equations_in
from .hoisting import Hoisted
from .sparsity.rules import MOVES
from .unfolding.graph import COPIES, Graph, Node

_ROOTS = {"sqrt", "rsqrt", "cbrt", "pow", "log"}
_GUARDED = _ROOTS | {"mul", "div", "exp"}
# These have no finite value or slope somewhere.
_PARTIAL = _ROOTS | {"div", "exp", "expm1", "log1p", "asin", "acos", "acosh", "atanh"}
_TOTAL = "integer_pow add sub neg mul square abs sin cos tanh erf erfc max min select_n"
_ENTRYWISE = {*_PARTIAL, *COPIES, *_TOTAL.split()}
_CARRIERS = {*MOVES, *COPIES, "gather", "dynamic_slice", "dynamic_update_slice", "scatter", "select_n"}
_KEEP_ZERO = {"neg", "abs", "square", "integer_pow", "reduce_sum", "cumsum", "sin", "tanh", "sqrt", "cbrt"}
_KEEP_INFINITY = _CARRIERS | {"add", "sub", "neg", "mul", "exp", "pow"}

# The conditions of some `where`s, each with the case that it must pick for an entry to be kept.
Choices = tuple[tuple[int, int], ...]


def guarded(function: Hoisted) -> Callable[[Array], Any] | None:
    """The same function with such entries held constant, or None if it can have none."""
    names = {each.primitive.name for each in equations_in(function.jaxpr)}
    if not (names & _ROOTS or {"exp", "div"} <= names or ("select_n" in names and names & _PARTIAL)):
        return None
    graph = Graph(function)
    suspects = _suspects(graph)
    branches = _branches(graph)
    if not suspects and not branches:
        return None
    # A base that is zero at this point too is taken to be zero everywhere.
    elsewhere = 1 + probe_like(graph.zeros(0)) / 4
    bases = [graph.makers[value].inputs[0] for value, has_zeros in suspects.items() if has_zeros]
    there = graph.evaluate(bases, elsewhere, {})

    def safely(value: int, values: dict[int, Any]) -> Array:
        step = graph.makers[value]
        operands = [jnp.asarray(values[i], graph.types[i].dtype) for i in step.inputs]
        for condition, case in branches.get(value, ()):
            known = values if condition in values else graph.evaluate([condition], values[0], {})
            is_kept = jnp.broadcast_to(known[condition] == case, graph.types[value].shape)
            operands = [
                each
                if branches.get(i) == branches[value] or graph.number(i) is not None
                else flat_unless(is_kept, each)
                for i, each in zip(step.inputs, operands, strict=True)
            ]
        if value not in suspects:
            return step(*operands)[0]
        return _held(step, suspects[value] and there[step.inputs[0]] == 0, operands)

    overrides = {value: partial(safely, value) for value in {*suspects, *branches}}

    def call(x: Array) -> Any:
        values = graph.evaluate(graph.outputs, x, overrides)
        return jax.tree.unflatten(jax.tree.structure(function.returns), [values[i] for i in graph.outputs])

    return call


def _held(step: Node, is_always_zero: Any, operands: list[Array]) -> Array:
    if step.name == "exp":
        overflows = operands[0] > np.log(jnp.finfo(operands[0].dtype).max)
        return jnp.where(overflows, jnp.inf, jnp.exp(jnp.where(overflows, 0, operands[0])))
    is_held = operands[1] == 0 if step.name == "div" else is_always_zero & (operands[0] == 0)
    is_held = reduce(jnp.logical_or, map(jnp.isinf, operands), is_held)
    moving = step(*(jnp.where(is_held, 1, each) for each in operands))[0]
    return jnp.where(is_held, step(*map(jax.lax.stop_gradient, operands))[0], moving)


def _branches(graph: Graph) -> dict[int, Choices]:
    """The entrywise steps that feed only one branch of a `where`, if one is not defined everywhere."""
    choices: dict[int, Choices] = dict.fromkeys(graph.outputs, ())
    found: dict[int, Choices] = {}
    for value in reversed(graph.ancestors(graph.outputs)):
        if value not in graph.makers:
            continue
        step = graph.makers[value]
        like = graph.types[value]
        is_entrywise = step.name in _ENTRYWISE and graph.kind(value) == "f"
        own = choices[value] if is_entrywise else ()
        found |= {value: own} if own and graph.varies[value] and step.name != "select_n" else {}
        for position, operand in enumerate(step.inputs):
            passed = (*own, (step.inputs[0], position - 1)) if step.name == "select_n" and position else own
            passed = passed if graph.types[operand].shape == like.shape else ()
            # A value with several uses is discarded only where all of them are.
            choices[operand] = tuple(each for each in choices.get(operand, passed) if each in passed)
    risky = {own for value, own in found.items() if graph.makers[value].name in _PARTIAL}
    return {value: own for value, own in found.items() if own in risky}


def _suspects(graph: Graph) -> dict[int, bool]:
    """The steps to guard, each with whether its first input may have entries that are always zero."""
    bases = _feeding(graph, _ROOTS, 0, _CARRIERS)
    divisors = _feeding(graph, {"div"}, 1, {"add", "mul"})
    divisors |= _feeding(graph, {"pow"}, 0, {"add", "mul"})
    zero = set[int]()
    infinite = set[int]()
    opaque = set[int]()
    suspects = {}
    for value in graph.ancestors(graph.outputs):
        if graph.kind(value) != "f" or value == 0:
            continue
        if value in graph.constants:
            known = None if is_traced(graph.constants[value]) else np.asarray(graph.constants[value])
            zero |= {value} if known is None or np.any(known == 0) else set()
            infinite |= {value} if known is not None and known.ndim and np.isinf(known).any() else set()
            continue
        step = graph.makers[value]
        name = step.name
        first, *rest = step.inputs or (None,)
        if graph.is_opaque(value) or opaque.intersection(step.inputs):
            opaque.add(value)
        if _may_be_zero(graph, step, zero):
            zero.add(value)
        is_pole = (
            (name in ("log", "rsqrt") and first in zero)
            or (name == "div" and value in bases and rest[0] in zero and not graph.varies[rest[0]])
            or (name == "exp" and value in divisors)
        )
        meets_infinity = bool(infinite.intersection(step.inputs[:1] if name == "div" else step.inputs))
        if is_pole or (meets_infinity and name in _KEEP_INFINITY | {"div"}):
            infinite.add(value)
        has_zeros = name in _ROOTS and first in zero and graph.varies[first] and value not in opaque
        if graph.varies[value] and name in _GUARDED and (has_zeros or meets_infinity or is_pole):
            suspects[value] = has_zeros
    return suspects


def _may_be_zero(graph: Graph, step: Node, zero: set[int]) -> bool:
    """Whether an entry of the result may be zero for every x. `zero` has the inputs of which that is so."""
    if step.name in ("add", "sub"):
        # A difference of variables is zero on the diagonal of a table of distances.
        cancels = step.name == "sub" and len({graph.varies[i] for i in step.inputs}) == 1
        return cancels or zero.issuperset(step.inputs)
    if step.name in ("div", "pow"):
        return step.inputs[0] in zero
    if step.name in _CARRIERS | _KEEP_ZERO | {"mul", "dot_general", "max", "min"}:
        return bool(zero.intersection(step.inputs))
    return not graph.varies[step.outputs[0]] and step.name != "exp"


def _feeding(graph: Graph, names: set[str], position: int, through: set[str]) -> set[int]:
    """The values that reach the input at `position` of a step with one of these `names`."""
    found = {step.inputs[position] for step in graph.makers.values() if step.name in names}
    for value in sorted(graph.makers, reverse=True):
        if value in found and graph.makers[value].name in through | COPIES:
            found.update(graph.makers[value].inputs)
    return found

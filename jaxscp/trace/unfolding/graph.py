"""A traced function of x as one flat list of steps, in which no value is computed twice."""

from collections.abc import Container, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from ...numerics.trees import is_traced
from ...runtime.sources import equations_in
from ..hoisting import Hoisted
from ..sparsity.rules import MOVES

# `relu` is a maximum under a custom derivative. `softplus` holds kinks too, but is smooth, and stays whole.
_PLAIN_KINKS = {"jit", "max", "min", "convert_element_type", "broadcast_in_dim"}
COPIES = {"convert_element_type", "copy", "copy_p"}


class Node(NamedTuple):
    """One equation of the function, with the numbers of its inputs and outputs."""

    equation: Any
    calls: tuple[Any, ...]  # the equations that it was inlined from, outermost first
    body: Any  # the jaxpr that holds it
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]

    @property
    def name(self) -> str:
        return self.equation.primitive.name

    @property
    def parameters(self) -> dict[str, Any]:
        return self.equation.params

    def __call__(self, *operands: Any) -> list[Any]:
        equation = self.equation
        pairs = zip(equation.invars, operands, strict=True)
        given = {atom: operand for atom, operand in pairs if not isinstance(atom, core.Literal)}
        alone = self.body.replace(
            constvars=[], invars=[*given], outvars=equation.outvars, eqns=[equation], effects=equation.effects
        )
        return jax.core.eval_jaxpr(alone, [], *given.values())


class Graph:
    """Values are numbered in the order in which they are made, from x, which is 0."""

    def __init__(self, function: Hoisted):
        self.types = [function.jaxpr.invars[0].aval]
        self.varies = [True]
        self.constants: dict[int, Any] = {}
        self.makers: dict[int, Node] = {}
        self._known: dict[Any, tuple[int, ...]] = {}
        self.outputs = self._inlined(function.jaxpr, function.constants, [0], ())

    def _new(self, aval: Any, varies: bool) -> int:
        self.types.append(aval)
        self.varies.append(varies)
        return len(self.types) - 1

    def _constant(self, value: Any, aval: Any) -> int:
        is_number = not aval.shape and not is_traced(value) and isinstance(aval.dtype, np.dtype)
        key = (np.asarray(value).item(), aval.dtype) if is_number else id(value)
        if key not in self._known:
            self._known[key] = (self._new(aval, False),)
            self.constants[self._known[key][0]] = value
        return self._known[key][0]

    def _inlined(
        self, jaxpr: Any, constants: list[Any], inputs: list[int], calls: tuple[Any, ...]
    ) -> list[int]:
        numbers = dict(zip(jaxpr.invars, inputs, strict=True))
        numbers |= {v: self._constant(c, v.aval) for v, c in zip(jaxpr.constvars, constants, strict=True)}

        def read(atom: Any) -> int:
            return self._constant(atom.val, atom.aval) if isinstance(atom, core.Literal) else numbers[atom]

        for equation in jaxpr.eqns:
            operands = [*map(read, equation.invars)]
            body = _body_to_inline(equation)
            results = (
                self._made(Node(equation, calls, jaxpr, tuple(operands), ()))
                if body is None
                else self._inlined(body.jaxpr, body.consts, operands, (*calls, equation))
            )
            numbers.update(zip(equation.outvars, results, strict=True))
        return [*map(read, jaxpr.outvars)]

    def _made(self, step: Node) -> tuple[int, ...]:
        if step.name == "max" and self.number(step.inputs[0]) == 0 and self._is_largest_size(step.inputs[1]):
            # `norm(x, inf)` and `norm(M, 2)` end in this, which is no second kink.
            return step.inputs[1:]
        if step.name in ("max", "min"):
            # A masked `max` ends in one against its `initial` of −inf.
            for own, other in (step.inputs, step.inputs[::-1]):
                is_idle = self.number(other) == (-np.inf if step.name == "max" else np.inf)
                if is_idle and self.types[own].shape == step.equation.outvars[0].aval.shape:
                    return (own,)
        key = step.name, step.inputs, tuple(map(_identity, step.parameters.values()))
        if key not in self._known:
            varies = any(self.varies[i] for i in step.inputs)
            self._known[key] = tuple(self._new(v.aval, varies) for v in step.equation.outvars)
            self.makers |= dict.fromkeys(self._known[key], step._replace(outputs=self._known[key]))
        return self._known[key]

    def _is_largest_size(self, value: int) -> bool:
        largest = self.makers.get(value)
        size = largest and largest.name == "reduce_max" and self.makers.get(largest.inputs[0])
        return bool(size and size.name in ("abs", "svd"))

    def kind(self, value: int) -> str:
        """NumPy's letter for the value's dtype, such as "f". That of a random key is empty."""
        return getattr(self.types[value].dtype, "kind", "")

    def zeros(self, value: int) -> Array:
        return jnp.zeros(self.types[value].shape, self.types[value].dtype)

    def ancestors(self, values: Iterable[int], without: Container[int] = ()) -> list[int]:
        """These values and all that they are made from, other than by way of `without`, in order."""
        found = set()
        waiting = list(values)
        while waiting:
            if (value := waiting.pop()) not in found and value not in without:
                found.add(value)
                waiting += self.makers[value].inputs if value in self.makers else ()
        return sorted(found)

    def evaluate(self, wanted: Iterable[int], x: Array, overrides: dict[int, Any]) -> dict[int, Any]:
        """`overrides` makes some values from the earlier ones in another way."""
        values = {0: x} | self.constants
        for value in self.ancestors(wanted):
            if value in overrides:
                values[value] = overrides[value](values)
            elif value not in values:
                step = self.makers[value]
                values.update(zip(step.outputs, step(*(values[i] for i in step.inputs)), strict=True))
        return values

    def is_opaque(self, value: int) -> bool:
        """Whether making it runs a loop or the user's Python, which may not be safe at every x."""
        step = self.makers.get(value)
        if step is None or not self.varies[value]:
            return False
        bodies = core.jaxprs_in_params(step.parameters)
        names = {step.name, *(each.primitive.name for body in bodies for each in equations_in(body))}
        return any(name in ("while", "ffi_call") or "callback" in name for name in names)

    def source(self, value: int, through: set[str] = COPIES) -> int:
        """The value that this is only a copy of."""
        while value in self.makers and self.makers[value].name in through:
            given = self.makers[value].inputs[0]
            if self.varies[value] and self.types[given].dtype.kind != self.types[value].dtype.kind:
                break
            value = given
        return value

    def number(self, value: int) -> float | None:
        """The value, if it is one real number that is known while tracing."""
        constant: Any = self.constants.get(self.source(value, COPIES | {"broadcast_in_dim"}))
        is_known = constant is not None and not is_traced(constant) and np.ndim(constant) == 0
        return float(constant) if is_known and not np.iscomplexobj(constant) else None

    def positions(self, value: int) -> np.ndarray | None:
        """The place in x of each entry of `value`, if those are distinct entries of x."""
        places = {0: np.arange(self.types[0].size)}
        for each in self.ancestors([value]):
            step = self.makers.get(each)
            if each in places:
                continue
            if step is None or step.name not in {*MOVES, *COPIES} or self.types[each].dtype.kind != "f":
                return None
            operands = [places[i] for i in step.inputs]
            moved = operands[0] if step.name in COPIES else MOVES[step.name](*operands, **step.parameters)
            places.update(zip(step.outputs, moved if isinstance(moved, list) else [moved], strict=True))
        return places[value] if np.unique(places[value]).size == places[value].size else None


def _body_to_inline(equation: Any) -> Any:
    if equation.primitive.name == "custom_jvp_call":
        body = equation.params["call_jaxpr"]
        names = {each.primitive.name for each in equations_in(body.jaxpr)}
        return body if names <= _PLAIN_KINKS and names & {"max", "min"} else None
    return equation.params["jaxpr"] if equation.primitive.name == "jit" else None


def _identity(parameter: Any) -> Any:
    try:
        hash(parameter)
    except TypeError:
        return id(parameter)
    return parameter


def standing_in(arrays: dict[int, Array]) -> dict[int, Any]:
    """The overrides of `Graph.evaluate` that put these arrays in place of some values."""
    return {value: lambda _, array=array: array for value, array in arrays.items()}

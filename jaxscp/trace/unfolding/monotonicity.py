"""Whether a step rises or falls with each of its inputs."""

from typing import NamedTuple

import numpy as np

from ...numerics.trees import is_traced
from ..sparsity.rules import MOVES
from .graph import COPIES, Graph
from .recognition import NORM, kink_at, power_of

_SUMS = {*MOVES, *COPIES, "add", "add_any", "reduce_sum", "cumsum", "dynamic_update_slice"}
_PICKS = {"gather", "dynamic_slice", "select_n", "scatter-add", "scatter_add"}
_PRODUCTS = {"mul", "dot_general", "conv_general_dilated", "bcoo_dot_general", "bcsr_dot_general"}
_OTHER_AFFINE = {"neg", "sub", "scatter", "fft", "real", "imag", "complex", "conj", "name"}
_RISING = {"exp", "exp2", "expm1", "tanh", "logistic", "atan", "erf", "sinh", "asinh"}
# These rise or fall only on one side of an edge: each has its slope's sign there, and the edge.
_ONE_SIDED = {"log": (1, 0.0), "log1p": (1, -1.0), "sqrt": (1, 0.0), "cbrt": (1, 0.0), "rsqrt": (-1, 0.0)}
_NONNEGATIVE = {"abs", "exp", "sqrt", "square", "logistic"}


class Sign(NamedTuple):
    """The sign of a value's entries. Data that are known only when the solve runs are presumed positive."""

    sign: int = 1
    is_sure: bool = False


class Slopes(NamedTuple):
    signs: list[int]  # for each input: 1, −1, or 0 if the step may do either
    is_linear: bool = False
    factor: int | None = None  # the input that multiplies the other, if its sign is only presumed
    edge: float | None = None  # the signs hold only while the varying input stays on its side of this


def is_affine(graph: Graph, value: int) -> bool:
    """Whether `value` is an affine function of its step's inputs that vary with x."""
    if value not in graph.makers or not graph.varies[value]:
        return True
    step = graph.makers[value]
    varying = [i for i, each in enumerate(step.inputs) if graph.varies[each]]
    if any(graph.kind(step.inputs[i]) not in ("f", "c") for i in varying):
        return False
    if step.name in _PRODUCTS:
        return len(varying) == 1
    return varying == [0] if step.name == "div" else step.name in _SUMS | _PICKS | _OTHER_AFFINE


class Monotonicity:
    def __init__(self, graph: Graph):
        self.graph = graph
        self._signs = [Sign()] * len(graph.types)
        for value in range(1, len(graph.types)):
            self._signs[value] = self._sign(value)

    def _sign(self, value: int) -> Sign:
        graph = self.graph
        if value in graph.constants:
            constant = graph.constants[value]
            if is_traced(constant) or graph.kind(value) not in "biuf":
                return Sign()
            entries = np.asarray(constant)
            return (
                Sign(1, True) if np.all(entries >= 0) else Sign(-1, True) if np.all(entries <= 0) else Sign()
            )
        step = graph.makers[value]
        power = power_of(graph, value)
        given = [self._signs[i] for i in step.inputs]
        is_floored = step.name == "max" and Sign(1, True) in given
        if step.name in _NONNEGATIVE or is_floored or (power and power[1] % 2 == 0):
            return Sign(1, True)
        if step.name in ("mul", "div", "neg", "dot_general"):
            sign = np.prod([each.sign for each in given]) * (-1 if step.name == "neg" else 1)
            return Sign(int(sign), all(each.is_sure for each in given))
        if step.name in _SUMS | {"reduce_max", "min"} and len({each.sign for each in given}) == 1:
            return Sign(given[0].sign, all(each.is_sure for each in given))
        return Sign()

    def is_rounded_off(self, value: int) -> bool:
        """Whether it is a power of a kink at zero that is smooth enough, as `abs(x) ** 2` is."""
        power = power_of(self.graph, value)
        kink = power and power[1] > 1 and kink_at(self.graph, self.graph.source(power[0]))
        if not power or not kink:
            return False
        step = self.graph.makers[self.graph.source(power[0])]
        return kink.kind == NORM or step.name == "abs" or 0 in map(self.graph.number, step.inputs)

    def slopes(self, value: int) -> Slopes:
        graph = self.graph
        step = self.graph.makers[value]
        count = len(step.inputs)
        varying = [i for i, each in enumerate(step.inputs) if graph.varies[each]]
        is_real = all(graph.kind(step.inputs[i]) == "f" for i in varying)
        if not is_real or graph.kind(value) != "f":
            return Slopes([0] * count)
        if step.name in _SUMS | _PICKS | _RISING:
            return Slopes([1] * count, step.name not in _RISING)
        if step.name in ("neg", "sub"):
            return Slopes([1, -1][-count:], True)
        if step.name in _ONE_SIDED:
            return Slopes([_ONE_SIDED[step.name][0]], edge=_ONE_SIDED[step.name][1])
        # A fractional power is not a number below zero.
        if (power := power_of(graph, value)) and (self._signs[power[0]] == Sign(1, True) or power[1] % 1):
            return Slopes([int(np.sign(power[1]))] * count, edge=0.0)
        if step.name == "div" and varying == [1] and self._signs[step.inputs[0]].is_sure:
            return Slopes([-self._signs[step.inputs[0]].sign] * count, edge=0.0)
        if step.name in ("mul", "div", "dot_general") and len(varying) == 1:
            factor = 1 - varying[0]
            sign, is_sure = self._signs[step.inputs[factor]]
            # A matrix of both signs, as in a network, would leave nearly as many kinks as it lifts.
            is_matrix = step.name == "dot_general" and graph.types[step.inputs[factor]].ndim > 1
            if (is_sure or not is_matrix) and (factor == 1 or step.name != "div"):
                return Slopes([sign] * count, True, None if is_sure else factor)
        return Slopes([0] * count)

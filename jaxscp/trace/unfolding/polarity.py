"""Which kinks of a value can be taken out of it, when it is to be made small or large."""

from typing import Any

from jax.extend import core

from ...runtime.sources import described, equations_in
from .folding import Fold
from .graph import Graph
from .monotonicity import Monotonicity
from .recognition import ABS, COMPARISONS, NORM, NUCLEAR, PAIR, TOP, Kink, kink_at, place_of

_KINKS = {"abs", "max", "min", "reduce_max", "reduce_min", "clamp", "sort", "top_k", "cummax", "cummin"}
_NAMES = {"max": "maximum", "min": "minimum", "reduce_max": "max", "reduce_min": "min", "sqrt": "norm"}
_NAMES |= {"slice": "eigvalsh", "reduce_sum": "norm"}
SUSPECTS = _KINKS | COMPARISONS | {"sqrt", "pow", "svd", "eigh"}


class Polarities:
    """The kinks that can be taken out of `root`, found by passing polarities back from it.

    A value's polarity is 1 if lowering it serves the aim along every path to `root`, −1 if raising it does,
    and else 0. `aim` is the root's own. A convex kink of polarity 1 may give way to any bound from above,
    since the aim then makes that bound tight.
    """

    def __init__(self, monotonicity: Monotonicity, root: int, aim: int, takes_terms: bool):
        self.graph = monotonicity.graph
        self._monotonicity = monotonicity
        self._takes_terms = takes_terms
        self.root = root
        self._aim = aim
        kept: set[int] = set()
        while clashing := self._traced_back(kept):
            kept |= clashing

    def _traced_back(self, kept: set[int]) -> set[int]:
        """Returns the kinks that it took out, but whose partners in a smooth whole it may have left in."""
        graph = self.graph
        self.polarities = {self.root: self._aim}
        linear = {self.root: self._takes_terms}
        self.terms: dict[int, Kink] = {}
        self.bounded: dict[int, Kink] = {}
        self.folds: dict[int, Fold] = {}
        self.carriers: list[int] = []  # the values that hand a polarity on to their inputs
        self._sites: dict[int, list[str]] = {}  # of the kinks on which a solve may stall
        places: dict[int, Any] = {}  # of those that stay in the function, wholly or in part

        def passes(value: int, polarity: int, is_linear: bool = False) -> None:
            self.polarities[value] = polarity * (self.polarities.get(value, polarity) == polarity)
            linear[value] = linear.get(value, True) and is_linear

        for value in reversed(graph.ancestors([self.root])):
            if value not in self.polarities or value not in graph.makers or not graph.varies[value]:
                continue
            step = graph.makers[value]
            polarity = self.polarities[value]
            kink = kink_at(graph, value)
            if step.name == "stop_gradient":
                continue
            if self._monotonicity.is_rounded_off(value):
                for part in kink_at(graph, graph.source(step.inputs[0])).parts:  # type: ignore[union-attr]
                    passes(part.value, 0)
            elif kink is None:
                slopes = self._monotonicity.slopes(value)
                self.carriers += [value] * bool(polarity)
                for operand, sign in zip(step.inputs, slopes.signs, strict=True):
                    passes(operand, polarity * sign, linear[value] and slopes.is_linear)
                if step.name in COMPARISONS:
                    places[value] = place_of(graph, step.inputs)
                self._sites[value] = _hidden_kinks(step)
            elif value not in kept and not linear[value] and self._folds(value, kink, polarity):
                places |= {} if polarity else {value: self._place(value, kink)}
            elif self._takes_out(value, kink, polarity * kink.convexity * (value not in kept), linear[value]):
                continue
            else:
                places[value] = self._place(value, kink)
                self.carriers += [value] * bool(polarity)
                for part in kink.parts:
                    passes(part.value, polarity if kink.kind in (PAIR, TOP) else 0)
                if polarity * kink.convexity >= 0:
                    self._sites[value] = [described(step.equation, *step.calls, name=_NAMES.get(step.name))]

        def clashes(value: int, kink: Kink) -> bool:
            # A fold's slope already counts the kinks on its own way to the root.
            own = {value, *self.folds[value].steps} if value in self.folds else set()
            return any(place == self._place(value, kink) for at, place in places.items() if at not in own)

        taken = self.terms | self.bounded | {value: fold.kink for value, fold in self.folds.items()}
        return {value for value, kink in taken.items() if clashes(value, kink)}

    @property
    def left(self) -> list[str]:
        """Where the kinks are on which a solve may stall."""
        return [site for sites in self._sites.values() for site in sites]

    def _folds(self, value: int, kink: Kink, polarity: int) -> bool:
        """Whether the root is a sum of functions of this kink's entries, and takes it out if so."""
        if (
            not self._takes_terms
            or kink.kind not in (ABS, PAIR, NORM)
            or polarity * kink.convexity < 0
            or not self._aim
        ):
            return False
        # The remainder would hold a part of each inner kink, which would then cancel against the term's.
        if any(has_kinks(self.graph, part.value) for part in kink.parts):
            return False
        fold = Fold(self._monotonicity, value, kink, self.root, self.terms | self.bounded)
        if fold.is_separable and (polarity or fold.has_slope()):
            self.folds[value] = fold
        return value in self.folds

    def _takes_out(self, value: int, kink: Kink, side: int, is_linear: bool) -> bool:
        types = self.graph.types
        has_term = kink.kind in (ABS, PAIR, NORM) or (kink.kind == TOP and types[value].size == 1)
        has_term |= kink.kind == NUCLEAR and types[kink.parts[0].value].ndim == 2
        # A subtracted term's operand is taken as smooth, and would hide a kink that matters.
        is_subtracted = side < 0 and not any(has_kinks(self.graph, part.value) for part in kink.parts)
        if is_linear and has_term and (side > 0 or is_subtracted):
            self.terms[value] = kink
        elif side > 0 and kink.kind != NUCLEAR:
            self.bounded[value] = kink
        return value in self.terms or value in self.bounded

    def _place(self, value: int, kink: Kink) -> Any:
        return place_of(self.graph, self.graph.makers[value].inputs) if kink.kind in (ABS, PAIR) else value


def has_kinks(graph: Graph, value: int) -> bool:
    return any(kink_at(graph, each) for each in graph.ancestors([value]))


def _hidden_kinks(step: Any) -> list[str]:
    """Kinks that have no term, and those inside a loop or a branch."""
    if step.name in _KINKS | COMPARISONS:
        return [described(step.equation, *step.calls, name="where" if step.name in COMPARISONS else None)]
    bodies = core.jaxprs_in_params(step.parameters) if step.name in ("scan", "while", "cond") else ()
    return [
        described(each, *step.calls, step.equation, name=_NAMES.get(each.primitive.name))
        + f", inside a `{step.name}`"
        for body in bodies
        for each in equations_in(body)
        if each.primitive.name in _KINKS and each.outvars[0].aval.dtype.kind == "f"
    ][:1]

"""How large a traced program's arrays are."""

import math
from collections.abc import Iterable
from typing import Any

from jax.extend import core


def widest_array(jaxpr: Any, inputs: Iterable[Any] | None = None) -> int:
    """The size of the largest array that `jaxpr` computes from `inputs`, by default all but its constants."""
    varying = set(map(id, jaxpr.invars if inputs is None else inputs))
    widest = 1
    for equation in jaxpr.eqns:
        if varying.intersection(map(id, equation.invars)):
            varying.update(map(id, equation.outvars))
            bodies = list(core.jaxprs_in_params(equation.params))
            # A sparse product or a gather works on an array as long as its indices; a dense one does not.
            reads_all = equation.primitive.name != "dot_general" and not bodies
            touched = [*equation.outvars, *equation.invars * reads_all]
            sizes = [math.prod(getattr(atom.aval, "shape", ())) for atom in touched]
            nested = [widest_array(body, _varying_inputs(body, equation, varying)) for body in bodies]
            widest = max(widest, *sizes, *nested, 1)
    return widest


def _varying_inputs(body: Any, equation: Any, varying: set[int]) -> list[Any]:
    """A body's last inputs are its equation's last. All of a loop's state may come to vary."""
    pairs = zip(body.invars[::-1], equation.invars[::-1], strict=False)
    state = len(equation.outvars) * (equation.primitive.name == "while")
    return [own for i, (own, given) in enumerate(pairs) if id(given) in varying or i < state]

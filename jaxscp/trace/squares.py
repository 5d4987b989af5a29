"""Finding the residuals of an objective that adds up squares."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..numerics.flat import join
from ..runtime.sources import equations_in
from .hoisting import Hoisted
from .unfolding.graph import Graph, standing_in
from .unfolding.monotonicity import is_affine
from .unfolding.recognition import Part, squared_parts

_MAY_SQUARE = {"integer_pow", "square", "pow", "mul", "dot_general"}


class Squares(NamedTuple):
    residuals: Callable[[Array], Array]  # with the roots of their weights
    is_whole: bool  # the rest of the function is affine


def nonlinear_squares(function: Hoisted) -> Squares | None:
    """The squares that `function` is a weighted sum of, if they call for a Gauss-Newton model.

    With affine residuals that model is Newton's, and with fewer residuals than variables it is singular.
    """
    if not any(each.primitive.name in _MAY_SQUARE for each in equations_in(function.jaxpr)):
        return None
    graph = Graph(function)
    squares, is_whole = _summed_squares(graph)
    bases = [part.value for parts in squares.values() for part in parts]
    if all(is_affine(graph, value) for value in graph.ancestors(bases)):
        return None
    if sum(graph.types[base].size for base in set(bases)) < graph.types[0].size:
        return None
    (root,) = graph.outputs
    like = graph.types[0]

    def of_stand_ins(stand_ins: dict[int, Array]) -> Array:
        return jnp.sum(graph.evaluate([root], jnp.ones(like.shape, like.dtype), standing_in(stand_ins))[root])

    zeros = {value: graph.zeros(value) for value in squares}
    weights = jax.lax.stop_gradient(jax.grad(of_stand_ins)(zeros))
    roots = {value: jnp.sqrt(jnp.maximum(weight, 0))[..., None] for value, weight in weights.items()}

    def residuals(x: Array) -> Array:
        values = graph.evaluate(bases, x, {})
        # What a mask leaves out may be NaN, which no weight of zero would remove.
        weighted = [
            jnp.where(roots[value] > 0, roots[value] * part.spread(values[part.value]), 0)
            for value, parts in squares.items()
            for part in parts
        ]
        return join(weighted, x.dtype)

    return Squares(residuals, is_whole)


def _summed_squares(graph: Graph) -> tuple[dict[int, list[Part]], bool]:
    """The squares that only affine steps lead from to the result, and whether nothing else does."""
    squares = {}
    others = []
    reached = set(graph.outputs)
    for value in reversed(graph.ancestors(graph.outputs)):
        if value not in reached or value not in graph.makers or not graph.varies[value]:
            continue
        if is_affine(graph, value):
            reached.update(graph.makers[value].inputs)
        elif (parts := squared_parts(graph, value)) is not None:
            squares[value] = parts
        else:
            others.append(value)
    # A square that also feeds a nonlinear step has no constant weight.
    inside = set(graph.ancestors(others))
    return {value: parts for value, parts in squares.items() if value not in inside}, not others

"""Problems in which a weighted ℓ1 norm meets one smooth function of Ax, as a cost or as a bound."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..form.blocks import Block, Epigraph, Nonpositive
from ..form.recovery import SparseRecovery
from ..form.standard import StandardForm
from ..inputs.operators import Operator
from ..numerics import limits
from ..numerics.trees import replace
from ..runtime.sources import UNREADABLE
from ..terms import L1, L2
from .hoisting import Hoisted
from .unfolding.graph import Graph
from .unfolding.relaxation import UNPRESUMED


class LinearModel(NamedTuple):
    """Σ weightsᵢ|xᵢ| − mu‖x‖ is minimised plus loss(Ax) or, if it `is_bound`, subject to loss(Ax) ≤ 0."""

    A: Operator
    # Its second argument, at least one, widens a loss that is not convex.
    loss: Callable[[Array, Array], Array]
    weights: Array
    is_bound: bool
    # The rows' multipliers at Ax, if that of the loss is one.
    multipliers: Callable[[Array], Array]
    mu: Array | None = None
    first_widening: Callable[[], Array] | None = None


def linear_model(form: StandardForm) -> LinearModel | None:
    """The form as such a model, if it is one and its matrix is dense and large."""
    if form.user.recovery is not None:
        return _of_recovery(form.user.recovery, form.layout.dtype) if is_large(form.user.recovery.A) else None
    prox = form.prox
    is_bound = bool(form.row_count)
    if form.has_kinks or form.rows_have_kinks or form.hinges is not None or form.user.tightened is not None:
        return None
    if prox.domain is not None or not prox.summands or form.layout.is_complex or form.lacks_curvature:
        return None
    if not all(type(summand.term) is L1 for summand in prox.summands):
        return None
    if is_bound and not (len(form.blocks) == 1 and _is_one_bound(form.blocks[0])):
        return None
    like = form.layout.like
    data = jax.tree.leaves(form.user.rows if is_bound else form.user.smooth)
    if not any(np.size(leaf) > limits.SMALL_MATRIX for leaf in data):
        return None
    try:
        if is_bound:
            cost = Graph(Hoisted(form.user.smooth_part, like))
            if cost.varies[cost.outputs[0]]:
                return None
        function = (lambda x: form.user.rows(x, x)) if is_bound else form.user.smooth_part
        found = _through_one_product(Graph(Hoisted(function, like)))
    except UNREADABLE:
        return None
    if found is None or not is_large(found[0]):
        return None
    A, rest = found
    weights = jax.grad(prox.value)(jnp.ones(like.shape, like.dtype))
    if not is_bound:
        return LinearModel(A, lambda z, _: rest(z), weights, False, lambda z: z[:0])
    level = form.blocks[0].level if isinstance(form.blocks[0], Epigraph) else lambda rows: rows
    return LinearModel(A, lambda z, _: level(rest(z))[0], weights, True, lambda z: _slope(level, rest(z)))


def is_large(A: Operator) -> bool:
    """Whether the matrix is worth taking some columns of."""
    if not A.is_dense or A.output_shape is None:
        return False
    (rows,), (columns,) = A.output_shape, A.input_shape
    return rows * columns > limits.SMALL_MATRIX and min(rows, columns) > limits.FEW_VARIABLES


def _slope(level: Callable[[Array], Array], rows: Array) -> Array:
    return jax.grad(lambda rows: level(rows)[0])(rows)


def _is_one_bound(block: Block) -> bool:
    """Whether the block is one smooth inequality. A norm is smooth wherever a bound on it binds."""
    if isinstance(block, Epigraph):
        sizes = [term.size for term in block.terms if type(term.summand.term) is L2]
        return block.size == 1 + sum(sizes)
    return isinstance(block, Nonpositive) and block.size == 1


def _of_recovery(data: SparseRecovery, dtype: np.dtype) -> LinearModel:
    def loss(z: Array, widening: Array) -> Array:
        return (replace(data, gamma=widening * data.gamma).loss_at(z) - data.delta) / data.loss_unit

    widening = (lambda: data.first_width / data.gamma) if data.needs_graduation else None
    weights = jnp.ones(data.A.input_shape, dtype)
    return LinearModel(data.A, loss, weights, True, lambda z: jnp.ones(1, dtype), data.mu, widening)


def _through_one_product(graph: Graph) -> tuple[Operator, Callable[[Array], Array]] | None:
    """A and g, if the function is g(Ax)."""
    (output,) = graph.outputs
    like = graph.types[0]
    # The model only gives a start, so it may take traced weights to be positive.
    idle = {value for value, step in graph.makers.items() if step.parameters.get("name") == UNPRESUMED}
    needed = graph.ancestors([output], without=idle)
    steps = [graph.makers[value] for value in needed if value in graph.makers and graph.varies[value]]
    product = next((step for step in steps if step.name == "dot_general"), None)
    if product is None or sum(graph.varies[value] for value in product.inputs) != 1:
        return None
    side = int(graph.varies[product.inputs[0]])
    matrix = product.inputs[side]
    vector = product.inputs[1 - side]
    (image,) = product.outputs
    contracted, batched = product.parameters["dimension_numbers"]
    if graph.types[matrix].ndim != 2 or len(contracted[side]) != 1 or batched[side]:
        return None
    positions = graph.positions(vector)
    if positions is None or not np.array_equal(positions, np.arange(like.size)):
        return None
    if graph.types[image].dtype != like.dtype or 0 in graph.ancestors([output], without={image, *idle}):
        return None
    zeros = jnp.zeros(like.shape, like.dtype)
    A = jnp.asarray(graph.evaluate([matrix], zeros, {})[matrix])
    return (
        Operator.of(A if contracted[side][0] else A.T, None),
        lambda z: graph.evaluate([output], zeros, {image: lambda _: z})[output],
    )

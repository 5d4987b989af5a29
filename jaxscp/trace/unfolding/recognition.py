"""The steps that have a kink. Each is a maximum, a minimum or a norm of pieces along a last axis,
the largest eigenvalue of some matrices, or a nuclear norm."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...form.cone_block import embedded
from .graph import COPIES, Graph

ABS, PAIR, TOP, NORM, EIGENVALUE, NUCLEAR = range(6)
COMPARISONS = {"lt", "le", "gt", "ge"}
Spread = Callable[[Array], Array]


class Part(NamedTuple):
    """Some of a kink's pieces: a value, laid out with the kink's shape and one more axis."""

    value: int
    spread: Spread


class Kink(NamedTuple):
    kind: int
    parts: list[Part]
    convexity: int = 1  # −1 for a minimum


def kink_at(graph: Graph, value: int) -> Kink | None:
    step = graph.makers.get(value)
    aval = graph.types[value]
    if step is None or not graph.varies[value] or graph.kind(value) != "f" or not aval.size:
        return None
    convexity = -1 if step.name.endswith("min") else 1
    if (spectral := _spectral_kink(graph, value)) is not None:
        return spectral
    if step.name == "abs":
        is_complex = graph.types[step.inputs[0]].dtype.kind == "c"
        return Kink(NORM if is_complex else ABS, [Part(step.inputs[0], _as_pieces)])
    if step.name in ("max", "min"):
        # A constant comes last: the kink is then that constant plus a hinge.
        operands = sorted(step.inputs, key=lambda i: not graph.varies[i])
        return Kink(PAIR, [_broadcast(Part(i, _as_pieces), aval.shape) for i in operands], convexity)
    if step.name in ("reduce_max", "reduce_min"):
        return Kink(TOP, [_reduced(Part(step.inputs[0], _as_pieces), step.parameters["axes"])], convexity)
    is_root = step.name == "sqrt" or (step.name == "pow" and graph.number(step.inputs[1]) == 0.5)
    parts = squared_parts(graph, step.inputs[0]) if is_root else None
    return None if parts is None else Kink(NORM, parts)


def _spectral_kink(graph: Graph, value: int) -> Kink | None:
    """An EIGENVALUE's pieces are a stack of real symmetric matrices, along three last axes."""
    step = graph.makers[value]
    shape = graph.types[value].shape
    if step.name not in ("reduce_max", "reduce_min", "reduce_sum", "slice"):
        return None
    given = graph.makers.get(step.inputs[0])
    is_absolute = given is not None and given.name == "abs" and step.name != "slice"
    spectrum = given.inputs[0] if given is not None and is_absolute else step.inputs[0]
    maker = graph.makers.get(spectrum)
    if maker is None or (maker.name, maker.outputs.index(spectrum)) not in (("svd", 0), ("eigh", 1)):
        return None
    *stack, length = graph.types[spectrum].shape
    is_singular = maker.name == "svd" or is_absolute
    axes = step.parameters.get("axes", ())
    matrices = jnp.asarray if maker.name == "svd" else partial(_hermitian, maker.parameters["lower"])
    if step.name == "slice":
        place = step.parameters["start_indices"][-1]
        if shape != (*stack, 1) or place not in (0, length - 1) or maker.parameters["subset_by_index"]:
            return None
        is_largest = length == 1 or (place == 0) == is_singular
    elif len(stack) not in axes:
        return None
    elif step.name == "reduce_sum":
        return Kink(NUCLEAR, [Part(maker.inputs[0], matrices)]) if is_singular else None
    else:
        is_largest = step.name == "reduce_max"
    if is_singular and not is_largest:
        return None

    def spread(array: Array) -> Array:
        own = _dilated(matrices(array)) if is_singular else matrices(array)
        own = embedded(own) if jnp.iscomplexobj(own) else own
        reduced = [axis for axis in axes if axis < len(stack)]
        return jnp.moveaxis(own, reduced, range(len(stack))[len(stack) - len(reduced) :]).reshape(
            *shape, -1, *own.shape[-2:]
        )

    return Kink(EIGENVALUE, [Part(maker.inputs[0], spread)], 1 if is_largest else -1)


def _hermitian(is_lower: bool, matrices: Array) -> Array:
    """`eigh` reads only one triangle."""
    is_read = np.tri(matrices.shape[-1], dtype=bool)
    own = jnp.where(is_read if is_lower else is_read.T, matrices, matrices.mT.conj())
    return (own + own.mT.conj()) / 2 if jnp.iscomplexobj(own) else own


def _dilated(matrices: Array) -> Array:
    """Its eigenvalues are plus and minus their singular values."""
    *stack, height, width = matrices.shape
    corner = jnp.pad(matrices, [*[(0, 0)] * len(stack), (0, width), (height, 0)])
    return corner + corner.mT.conj()


def power_of(graph: Graph, value: int) -> tuple[int, float] | None:
    """The base and the exponent, if `value` is a power with a known exponent."""
    step = graph.makers.get(value)
    if step is None:
        return None
    exponent = {
        "square": lambda: 2,
        "integer_pow": lambda: step.parameters["y"],
        "pow": lambda: graph.number(step.inputs[1]),
        "mul": lambda: 2 if step.inputs[0] == step.inputs[1] else None,
    }.get(step.name, lambda: None)()
    return None if exponent is None else (step.inputs[0], exponent)


def squared_parts(graph: Graph, value: int, depth: int = 0) -> list[Part] | None:
    """The parts whose squares add up to `value`. With a constant among them, its root is smooth."""
    value = graph.source(value)
    step = graph.makers.get(value)
    shape = graph.types[value].shape
    if step is None or not graph.varies[value] or depth > 16:
        return None
    if (power := power_of(graph, value)) is not None:
        base = graph.makers.get(power[0])
        if power[1] == 2 and base is not None and base.name == "sqrt":
            return squared_parts(graph, base.inputs[0], depth + 1) or [Part(power[0], _as_pieces)]
        bare = base.inputs[0] if base is not None and base.name == "abs" else power[0]
        return [Part(bare, _as_pieces)] if power[1] == 2 else None
    if step.name == "real" and (product := graph.makers.get(step.inputs[0])) and product.name == "mul":
        conjugate = graph.makers.get(product.inputs[1])
        is_modulus = conjugate and conjugate.name == "conj" and conjugate.inputs[0] == product.inputs[0]
        return [Part(product.inputs[0], _as_pieces)] if is_modulus else None
    if step.name == "dot_general" and step.inputs[0] == step.inputs[1] and not shape:
        is_vector = graph.types[step.inputs[0]].ndim == 1 and graph.types[value].dtype.kind == "f"
        return [_reduced(Part(step.inputs[0], _as_pieces), (0,))] if is_vector else None
    is_reshape = step.name in ("broadcast_in_dim", "reshape", "squeeze")
    is_reshape = is_reshape and graph.types[step.inputs[0]].size == graph.types[value].size
    if step.name not in ("add", "reduce_sum") and not is_reshape:
        return None
    found = [squared_parts(graph, i, depth + 1) for i in step.inputs]
    if any(each is None for each in found) or (step.name == "reshape" and step.parameters["dimensions"]):
        return None
    parts = [part for each in found for part in each or ()]
    if step.name == "reduce_sum":
        return [_reduced(part, step.parameters["axes"]) for part in parts]
    return [(_reshaped if is_reshape else _broadcast)(part, shape) for part in parts]


def _as_pieces(array: Array) -> Array:
    array = jnp.asarray(array)
    return jnp.stack([array.real, array.imag], -1) if jnp.iscomplexobj(array) else array[..., None]


def _then(part: Part, spread: Spread) -> Part:
    return Part(part.value, lambda array: spread(part.spread(array)))


def _broadcast(part: Part, shape: tuple[int, ...]) -> Part:
    return _then(part, lambda pieces: jnp.broadcast_to(pieces, (*shape, pieces.shape[-1])))


def _reshaped(part: Part, shape: tuple[int, ...]) -> Part:
    return _then(part, partial(jnp.reshape, shape=(*shape, -1)))


def _reduced(part: Part, axes: tuple[int, ...]) -> Part:
    def spread(pieces: Array) -> Array:
        kept = [axis for axis in range(pieces.ndim - 1) if axis not in axes]
        moved = pieces.transpose(*kept, *axes, pieces.ndim - 1)
        return moved.reshape(*moved.shape[: len(kept)], -1)

    return _then(part, spread)


def place_of(graph: Graph, operands: tuple[int, ...]) -> Any:
    """Roughly where these tie: the value that they are shifts and multiples of, and whether at its zero.

    Kinks of one place may cancel, as the two do that make up a Huber loss.
    """
    bases = set()
    is_shifted = False
    for value in operands:
        is_shifted |= not graph.varies[value] and graph.number(value) != 0
        while graph.varies[value] and (step := graph.makers.get(value)):
            varying = [i for i in step.inputs if graph.varies[i]]
            shifts = step.name in ("add", "sub")
            if len(varying) > 1 or not (shifts or step.name in {"neg", "abs", "mul", "div", *COPIES}):
                break
            # The shift that makes a residual of a prediction is part of the value.
            if shifts and any(graph.types[i].size > 1 for i in step.inputs if not graph.varies[i]):
                break
            is_shifted = is_shifted or shifts
            value = varying[0]
        bases |= {value} if graph.varies[value] else set()
    return frozenset(bases), is_shifted

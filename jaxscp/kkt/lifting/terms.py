"""A term as rows with barriers, and a linear function of t that bounds it from above."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...form.cone_block import embedded
from ...numerics import limits
from ...numerics.arrays import positive_or
from ...numerics.flat import from_real
from ...numerics.indexing import summed, take
from ...runtime.indices import reader
from ...terms import L1, L2, GroupL2, Hinge, LInf, Max, Nuclear, Summand, TopK
from ..barriers import Semidefinite
from .builder import BELOW, HEAD, KINK, TAIL, Builder, Duals, Multipliers, NoBarrier, Rows


class Operand(NamedTuple):
    """What a term applies to."""

    like: Any
    sources: np.ndarray
    duals: Multipliers  # the term's subgradient, times `multiplier`
    multiplier: Multipliers | None = None  # the multiplier of the constraint that it is in, if any


class LinearBound(NamedTuple):
    sources: np.ndarray
    coefficients: Any


class _Weighted(NamedTuple):
    """An operand times the term's weights, and the multipliers of that."""

    sources: np.ndarray
    weights: Array
    values: Callable[[Array], Array]
    shares: Multipliers
    multiplier: Multipliers


def add_term(builder: Builder, summand: Summand, operand: Operand) -> list[LinearBound]:
    """Add the term's rows, and return the linear function of t that stands for it."""
    term: Any = summand.term
    like, sources = operand.like, operand.sources
    kind = type(term)
    is_real = like.dtype.kind != "c"
    if kind not in (L1, L2, GroupL2, Nuclear) and not (is_real and kind in (Hinge, Max, LInf, TopK)):
        raise NoBarrier(f"{kind.__name__} has no barrier")
    # The term itself knows best what is wrong with a weight's shape.
    jax.eval_shape(term.value, like)
    weights = summand.scale * term.weight
    labels = _labels(builder, term, like)
    count = (kind is GroupL2 and term.group_count) or int(labels.max()) + 1
    if kind is GroupL2:
        is_by_rows = term.labels is None and term.group_size is None
        weights = take(jnp.broadcast_to(weights, like.shape[:-1] if is_by_rows else (count,)).ravel(), labels)
    else:
        weights = jnp.broadcast_to(weights, like.shape).ravel()
    if not is_real:
        weights = jnp.tile(weights, 2)
        labels = np.tile(labels, 2)
    own = _Weighted(
        sources,
        weights,
        lambda all_sources: weights * take(all_sources, sources),
        lambda duals: operand.duals(duals) / positive_or(weights, jnp.inf),
        operand.multiplier or (lambda _: 1.0),
    )
    if kind in (L1, Hinge) and is_real and operand.multiplier is None:
        builder.add(Rows(KINK, sources.size, own.shares, labels=-int(kind is L1)), sources, weights)
        return []
    if kind is Hinge:
        return _add_hinges(builder, own)
    if kind is L1 and is_real:
        return _add_magnitudes(builder, own)
    if kind in (Max, LInf):
        return _add_maximum(builder, own, (1, -1) if kind is LInf else (1,))
    if kind is TopK:
        return _add_top_k(builder, own, min(term.k, sources.size))
    if kind is Nuclear:
        return _add_nuclear(builder, own, like)
    return _add_norms(builder, own, labels, count)


def _labels(builder: Builder, term: Any, like: Any) -> np.ndarray:
    """The norm that each entry belongs to."""
    if type(term) is not GroupL2:
        return np.arange(like.size) * (type(term) is L1)
    if term.labels is None:
        return np.arange(like.size) // (term.group_size or like.shape[-1])
    if len(builder.pieces) not in builder.groups:
        if (read := reader(term.labels)) is None:
            raise NoBarrier("GroupL2's groups are traced")
        builder.groups[len(builder.pieces)] = read().ravel()
    return builder.groups[len(builder.pieces)]


def _add_hinges(builder: Builder, own: _Weighted) -> list[LinearBound]:
    """Each is the least bound on both its entry and zero. As (|u| + u) / 2, a mask of −1e16 would cancel."""
    size = own.sources.size
    bounds = builder.new_auxiliary(size, lambda sources: jnp.maximum(own.values(sources), 0))
    _add_below(builder, own, (1,), bounds)
    builder.add(Rows(BELOW, size, lambda duals: own.multiplier(duals) - own.shares(duals)), bounds, -1.0)
    return [LinearBound(bounds, 1.0)]


def _add_norms(builder: Builder, own: _Weighted, labels: np.ndarray, count: int) -> list[LinearBound]:
    norms = builder.new_auxiliary(
        count, lambda sources: jnp.sqrt(summed(own.values(sources) ** 2, labels, count))
    )
    cones = builder.new_second_order_cones(count)
    builder.add(Rows(HEAD, count, lambda duals: -own.multiplier(duals), labels=cones), norms)
    builder.add(Rows(TAIL, labels.size, own.shares, labels=cones[labels]), own.sources, own.weights)
    return [LinearBound(norms, 1.0)]


def _add_magnitudes(builder: Builder, own: _Weighted) -> list[LinearBound]:
    """Each entry's magnitude is the least bound on both the entry and its negative."""

    def shares(sign: int, duals: Duals) -> Array:
        return (own.multiplier(duals) + sign * own.shares(duals)) / 2

    size = own.sources.size
    bounds = builder.new_auxiliary(size, lambda sources: jnp.abs(own.values(sources)))
    for sign in (1, -1):
        piece = builder.add(Rows(BELOW, size, partial(shares, sign)), own.sources, sign * own.weights)
        builder.link(piece, np.arange(size), bounds, -1.0)
    return [LinearBound(bounds, 1.0)]


def _add_below(builder: Builder, own: _Weighted, signs: tuple[int, ...], *ceilings: np.ndarray) -> None:
    """Each signed entry is at most the sum of its `ceilings`."""

    def shares(sign: int, duals: Duals) -> Array:
        return sign * own.shares(duals)

    for sign in signs:
        piece = builder.add(
            Rows(BELOW, own.sources.size, partial(shares, sign)), own.sources, sign * own.weights
        )
        for each in ceilings:
            builder.link(piece, np.arange(own.sources.size), each, -1.0)


def _add_maximum(builder: Builder, own: _Weighted, signs: tuple[int, ...]) -> list[LinearBound]:
    top = builder.new_auxiliary(
        1, lambda sources: jnp.max(jnp.stack([s * own.values(sources) for s in signs]))
    )
    _add_below(builder, own, signs, top)
    return [LinearBound(top, 1.0)]


def _add_top_k(builder: Builder, own: _Weighted, k: int) -> list[LinearBound]:
    """The top-k norm is the least of k level + Σ max(|uᵢ| − level, 0), over levels that are not negative."""

    def least(sources: Array) -> Array:
        sizes = jnp.abs(own.values(sources))
        # Any level between the k-th size and the next will do. Halfway, no row is only weakly active.
        level = jnp.mean(jnp.sort(jnp.append(sizes, 0))[sizes.size - k :][:2])
        return jnp.append(jnp.maximum(sizes - level, 0), level)

    def unused(duals: Duals) -> Array:
        sizes = jnp.abs(own.shares(duals))
        return jnp.append(own.multiplier(duals) - sizes, k * own.multiplier(duals) - jnp.sum(sizes))

    entries = builder.new_auxiliary(own.sources.size + 1, least)
    _add_below(builder, own, (1, -1), entries[:-1], entries[-1:])
    builder.add(Rows(BELOW, entries.size, unused), entries, -1.0)
    return [LinearBound(entries, np.r_[np.ones(own.sources.size), k])]


def _add_nuclear(builder: Builder, own: _Weighted, like: Any) -> list[LinearBound]:
    """The norm is half the least trace of a semidefinite [[U, X], [Xᵀ, V]] (Fazel, Hindi and Boyd, 2001).

    The real form of a complex X has each singular value twice.
    """
    copies = 2 if like.dtype.kind == "c" else 1
    if like.ndim != 2 or copies * sum(like.shape) > limits.NUCLEAR_ORDER:
        raise NoBarrier(f"Nuclear's barrier pays only up to {limits.NUCLEAR_ORDER} rows and columns together")
    height = copies * like.shape[0]
    family = Semidefinite(1, copies * sum(like.shape))
    rows, columns = family.upper
    in_corners = np.flatnonzero((rows < height) == (columns < height))

    def matrix(flat: Array) -> Array:
        return embedded(from_real(flat, like)) if copies == 2 else flat.reshape(like.shape)

    def least(sources: Array) -> Array:
        u, values, vt = jnp.linalg.svd(matrix(own.values(sources)), full_matrices=False)
        both = jnp.concatenate([u, vt.T])
        return take(family.packed(jnp.matmul(both * values, both.T, precision="highest")), in_corners)

    def multipliers(duals: Duals) -> Array:
        corner = jnp.pad(matrix(own.shares(duals)), ((0, family.order - height), (height, 0)))
        return family.packed(corner - own.multiplier(duals) * np.eye(family.order, dtype=corner.dtype)) / (
            2 * copies
        )

    entries = builder.new_auxiliary(in_corners.size, least)
    piece = builder.add_blocks(family, multipliers)
    builder.link(piece, in_corners, entries)
    # Each entry of X's real form is one of the operand's, with a sign. They are numbered from one.
    numbers = np.arange(1, own.sources.size + 1).reshape(copies, *like.shape)
    numbers = np.block([[numbers[0], -numbers[1]], [numbers[1], numbers[0]]]) if copies == 2 else numbers[0]
    weights = (2**0.5 * np.sign(numbers).ravel()).astype(own.weights.dtype) * own.weights[0]
    builder.link(piece, family.places[:height, height:], own.sources[np.abs(numbers) - 1], weights)
    return [LinearBound(entries[(rows == columns)[in_corners]], 0.5 / copies)]

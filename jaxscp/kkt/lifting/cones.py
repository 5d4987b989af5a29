"""A conic constraint as rows with barriers. `table` has the sources of each cone's point in a row."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...cones import ExponentialCone, NonnegativeCone, NormCone, PowerCone, PSDCone, SecondOrderCone
from ...form.cone_block import ConeBlock
from ...numerics.arrays import positive_or
from ...numerics.indexing import take
from ..barriers import Exponential, Power, Semidefinite
from .builder import BELOW, HEAD, TAIL, Builder, Duals, NoBarrier, Rows, of_rows


def add_cones(builder: Builder, block: ConeBlock, own: np.ndarray) -> None:
    cone: Any = block.cone
    kind = type(cone)
    table = own.reshape(-1, *block.shape)
    if kind is NonnegativeCone:
        builder.add(Rows(BELOW, own.size, lambda duals: -take(duals.y, own)), own, -1.0)
    elif kind in (NormCone, SecondOrderCone) and cone.p == 2:
        _add_second_order(builder, table)
    elif kind is NormCone and cone.p == math.inf:
        _add_largest(builder, table)
    elif kind is NormCone and cone.p == 1:
        _add_sum(builder, table)
    elif kind is NormCone:
        _add_p_norm(builder, table, cone.p)
    elif kind is PSDCone:
        _add_semidefinite(builder, table)
    elif kind in (ExponentialCone, PowerCone):
        family = Power(len(table), cone.alpha) if kind is PowerCone else Exponential(len(table))
        piece = builder.add_blocks(family, of_rows(own))
        builder.link(piece, np.arange(own.size), own)
        builder.make_elastic(piece)
    else:
        raise NoBarrier(f"{kind.__name__} has no barrier")


def _add_second_order(builder: Builder, table: np.ndarray) -> None:
    heads = table[:, -1]
    tails = table[:, :-1].ravel()
    cones = builder.new_second_order_cones(len(table))
    builder.make_elastic(builder.add(Rows(HEAD, heads.size, of_rows(heads), labels=cones), heads))
    builder.add(Rows(TAIL, tails.size, of_rows(tails), labels=np.repeat(cones, table.shape[1] - 1)), tails)


def _add_semidefinite(builder: Builder, table: np.ndarray) -> None:
    family = Semidefinite(*table.shape[:2])
    piece = builder.add_blocks(family, lambda duals: family.packed(take(duals.y, table)).ravel())
    # Both of a pair of entries count, so that the multipliers are symmetric.
    rows = np.arange(family.count)[:, None, None] * family.width + family.places
    builder.link(piece, rows, table, np.tile(1 / family.weights[family.places].ravel(), family.count))
    builder.make_elastic(piece)


def _add_largest(builder: Builder, table: np.ndarray) -> None:
    """±uᵢ ≤ t."""
    tails = table[:, :-1].ravel()
    heads = np.repeat(table[:, -1], table.shape[1] - 1)
    for sign in (1, -1):
        piece = builder.add(Rows(BELOW, tails.size, _signed(tails, sign)), tails, sign)
        builder.link(piece, np.arange(tails.size), heads, -1.0)


def _signed(sources: np.ndarray, sign: int) -> Any:
    return lambda duals: sign * take(duals.y, sources)


def _add_total(builder: Builder, table: np.ndarray, shares: np.ndarray, p: float) -> None:
    """Σ rᵢ ≤ t."""
    heads = table[:, -1]
    piece = builder.add(Rows(BELOW, heads.size, lambda duals: -take(duals.y, heads) / p), heads, -1.0)
    builder.link(piece, np.arange(heads.size)[:, None], shares.reshape(heads.size, -1))


def _add_sum(builder: Builder, table: np.ndarray) -> None:
    """±uᵢ ≤ rᵢ."""
    tails = table[:, :-1].ravel()
    heads = np.repeat(table[:, -1], table.shape[1] - 1)
    shares = builder.new_auxiliary(tails.size, lambda sources: jnp.abs(take(sources, tails)))
    _add_total(builder, table, shares, 1)

    def halves(sign: int) -> Any:
        return lambda duals: (sign * take(duals.y, tails) - take(duals.y, heads)) / 2

    for sign in (1, -1):
        piece = builder.add(Rows(BELOW, tails.size, halves(sign)), tails, sign)
        builder.link(piece, np.arange(tails.size), shares, -1.0)


def _add_p_norm(builder: Builder, table: np.ndarray, p: float) -> None:
    """|uᵢ| ≤ rᵢ^(1/p) t^(1 − 1/p), which is a power cone for each entry."""
    tails, heads = table[:, :-1], table[:, -1:]

    def least(sources: Array) -> Array:
        sizes = jnp.abs(take(sources, tails))
        top = positive_or(jnp.max(sizes, axis=1, keepdims=True), 1)
        norms = top * jnp.sum((sizes / top) ** p, axis=1, keepdims=True) ** (1 / p)
        height = jnp.maximum(take(sources, heads), norms)
        powers = (sizes / positive_or(height, 1)) ** p
        # A cone that is slack leaves each of its power cones slack too.
        return (height * (powers + (1 - powers.sum(axis=1, keepdims=True)) / (tails.shape[1] + 1))).ravel()

    def multipliers(duals: Duals) -> Array:
        own = take(duals.y, tails)
        multiplier = jnp.maximum(-take(duals.y, heads), 0)
        on_height = (
            multiplier
            * (1 - 1 / p)
            * jnp.minimum(jnp.abs(own) / positive_or(multiplier, 1), 1) ** (p / (p - 1))
        )
        return jnp.stack([0 * own - multiplier / p, -on_height, own], axis=-1).ravel()

    shares = builder.new_auxiliary(tails.size, least).reshape(tails.shape)
    _add_total(builder, table, shares, p)
    piece = builder.add_blocks(Power(tails.size, 1 / p), multipliers)
    builder.link(
        piece, np.arange(3 * tails.size), np.stack(np.broadcast_arrays(shares, heads, tails), -1).ravel()
    )
    builder.make_elastic(piece)

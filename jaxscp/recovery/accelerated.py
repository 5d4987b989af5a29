"""Accelerated ball steps for a `LinearModel`, on some of its columns.

A step is the moving ball's, taken from an extrapolated point. As in greedy FISTA (Liang, Luo and Schönlieb,
2022), the whole last move is carried on, unless it opposed its step. The level, which is one
over the loss's multiplier, is the threshold of the prox. It is held above a falling floor, so that the
iterates stay sparse.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..numerics import tolerances
from ..numerics.arrays import direction, largest, norm, positive_or, squared
from ..numerics.trees import cast, select
from ..trace.linear_model import LinearModel

# The steps have settled at a level once the residual is under this share of it.
SETTLED = 0.7
# The floor, and the loss's width, then fall by this factor.
_FALL = 0.75
# A step grows by this factor while it can.
_GROWTH = 1.04
# It is refused if it is too long by this factor. With whole momentum, steps diverge at 4/3.
_TOO_LONG = 1.3
_dot = partial(jnp.matmul, precision="highest")


class Continuation(NamedTuple):
    """What the steps have learned, which holds for any columns."""

    level: Array
    floor: Array
    widening: Array
    length: Array  # of a step, for columns of unit norm
    error: Array  # the residual over the level
    is_settled: Array  # the level, and the loss's width, are the problem's own
    steps: Array
    accepted_steps: Array


class ExactPoint(NamedTuple):
    """A point, with Ax and the loss's gradient in x."""

    x: Array
    image: Array
    slope: Array


class _Steps(NamedTuple):
    continuation: Continuation
    points: tuple[Array, Array]  # x and Ax
    centers: tuple[Array, Array]  # the same for the extrapolated point
    is_rounded: Array  # the step is lost in the products' rounding, and needs a nearer anchor


def real_inner(a: Array, b: Array) -> Array:
    return jnp.sum((a.conj() * b).real)


def image_slope(model: LinearModel, image: Array, widening: Array) -> tuple[Array, Array]:
    value, slope = jax.value_and_grad(model.loss)(image, widening)
    return value, slope.conj()


def descend(
    model: LinearModel,
    columns: Array,
    anchor: ExactPoint,
    continuation: Continuation,
    goes_on: Callable[[Array, Continuation], Array],
) -> tuple[Array, Array, Continuation]:
    """x and Ax after steps from `anchor`. It and the model's weights are those of the `columns`.

    Those are in single precision, which halves the cost of a product, and multiply only differences
    from the anchor. So the error shrinks with the distance, and steps that start near their end lose nothing.
    """
    real = continuation.level.dtype
    norms = positive_or(jnp.sqrt(jnp.sum(squared(columns), axis=0)), 1).astype(real)
    first_slope = image_slope(model, anchor.image, continuation.widening)[1]

    def step(state: _Steps) -> _Steps:
        continuation, (x, last_image), (center, center_image), _ = state
        value, loss_slope = image_slope(model, center_image, continuation.widening)
        # With the first-order part exact, the value's rounding error is of the second order.
        value += real_inner(anchor.slope, center - anchor.x) - real_inner(
            first_slope, center_image - anchor.image
        )
        change = _dot(cast(loss_slope - first_slope, jnp.float32).conj(), columns).conj()
        # In these units the columns have unit norm.
        slope = (anchor.slope + change.astype(x.dtype)) / norms
        weights = model.weights / norms
        if model.mu is not None:
            weights *= 1 - model.mu * jnp.abs(x) / positive_or(norm(x), 1)
        target = norms * center - continuation.length * slope
        level = jnp.maximum(
            _own_level(model, continuation, jnp.abs(target), weights, value, slope), continuation.floor
        )
        trial = (
            direction(target)
            * jnp.maximum(jnp.abs(target) - continuation.length * level * weights, 0)
            / norms
        )
        image = anchor.image + _dot(columns, cast(trial - anchor.x, jnp.float32)).astype(anchor.image.dtype)

        move = norms * (trial - center)
        new_value, new_slope = image_slope(model, image, continuation.widening)
        curvature = real_inner(new_slope - loss_slope, image - center_image) / positive_or(
            real_inner(move, move), 1
        )
        accepted = jnp.isfinite(new_value) & (curvature * continuation.length <= _TOO_LONG)
        fitting = 1 / positive_or(curvature, 0)
        longer = jnp.clip(fitting, continuation.length, _GROWTH * continuation.length)
        shorter = jnp.clip(jnp.nan_to_num(fitting), 1e-3 * continuation.length, continuation.length / 2)
        error = largest(norms * move) / (continuation.length * level * largest(model.weights))
        moved = _eased(model, continuation._replace(level=level, length=longer, error=error), new_value)
        continuation = select(accepted, moved, continuation._replace(length=shorter))
        continuation = continuation._replace(
            steps=continuation.steps + 1, accepted_steps=continuation.accepted_steps + accepted
        )
        momentum = real_inner(move, norms * (trial - x)) >= 0
        centers = trial + momentum * (trial - x), image + momentum * (image - last_image)
        is_rounded = norm(move) < tolerances.rounded_step(columns) * norm(norms * (trial - anchor.x))
        # A loss may overflow at the extrapolated point, and no shorter step would then help.
        kept = state.points, select(jnp.isfinite(value), state.centers, state.points), state.is_rounded
        return _Steps(continuation, *select(accepted, ((trial, image), centers, is_rounded), kept))

    points = anchor.x, anchor.image
    first = _Steps(continuation._replace(is_settled=jnp.array(False)), points, points, jnp.array(False))
    end = jax.lax.while_loop(lambda s: goes_on(s.points[0], s.continuation) & ~s.is_rounded, step, first)
    return *end.points, end.continuation


def _own_level(
    model: LinearModel, continuation: Continuation, sizes: Array, weights: Array, value: Array, slope: Array
) -> Array:
    """The level that puts the step on the ball: Σ min(sizes, length × level × weights)² is then `room`.

    That sum is concave and piecewise linear in the level's square, and the last level is a close guess.
    """
    if not model.is_bound:
        return jnp.ones_like(value)
    room = continuation.length * (continuation.length * real_inner(slope, slope) - 2 * value)
    threshold = continuation.length * continuation.level
    for _ in range(2):
        is_free = sizes > threshold * weights
        spare = room - jnp.sum(jnp.where(is_free, 0, sizes**2))
        free_weight = positive_or(jnp.sum(jnp.where(is_free, weights**2, 0)), largest(weights) ** 2)
        threshold = jnp.sqrt(jnp.maximum(spare, 0) / free_weight)
    return threshold / continuation.length


def _eased(model: LinearModel, continuation: Continuation, value: Array) -> Continuation:
    """`continuation` with the floor lower, or the loss narrower, once the steps have caught up with them."""
    is_held = continuation.level <= continuation.floor
    is_close = continuation.error < SETTLED
    floor = jnp.where(is_held & ~is_close, continuation.floor, _FALL * continuation.level)
    narrows = ~is_held & is_close & (value < 0.2)
    widening = jnp.where(narrows, jnp.maximum(_FALL * continuation.widening, 1), continuation.widening)
    # A Lorentzian's curvature goes with one over its width's square.
    length = continuation.length * (widening / continuation.widening) ** 2
    is_settled = ~is_held & (continuation.widening == 1)
    return continuation._replace(floor=floor, widening=widening, length=length, is_settled=is_settled)

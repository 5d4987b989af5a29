"""A start for a large `LinearModel`, from steps on a working set of its columns."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..inputs.operators import Operator
from ..methods import Method
from ..numerics import limits, tolerances
from ..numerics.arrays import all_finite, direction, largest, norm, positive_or, squared
from ..numerics.branches import only_if
from ..numerics.trees import cast, select
from ..solution import WarmStart
from ..trace.linear_model import LinearModel
from .accelerated import SETTLED, Continuation, ExactPoint, descend, image_slope, real_inner
from .base import Start

# A set is full, and is chosen again, once this share of its free places is taken.
_FULL = 0.5
# A full set gives way to a larger one if this share of all its places is taken.
_OUTGROWN = 0.85
# New columns raise the level by at most this factor. More would throw a nonconvex loss out of its basin.
_REBOUND = 2
# While many columns are missing, a set is solved only to this residual, over the level.
_ROUGH = 0.1
# While few are, it is solved to this one.
_CLOSE = 1e-2
# A set is stale once the level is this share of that at which a column outside it would enter.
_STALE = 0.4


class _Search(NamedTuple):
    anchor: ExactPoint
    continuation: Continuation
    missing: Array  # how many entries at zero would move
    is_close: Array  # the last set was solved closely
    is_full: Array
    done: Array


def working_set_sizes(A: Operator) -> list[int]:
    """The numbers of columns that a set may have.

    The first suits a sparse solution. The second holds any, since none needs more nonzeros than rows.
    """
    assert A.output_shape is not None
    (rows,), (columns,) = A.output_shape, A.input_shape
    first = max(min(rows // 2, columns // 4), limits.LEAST_WORKING_SET) // 8 * 8
    second = rows * 5 // 32 * 8 + 8
    last = second if 3 * second < 2 * columns else columns
    return [first, last] if 2 * first <= last else [last]


def working_set_start(model: LinearModel, x: Array, warm: WarmStart | None, tol: Any, limit: Any) -> Start:
    """Steps on the columns that look most useful, chosen again until no others would help.

    A step then costs a fraction of a pass over A. The solve that follows checks every column.
    """
    nothing = jnp.zeros_like(jax.eval_shape(lambda: model.A(x)))
    image = only_if(jnp.any(x != 0), lambda _: model.A(x), nothing)
    given = Start.at(x, warm, model.multipliers(image).size)
    sizes = working_set_sizes(model.A)
    # A start that fits no set is left to the methods, unless zero is as good.
    one = jnp.ones((), x.real.dtype)
    is_idle = (jnp.count_nonzero(x) > sizes[-1]) & (model.loss(nothing, one) <= model.loss(image, one))
    search = _first(model, *select(is_idle, (0 * x, nothing), (x, image)), given.warm, tol)
    # The methods that follow must be left some steps, to tell why there is no solution.
    limit = jnp.minimum(limit, Method.default_max_steps // 2)
    least_level = tolerances.least_level(search.continuation.floor) * search.continuation.floor
    for size in sizes:

        def fits(search: _Search, size: int = size) -> Array:
            is_outgrown = search.is_full & (jnp.count_nonzero(search.anchor.x) > _OUTGROWN * size)
            is_outgrown &= size < sizes[-1]
            return ~search.done & ~is_outgrown & (jnp.count_nonzero(search.anchor.x) <= size)

        one_round = partial(_round, model, size, tol, limit, least_level)
        search = jax.lax.while_loop(fits, one_round, search)
    continuation = search.continuation
    found, image, _ = search.anchor
    y = model.multipliers(image) / continuation.level
    # The curvature in the units of x, as the last step measured it for columns of unit norm.
    curvature = squared(norm(image) / positive_or(norm(found), 1)) / continuation.length
    own = {"rows": jnp.full_like(y, curvature)} if model.is_bound else {"objective": curvature}
    known = given.warm._replace(
        y=y,
        curvatures=given.warm.curvatures._replace(**own),
        scales=given.warm.scales._replace(curvature=curvature / continuation.level),
    )
    is_usable = all_finite(found, y, curvature) & (continuation.accepted_steps > 0)
    start = select(is_usable, given._replace(x=found, warm=known), given)
    return start._replace(steps=continuation.steps, accepted_steps=continuation.accepted_steps)


def _anchored(model: LinearModel, x: Array, image: Array, widening: Array) -> ExactPoint:
    """One pass over A."""
    loss_slope = image_slope(model, image, widening)[1]
    return ExactPoint(x, image, jax.vjp(model.A.__call__, x)[1](loss_slope.conj())[0].conj())


def _entry_levels(model: LinearModel, anchor: ExactPoint) -> Array:
    """The level below which each entry at zero would move."""
    is_held = (anchor.x == 0) & (model.weights > 0)
    return jnp.where(is_held, jnp.abs(anchor.slope) / positive_or(model.weights, 1), 0)


def _first(model: LinearModel, x: Array, image: Array, warm: WarmStart, tol: Any) -> _Search:
    one = jnp.ones((), x.real.dtype)
    count = jnp.int32(0)
    widening = one if model.first_widening is None else model.first_widening()
    anchor = _anchored(model, x, image, widening)
    top = largest(jnp.abs(anchor.slope) * (model.weights > 0) / positive_or(model.weights, 1))
    if model.is_bound:
        level = jnp.where(warm.y[0] > 0, 1 / warm.y[0], top)
    else:
        # A start of the caller's is not shrunk to zero.
        level = jnp.where(jnp.any(x != 0), 1, jnp.maximum(top, 1))
    value = model.loss(image, widening)
    no = jnp.array(False)
    continuation = Continuation(
        level, level / 2, widening, _first_length(model, image, widening), one, no, count, count
    )
    own = level * model.weights if model.is_bound else model.weights
    misses = jnp.where(x == 0, jnp.abs(anchor.slope) - own, jnp.abs(anchor.slope + own * direction(x)))
    is_solved = jnp.max(misses) <= _accuracy(model, tol) * largest(own)
    if model.is_bound:
        is_met = jnp.where(jnp.all(x == 0), value <= 0, is_solved & (jnp.abs(value) <= 1e-2 * tol))
        is_solved = is_met & (widening == 1)
    done = is_solved | ~(level > 0) | ~all_finite(value, level)
    return _Search(anchor, continuation, count + x.size, no, no, done)


def _accuracy(model: LinearModel, tol: Any) -> Array:
    """What the optimality residual asks for, over the level and with room to spare."""
    return 0.4 * tol * jnp.clip(1 / largest(model.weights), 1e-2, 1)


def _first_length(model: LinearModel, image: Array, widening: Array) -> Array:
    """A guess from the loss's curvature along its own gradient or, where it has none, from its value."""
    (value, loss_slope), (_, slope_change) = jax.jvp(
        lambda z: image_slope(model, z, widening), (image,), (image_slope(model, image, widening)[1],)
    )
    steepness = real_inner(loss_slope, loss_slope)
    curvature = jnp.maximum(real_inner(loss_slope, slope_change), steepness**2 / jnp.abs(1e2 * value))
    return positive_or(steepness / curvature, 1) / 4


def _round(
    model: LinearModel, size: int, tol: Any, limit: Any, least_level: Array, search: _Search
) -> _Search:
    """Gather a set, and solve on it ever more closely while no other column is missing."""
    anchor = search.anchor
    entry_levels = _entry_levels(model, search.anchor)
    usefulness = jnp.where(
        (anchor.x != 0) | (model.weights == 0), jnp.inf, entry_levels / positive_or(largest(entry_levels), 1)
    )
    indices = jnp.sort(jax.lax.top_k(usefulness.astype(jnp.float32), size)[1])
    is_whole = size == anchor.x.size
    held = jnp.count_nonzero(anchor.x)
    columns = cast(1.0 * model.A.columns(indices).action, jnp.float32)
    part = model._replace(weights=model.weights[indices])
    accuracy = _accuracy(model, tol)
    stale_level = _STALE * largest(entry_levels.at[indices].set(0))

    def stage(search: _Search) -> _Search:
        anchor = search.anchor
        is_safe = search.missing <= size // 16
        is_last = is_safe & search.is_close
        goal = jnp.maximum(
            jnp.where(is_last, 0, jnp.where(search.missing <= size // 3, _CLOSE, _ROUGH)), accuracy
        )

        def is_full(x: Array, continuation: Continuation) -> Array:
            is_crowded = jnp.count_nonzero(x) > held + _FULL * (size - held)
            return (
                (is_crowded | (continuation.level < stale_level))
                & (continuation.error < SETTLED)
                & (continuation.steps > search.continuation.steps + 2)
                & (not is_whole)
            )

        def is_hopeless(continuation: Continuation) -> Array:
            return (
                (continuation.steps >= limit)
                | ~(continuation.floor > least_level)
                | ~(continuation.length > 0)
            )

        def is_solved(continuation: Continuation) -> Array:
            return continuation.is_settled & (continuation.error <= goal)

        def goes_on(x: Array, continuation: Continuation) -> Array:
            return ~is_solved(continuation) & ~is_hopeless(continuation) & ~is_full(x, continuation)

        own = ExactPoint(anchor.x[indices], anchor.image, anchor.slope[indices])
        values, image, continuation = descend(part, columns, own, search.continuation, goes_on)
        x = jnp.zeros_like(anchor.x).at[indices].set(values)
        full = is_full(values, continuation)
        is_close = ~full & (goal <= jnp.maximum(_CLOSE, accuracy))
        done = (is_last & is_solved(continuation)) | is_hopeless(continuation)
        # Products in single precision will do for a rough solve.
        image = only_if(is_close & ~done, lambda _: model.A(x), image)
        anchor = only_if(
            ~done,
            lambda _: _anchored(model, x, image, continuation.widening),
            ExactPoint(x, image, anchor.slope),
        )
        missing = jnp.sum(
            _entry_levels(model, anchor).at[indices].set(0) > continuation.level, dtype=jnp.int32
        )
        return _Search(anchor, continuation, missing, is_close, full, done)

    # The last set may have driven the level far too low, for want of the columns that now enter.
    floor = jnp.clip(
        largest(entry_levels) / 2, search.continuation.floor, _REBOUND * search.continuation.level
    )
    continuation = search.continuation._replace(floor=floor)
    first = search._replace(continuation=continuation, is_full=jnp.array(False))

    def is_complete(search: _Search) -> Array:
        is_first = search.continuation.steps == continuation.steps
        return ~search.done & ~search.is_full & (is_first | (search.missing == 0))

    return jax.lax.while_loop(is_complete, stage, first)

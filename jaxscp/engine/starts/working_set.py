"""A start for a large sparse recovery, from solves on a working set of the columns."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...form.recovery import SparseRecovery
from ...inputs.operators import Operator
from ...numerics import limits, tolerances
from ...numerics.arrays import largest, positive_or
from ...numerics.branches import only_if
from ...numerics.flat import real_size
from ...numerics.trees import cast, replace
from ...solution import WarmStart
from .base import Start

_MAX_ROUNDS = 12
_MAX_STAGES, _STAGE_STEPS, _ROUGH_STEPS = 5, 75, 10
# The first stage's tolerance, and its fall in each later one. Float32 products allow little more.
_FIRST_TOL, _TOL_FALL = 1e-4, 1e-3


class _MixedPrecision(SparseRecovery):
    """A is in float32, which halves the cost of a product, and multiplies only differences.

    Those are taken from values known in full precision, so the error shrinks with the distance
    from `x`, and a solve that starts near its end loses nothing.
    """

    x: Array
    image: Array
    image_slope: Array  # the loss's gradient in the image
    slope: Array  # and in x

    def loss_of(self, x: Array) -> Array:
        move = x - self.x
        change = self.A(cast(move, jnp.float32)).astype(self.image.dtype)
        correction = jnp.sum(self.slope * move) - jnp.sum(self.image_slope * change)
        return self.loss_at(self.image + change) + correction.real


class _Round(NamedTuple):
    start: Start
    slope: Array  # the loss's gradient, for every column
    is_settled: Array  # the next set is likely to be the last; accuracy is wasted on any other
    rounds: Array
    done: Array


class _Stage(NamedTuple):
    start: Start
    image: Array
    tol: Array
    stages: Array
    done: Array


def working_set_size(A: Operator) -> int:
    assert A.output_shape is not None
    return min(A.output_shape[0] // 2, A.input_shape[0] // 5) // 8 * 8


def suits_working_set(A: Operator) -> bool:
    return A.is_dense and working_set_size(A) >= limits.LEAST_WORKING_SET


def working_set_start(data: SparseRecovery, x: Array, warm: WarmStart | None, tol: Any, limit: Any) -> Start:
    """Solves on the columns that look most useful, chosen again until few others would help.

    A step then costs a fraction of a pass over A. The solve that follows checks every column.
    """
    size = working_set_size(data.A)

    def one_round(state: _Round) -> _Round:
        start = state.start
        usefulness = _usefulness(start, state.slope.conj() / data.loss_unit)
        indices = jnp.sort(jax.lax.top_k(usefulness.astype(jnp.float32), size)[1])
        lean = start.warm.lean[: real_size(start.x[indices])]
        part = start._replace(x=start.x[indices], warm=start.warm._replace(lean=lean))
        settled = state.is_settled
        part, image = _solved(replace(data, A=data.A.columns(indices)), part, settled, tol, limit)
        whole = part._replace(
            x=jnp.zeros_like(x).at[indices].set(part.x), warm=part.warm._replace(lean=start.warm.lean)
        )
        slope = _slopes(data, x, image)[1]
        pull = part.warm.y[0] * slope / data.loss_unit
        missing = jnp.sum(jnp.abs(pull).at[indices].set(0) > 1 + tol, dtype=jnp.int32)
        # A set that is still full after a few rounds is too small for the solution.
        overflows = (state.rounds >= 3) & jnp.all(part.x != 0)
        done = (settled & (missing == 0)) | overflows | (part.steps >= limit) | (state.rounds >= _MAX_ROUNDS)
        # Far from the bound few columns are missing only because the multiplier is still small.
        near_bound = (data.loss_at(image) - data.delta <= data.loss_unit) | (state.rounds >= 3)
        return _Round(whole, slope, near_bound & (missing <= size // 3), state.rounds + 1, done)

    nothing = jnp.zeros_like(jax.eval_shape(lambda: data.A(x)))
    slope = _slopes(data, x, only_if(jnp.any(x != 0), lambda _: data.A(x), nothing))[1]
    first = _Round(Start.at(x, warm), slope, jnp.array(False), jnp.int32(0), jnp.array(False))
    return jax.lax.while_loop(lambda state: ~state.done, one_round, first).start


def _slopes(data: SparseRecovery, like: Array, image: Array) -> tuple[Array, Array]:
    """The loss's gradient in the image and in x: one pass over A."""
    image_slope = jax.grad(lambda z: data.loss_at(z))(image)
    return image_slope, jax.vjp(lambda x: data.A(x), like)[1](image_slope)[0]


def _solved(data: SparseRecovery, start: Start, fully: Array, tol: Any, limit: Any) -> tuple[Start, Array]:
    """The solution on one set of columns, or a few steps towards it, and its image."""
    if not tolerances.is_double(start.x):
        end = start.improved(data, tol, jnp.where(fully, _MAX_STAGES * _STAGE_STEPS, _ROUGH_STEPS), limit)
        return end, data.A(end.x)
    fields = cast(data.A, jnp.float32), data.b, data.delta, data.mu, data.gamma, data.loss, True, False
    steps = jnp.where(fully, _STAGE_STEPS, _ROUGH_STEPS)

    def one_stage(stage: _Stage) -> _Stage:
        x = stage.start.x
        mixed = _MixedPrecision(*fields, x, stage.image, *_slopes(data, x, stage.image))
        end = stage.start.improved(mixed, jnp.maximum(stage.tol, tol), steps, limit)
        reached = end.steps < stage.start.steps + steps
        is_full = jnp.count_nonzero(end.x) > 0.95 * x.size
        done = ~fully | jnp.where(reached, stage.tol <= tol, is_full) | (stage.stages >= _MAX_STAGES)
        return _Stage(
            end, data.A(end.x), jnp.where(reached, _TOL_FALL, 1) * stage.tol, stage.stages + 1, done
        )

    first = _Stage(
        start, data.A(start.x), jnp.full_like(data.delta, _FIRST_TOL), jnp.int32(1), jnp.array(False)
    )
    return jax.lax.while_loop(lambda stage: ~stage.done, one_stage, first)[:2]


def _usefulness(start: Start, gradient: Array) -> Array:
    """The size of each entry after a gradient step, before the prox shrinks it."""
    curvature = start.warm.curvatures.rows[0]
    # With no curvature known, the entries already in use come first.
    return jnp.abs(
        positive_or(curvature, 1e3 * largest(gradient) / positive_or(largest(start.x), 1)) * start.x
        - gradient
    )

"""A start for a large sparse recovery, from solves on a working set of the columns."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..numerics.arrays import cast, epsilon, largest, only_if, positive_or, real_size, replace
from ..solution import WarmStart
from .operators import Operator
from .recovery_problem import SparseRecovery
from .recovery_start import Start

_MAX_ROUNDS = 12
# What float32 products reach from a distant start.
_MIXED_TOL = 1e-6


class _Slopes(NamedTuple):
    """The loss's gradient at one point."""

    in_image: Array
    in_x: Array


class _MixedPrecision(SparseRecovery):
    """A is in float32, which halves the cost of a product, and multiplies only differences.

    Those are taken from values known in full precision, so the error shrinks with the distance
    from `x`, and a solve that starts near its end loses nothing.
    """

    x: Array
    image: Array
    slopes: _Slopes

    def loss_of(self, x: Array) -> Array:
        move = x - self.x
        change = self.A(cast(move, jnp.float32)).astype(self.image.dtype)
        correction = jnp.sum(self.slopes.in_x * move) - jnp.sum(self.slopes.in_image * change)
        return self.loss_at(self.image + change) + correction.real


class _Round(NamedTuple):
    start: Start
    slopes: _Slopes
    missing: Array  # the columns outside the set that would enter the solution
    rounds: Array
    is_near: Array  # the last round solved the whole problem, if loosely
    done: Array


def working_set_size(A: Operator) -> int:
    assert A.output_shape is not None
    return min(A.output_shape[0] // 2, A.input_shape[0] // 5) // 8 * 8


def suits_working_set(A: Operator) -> bool:
    return A.is_dense and working_set_size(A) >= 128


def working_set_start(data: SparseRecovery, x: Array, warm: WarmStart | None, tol: Any, limit: Any) -> Start:
    """Solves on the columns that look most useful, chosen again until few others would help.

    A step then costs a fraction of a pass over A. The solve that follows checks every column.
    """
    size = working_set_size(data.A)

    def slopes_at(image: Array) -> _Slopes:
        """One pass over A."""
        slope = jax.grad(lambda z: data.loss_at(z))(image)
        return _Slopes(slope, jax.vjp(lambda x: data.A(x), x)[1](slope)[0])

    def one_round(state: _Round) -> _Round:
        start = state.start
        usefulness = _usefulness(start, state.slopes.in_x.conj() / data.loss_unit)
        indices = jnp.sort(jax.lax.top_k(usefulness.astype(jnp.float32), size)[1])
        columns = data.A.columns(indices)
        reduced = _reduced(
            data, columns, start.x[indices], state.slopes._replace(in_x=state.slopes.in_x[indices])
        )
        lean = start.warm.lean[: real_size(start.x[indices])]
        part = start._replace(x=start.x[indices], warm=start.warm._replace(lean=lean))
        # Accuracy is wasted on a set that is still changing.
        settled = state.missing <= size // 3
        round_tol = jnp.where(state.is_near, tol, jnp.maximum(tol, _MIXED_TOL))
        part = part.improved(reduced, round_tol, jnp.where(settled, 300, 10), limit)
        whole = part._replace(
            x=jnp.zeros_like(x).at[indices].set(part.x), warm=part.warm._replace(lean=start.warm.lean)
        )
        slopes = slopes_at(columns(part.x))
        pull = part.warm.y[0] * slopes.in_x / data.loss_unit
        missing = jnp.sum(jnp.abs(pull).at[indices].set(0) > 1 + tol, dtype=jnp.int32)
        # A set that is still full after a few rounds is too small for the solution.
        overflows = (state.rounds >= 3) & jnp.all(part.x != 0)
        solved = settled & (missing == 0)
        done = (
            (solved & (round_tol <= tol)) | overflows | (part.steps >= limit) | (state.rounds >= _MAX_ROUNDS)
        )
        return _Round(whole, slopes, missing, state.rounds + 1, solved, done)

    nothing = jnp.zeros_like(jax.eval_shape(lambda: data.A(x)))
    image = only_if(jnp.any(x != 0), lambda _: data.A(x), nothing)
    false = jnp.array(False)
    first = _Round(Start.at(x, warm), slopes_at(image), jnp.int32(x.size), jnp.int32(0), false, false)
    return jax.lax.while_loop(lambda state: ~state.done, one_round, first).start


def _reduced(data: SparseRecovery, columns: Operator, x: Array, slopes: _Slopes) -> SparseRecovery:
    if epsilon(x) > 1e-10:
        return replace(data, A=columns)
    fields = data.b, data.delta, data.mu, data.gamma, data.loss
    return _MixedPrecision(cast(columns, jnp.float32), *fields, x, columns(x), slopes)


def _usefulness(start: Start, gradient: Array) -> Array:
    """The size of each entry after a gradient step, before the prox shrinks it."""
    curvature = start.warm.curvatures.rows[0]
    # With no curvature known, the entries already in use come first.
    return jnp.abs(
        positive_or(curvature, 1e3 * largest(gradient) / positive_or(largest(start.x), 1)) * start.x
        - gradient
    )

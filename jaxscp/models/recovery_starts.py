"""Starts for sparse recovery, made by rough solves of easier problems. None claims optimality."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..methods import Elastic
from ..numerics.arrays import largest, only_if, positive_or, real_size, replace
from ..solution import WarmStart
from ..solver import Options
from .operators import Operator
from .recovery_problem import SparseRecovery, solve_bounded_loss

_MAX_ROUNDS = 12


class Start(NamedTuple):
    x: Array
    warm: WarmStart
    steps: Array
    accepted_steps: Array

    @classmethod
    def at(cls, x: Array, warm: WarmStart | None) -> "Start":
        blank = WarmStart.blank(real_size(x), 1, x.real.dtype)
        usable = warm is not None and jax.tree.map(jnp.shape, warm) == jax.tree.map(jnp.shape, blank)
        known = jax.tree.map(lambda a, b: a.astype(b.dtype), warm, blank) if usable else blank
        return cls(x, known, jnp.int32(0), jnp.int32(0))

    def improved(self, data: SparseRecovery, tol: Any, max_steps: Any, limit: Any) -> "Start":
        options = Options(Elastic(), tol, jnp.minimum(max_steps, limit - self.steps), throw=False)
        solution = solve_bounded_loss(data, self.x, self.warm, options)
        stats = solution.stats.after(self.steps, self.accepted_steps)
        return Start(solution.x, solution._warm_start, stats.steps, stats.accepted_steps)


def graduated_start(data: SparseRecovery, x: Array, warm: WarmStart | None, tol: Any, limit: Any) -> Start:
    """Solves with a Lorentzian that narrows, by halves, to twice its true width.

    From afar a narrow Lorentzian takes most residuals for outliers, and a solve crawls or ends in
    a poor local minimum. A wider one with the same delta relaxes the constraint and has neither fault.
    """

    def too_narrow(width: Array) -> Array:
        violated = replace(data, gamma=width).loss_at(0 * data.b) > 1.5 * data.delta
        return violated & (width > 0) & (width < largest(data.b))

    def narrow(carry: tuple[Array, Start]) -> tuple[Array, Start]:
        width, start = carry
        return width / 2, start.improved(replace(data, gamma=width), 0.1, 30, limit)

    widest = jax.lax.while_loop(too_narrow, lambda width: 2 * width, data.gamma)
    return jax.lax.while_loop(lambda carry: carry[0] > data.gamma, narrow, (widest, Start.at(x, warm)))[1]


class _Round(NamedTuple):
    start: Start
    gradient: Array
    missing: Array  # the columns outside the set that would enter the solution
    rounds: Array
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

    def gradient_at(image: Array) -> Array:
        """The constraint's gradient where Ax is `image`: one pass over A."""
        slope = jax.grad(lambda z: data.loss_at(z) / data.loss_unit)(image)
        return jax.vjp(lambda x: data.A(x), x)[1](slope)[0].conj()

    def one_round(state: _Round) -> _Round:
        start = state.start
        indices = jnp.sort(jax.lax.top_k(_usefulness(start, state.gradient).astype(jnp.float32), size)[1])
        reduced = replace(data, A=data.A.columns(indices))
        lean = start.warm.lean[: real_size(start.x[indices])]
        part = start._replace(x=start.x[indices], warm=start.warm._replace(lean=lean))
        # Accuracy is wasted on a set that is still changing.
        settled = state.missing <= size // 16
        part = part.improved(reduced, tol, jnp.where(settled, 300, 10), limit)
        whole = part._replace(
            x=jnp.zeros_like(x).at[indices].set(part.x), warm=part.warm._replace(lean=start.warm.lean)
        )
        gradient = gradient_at(reduced.A(part.x))
        missing = jnp.sum(jnp.abs(part.warm.y[0] * gradient).at[indices].set(0) > 1 + tol, dtype=jnp.int32)
        # A set that is still full after a few rounds is too small for the solution.
        overflows = (state.rounds >= 3) & jnp.all(part.x != 0)
        done = (settled & (missing == 0)) | overflows | (part.steps >= limit) | (state.rounds >= _MAX_ROUNDS)
        return _Round(whole, gradient, missing, state.rounds + 1, done)

    nothing = jnp.zeros_like(jax.eval_shape(lambda: data.A(x)))
    image = only_if(jnp.any(x != 0), lambda _: data.A(x), nothing)
    first = _Round(Start.at(x, warm), gradient_at(image), jnp.int32(x.size), jnp.int32(0), jnp.array(False))
    return jax.lax.while_loop(lambda state: ~state.done, one_round, first).start


def _usefulness(start: Start, gradient: Array) -> Array:
    """The size of each entry after a gradient step, before the prox shrinks it."""
    curvature = start.warm.curvatures.rows[0]
    # With no curvature known, the entries already in use come first.
    return jnp.abs(
        positive_or(curvature, 1e3 * largest(gradient) / positive_or(largest(start.x), 1)) * start.x
        - gradient
    )

"""A start for sparse recovery, improved by rough solves of easier problems. It claims no optimality."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..methods import Elastic
from ..numerics.arrays import largest, real_size, replace
from ..solution import WarmStart
from ..solver import Options
from .recovery_problem import SparseRecovery, solve_bounded_loss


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

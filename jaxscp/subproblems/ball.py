"""The subproblem with at most one ball, for any prox."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..form import Point, StandardForm
from ..form.blocks import Nonpositive
from ..numerics.arrays import epsilon, inner, largest, positive_or
from ..numerics.roots import decreasing_root


def has_one_ball(form: StandardForm) -> bool:
    """Whether the form has at most one row, a smooth inequality."""
    rows_are_smooth = all(isinstance(block, Nonpositive) for block in form.blocks if block.size)
    return form.row_count <= 1 and rows_are_smooth and not form.domain_row_count


def solve_ball(
    form: StandardForm, point: Point, curvature: Array, row_curvature: Array, margin: Array, cap: Any = jnp.inf, slack: Any = 0.0
) -> tuple[Array, Array]:
    """The minimiser x + d and the multiplier of

        ⟨∇f, d⟩ + curvature ‖d‖²/2 + P(x + d)  subject to  g + ⟨∇g, d⟩ + row_curvature ‖d‖²/2 ≤ −margin.

    For a given multiplier the minimiser is one prox, and the constraint's value there falls as the
    multiplier grows. A finite `cap` on the multiplier makes the constraint elastic: it becomes an
    exact penalty of that weight, and the ball may be empty. The constraint is met to within `slack`
    and rounding, from the inside.
    """
    if not form.row_count:
        return form.prox(point.x - point.gradient / curvature, 1 / curvature), point.y
    assert point.jacobian is not None
    normal, bend, level = point.jacobian[0], row_curvature[0], point.rows[0] + margin[0]

    def minimiser(multiplier: Array) -> Array:
        step = 1 / (curvature + multiplier * bend)
        return form.prox(point.x - step * (point.gradient + multiplier * normal), step)

    def excess(multiplier: Array) -> Array:
        move = minimiser(multiplier) - point.x
        return level + inner(move, normal + bend / 2 * move)

    slack = jnp.sum(slack, dtype=level.dtype) + epsilon(level) * (4 * point.row_spreads[0] + jnp.abs(level))
    typical = positive_or(largest(point.gradient), 1) / positive_or(largest(normal), 1)
    multiplier = decreasing_root(excess, point.y[0], cap, slack, typical)
    return minimiser(multiplier), multiplier[None]

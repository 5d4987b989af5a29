"""The subproblem with at most one ball, for any prox."""

from typing import Any, NamedTuple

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


class MovingBall(NamedTuple):
    """level + ⟨normal, d⟩ + curvature ‖d‖²/2 ≤ 0, to be met from the inside to within `slack`."""

    level: Array
    normal: Array
    curvature: Array
    slack: Array

    @classmethod
    def of_row(cls, point: Point, curvature: Array, margin: Array, slack: Any = 0.0) -> "MovingBall | None":
        """The ball of the point's only row, `margin` inside it; None if there is no row."""
        if not point.rows.size:
            return None
        assert point.jacobian is not None
        level = point.rows + margin
        slack += epsilon(level) * (4 * point.row_spreads + jnp.abs(level))
        return cls(level[0], point.jacobian[0], curvature[0], slack[0])


def solve_ball(
    form: StandardForm,
    point: Point,
    curvature: Array,
    ball: MovingBall | None,
    guess: Array,
    cap: Any = jnp.inf,
) -> tuple[Array, Array]:
    """The x + d that minimises ⟨∇f, d⟩ + curvature ‖d‖²/2 + P(x + d) in the ball, and the multiplier.

    For a given multiplier the minimiser is one prox, and the constraint's value there falls as the
    multiplier grows. A finite `cap` on the multiplier makes the constraint elastic: it becomes an
    exact penalty of that weight, and the ball may be empty. The multiplier is shaped like `guess`.
    """
    if ball is None:
        return form.prox(point.x - point.gradient / curvature, 1 / curvature), guess
    level, normal, ball_curvature, slack = ball

    def minimiser(multiplier: Array) -> Array:
        step = 1 / (curvature + multiplier * ball_curvature)
        return form.prox(point.x - step * (point.gradient + multiplier * normal), step)

    def excess(multiplier: Array) -> Array:
        move = minimiser(multiplier) - point.x
        return level + inner(move, normal + ball_curvature / 2 * move)

    typical = positive_or(largest(point.gradient), 1) / positive_or(largest(normal), 1)
    multiplier = decreasing_root(excess, guess.reshape(()), cap, slack, typical)
    return minimiser(multiplier), multiplier.reshape(guess.shape)

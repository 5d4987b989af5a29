"""The root of a decreasing function of one nonnegative variable."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from . import tolerances
from .arrays import epsilon, positive_or
from .trees import stop_gradient

# Bisection on a log scale closes any bracket of floats in fewer evaluations than this.
_MAX_EVALUATIONS = 200


class _Search(NamedTuple):
    # The last evaluation is stored before anything is decided from it. XLA may compute an
    # expression twice with different rounding, and two signs for one value would break the bracket.
    t: Array
    value: Array
    slope: Array
    # Among the earlier evaluations: the function is positive at `low` (-1 if there is none yet)
    # and not positive at `high` (infinite if there is none).
    low: Array
    high: Array
    last_error: Array
    earlier_error: Array
    evaluations: Array

    @property
    def bracket(self) -> tuple[Array, Array]:
        below = self.value <= 0
        return jnp.where(below, self.low, self.t), jnp.where(below, self.t, self.high)


def decreasing_root(
    function: Callable[[Array], Array], guess: Array, cap: Any, tolerance: Any, typical: Any = 1.0
) -> Array:
    """The least t in [0, cap] with `function(t) <= 0`, or `cap` if there is none.

    Newton steps start from `guess` and are kept only while they stay inside a bisection bracket
    and shrink the error. The result is the bracket's end at which the function is not positive,
    and there it is within `tolerance` of zero unless rounding closed the bracket first.
    `typical` is the size to try when neither Newton nor the bracket suggests one.
    """
    eps = epsilon(guess)

    def unfinished(search: _Search) -> Array:
        low, high = search.bracket
        met = (search.value <= 0) & ((search.value >= -tolerance) | (search.t == 0))
        closed = (low >= cap) | (low >= (1 - tolerances.sum_rounding(eps)) * high)
        return ~(met | closed) & jnp.isfinite(search.t) & (search.evaluations < _MAX_EVALUATIONS)

    def refine(search: _Search) -> _Search:
        low, high = search.bracket
        # Aiming inside the accepted interval ends the one-sided approach of Newton's method.
        error = search.value + tolerance / 2
        move = -error / search.slope
        newton = jnp.clip(
            search.t + jnp.sign(move) * jnp.maximum(jnp.abs(move), tolerances.last_place(eps) * search.t),
            0,
            cap,
        )
        helps = (search.slope < 0) & (newton > low) & (newton < high)
        helps &= jnp.abs(error) <= 0.5 * search.earlier_error
        t = jnp.where(helps, newton, _bisect(low, high, search.evaluations - 1, typical))
        t = jnp.clip(jnp.where(search.evaluations == 0, guess, t), 0, cap)
        value, slope = jax.jvp(function, (t,), (jnp.ones_like(t),))
        return _Search(t, value, slope, low, high, jnp.abs(error), search.last_error, search.evaluations + 1)

    zero = jnp.zeros_like(guess)
    infinite = zero + jnp.inf
    nowhere = zero - 1
    start = _Search(nowhere, infinite, zero, nowhere, infinite, infinite, infinite, zero)
    end = jax.lax.while_loop(unfinished, refine, start)
    low, high = end.bracket
    return jnp.where(jnp.isfinite(high), high, jnp.where(jnp.isfinite(low), low, end.low))


def differentiable_root(function: Callable[[Array], Array], guess: Array, tolerance: Any) -> Array:
    """`decreasing_root` with no cap, differentiable in whatever `function` closes over."""

    def find(function: Callable[[Array], Array], guess: Array) -> Array:
        return decreasing_root(function, guess, jnp.inf, tolerance, guess + 1)

    return jax.lax.custom_root(
        function, guess, find, lambda linear, value: value / linear(jnp.ones_like(value))
    )


def _bisect(low: Array, high: Array, evaluations: Array, typical: Any) -> Array:
    """The middle of a bracket, on a log scale while its ends are far apart."""
    stride = 4 + evaluations * evaluations
    middle = jnp.where(high > 4 * low, jnp.sqrt(jnp.abs(low)) * jnp.sqrt(high), (low + high) / 2)
    downward = jnp.where((low < 0) & (evaluations > 1), 0, high / stride)
    bounded = jnp.where(low > 0, middle, downward)
    return jnp.where(jnp.isfinite(high), bounded, positive_or(low * stride, typical))


def bisected(holds: Callable[[Array], Array], low: Array, high: Array, halvings: int) -> Array:
    """Entry by entry, nearly the least t between `low` and `high` from which `holds(t)`, or else `high`."""

    def halved(_: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        end, width = carry
        return jnp.where(holds(end - width), end - width, end), width / 2

    return jax.lax.fori_loop(0, halvings, halved, (high, (high - low) / 2))[0]


def smooth_root(rising: Callable[[Array], Array], reach: float, like: Array) -> Array:
    """The root within ±`reach` of a smooth function that changes sign once, from negative to positive.

    Bisection finds it to about 1e-6, and two of Newton's steps then carry its first two derivatives.
    """
    end = jnp.full_like(like, reach)
    t = stop_gradient(bisected(lambda t: stop_gradient(rising(t)) >= 0, -end, end, 27))
    for _ in range(2):
        value, slope = jax.jvp(rising, (t,), (jnp.ones_like(t),))
        is_near = jnp.abs(value) < 1e-2 * slope
        t -= jnp.where(is_near, value, 0) / jnp.where(is_near, slope, 1)
    return t

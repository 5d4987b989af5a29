"""The root of a decreasing function of one nonnegative variable."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .arrays import epsilon, positive_or

_MAX_EVALUATIONS = 200


class _Bracket(NamedTuple):
    low: Array  # the function is positive here; -1 until such a point is known
    high: Array  # the function is not positive here; infinite until such a point is known
    trial: Array
    last_error: Array
    earlier_error: Array
    count: Array
    done: Array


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

    def refine(bracket: _Bracket) -> _Bracket:
        t = bracket.trial
        value, slope = jax.jvp(function, (t,), (jnp.ones_like(t),))
        below = value <= 0
        low, high = jnp.where(below, bracket.low, t), jnp.where(below, t, bracket.high)
        # Aiming inside the accepted interval ends the one-sided approach of Newton's method.
        error = value + tolerance / 2
        move = -error / slope
        newton = jnp.clip(t + jnp.sign(move) * jnp.maximum(jnp.abs(move), 2 * eps * t), 0, cap)
        helps = (slope < 0) & (newton > low) & (newton < high)
        helps &= jnp.abs(error) <= 0.5 * bracket.earlier_error
        trial = jnp.where(helps, newton, jnp.minimum(_bisect(low, high, bracket.count, typical), cap))
        done = below & ((value >= -tolerance) | (t == 0))
        done |= (low >= cap) | (low >= (1 - 4 * eps) * high) | ~jnp.isfinite(trial)
        done |= bracket.count >= _MAX_EVALUATIONS
        return _Bracket(low, high, trial, jnp.abs(error), bracket.last_error, bracket.count + 1, done)

    infinite = jnp.full_like(guess, jnp.inf)
    start = _Bracket(
        -jnp.ones_like(guess),
        infinite,
        jnp.clip(guess, 0, cap),
        infinite,
        infinite,
        jnp.zeros_like(guess),
        jnp.array(False),
    )
    end = jax.lax.while_loop(lambda bracket: ~bracket.done, refine, start)
    return jnp.where(jnp.isfinite(end.high), end.high, end.low)


def _bisect(low: Array, high: Array, count: Array, typical: Any) -> Array:
    """The middle of a bracket, on a log scale while its ends are far apart."""
    stride = 4 + count * count
    middle = jnp.where(high > 4 * low, jnp.sqrt(jnp.abs(low)) * jnp.sqrt(high), (low + high) / 2)
    downward = jnp.where((low < 0) & (count > 1), 0, high / stride)
    bounded = jnp.where(low > 0, middle, downward)
    return jnp.where(jnp.isfinite(high), bounded, positive_or(low * stride, typical))

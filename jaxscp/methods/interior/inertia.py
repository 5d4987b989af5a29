"""Algorithm IC: the least regularisation that gives the KKT matrix the inertia of a minimum."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from ...numerics import tolerances

T = TypeVar("T")

# δ_w^0, the first regularisation that is ever tried, and δ_w^min, the least.
FIRST = 1e-4
_LEAST = 1e-20
# κ_w^−: a search begins at this share of the last regularisation.
_FALL = 1 / 3
# κ_w^+, the factor of each further try, and κ̄_w^+, which serves where the last one tells nothing.
_RISE = 8
_FIRST_RISE = 100
# κ_c: the rows' regularisation δ_c goes with this power of mu.
_KAPPA_C = 0.25
# The factors are shifted, so a singular matrix shows as an equation that keeps this share of the right side.
_UNSOLVED = 1e-3


def corrected(
    attempt: Callable[[Array, Array], tuple[T, Array, Array]],
    like: T,
    mu: Array,
    start: Array,
    last: Array,
    most: Array,
) -> tuple[T, Array, Array]:
    """The last result of `attempt`, its δ_w, and whether that served. It tries from `start` up to `most`.

    `attempt` takes δ_w and δ_c, and gives a result and the `has_inertia` and `misses` of its `Outcome`.
    `last` is the last δ_w that was not zero.
    """

    def tried(carry: Any) -> Any:
        _, _, _, delta_w, delta_c, _ = carry
        result, has_inertia, misses = attempt(delta_w, delta_c)
        is_flat, has_dependent_rows = ~(misses <= _UNSOLVED)
        adds_delta_c = has_inertia & has_dependent_rows & (delta_c == 0)
        first = jnp.where(last == 0, FIRST, jnp.maximum(_LEAST, _FALL * last))
        raised = jnp.where(delta_w == 0, first, delta_w * jnp.where(1e5 * last < delta_w, _FIRST_RISE, _RISE))
        next_w = jnp.where(~has_inertia | (is_flat & ~adds_delta_c), raised, delta_w)
        next_c = jnp.where(adds_delta_c, tolerances.dependent_rows(mu) * mu**_KAPPA_C, delta_c)
        goes_on = (~has_inertia | is_flat | adds_delta_c) & (next_w < most)
        return result, delta_w, has_inertia, next_w, next_c, goes_on

    first = like, start, jnp.array(False), start, jnp.zeros_like(start), jnp.array(True)
    return jax.lax.while_loop(lambda carry: carry[-1], tried, first)[:3]

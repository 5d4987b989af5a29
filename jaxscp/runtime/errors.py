"""Raising from inside a compiled program."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..numerics.branches import largest_of_members


def raise_when_run(code: Array, messages: list[str]) -> None:
    """Raise `messages[code]` unless `code` is zero, for every member of a batch."""

    def fail(code: Array) -> None:
        # JAX drops a check whose result is unused, as a solution is in a gradient. It never drops an effect.
        jax.debug.callback(lambda _: None, eqx.branched_error_if(code, code != 0, code, messages))

    worst = largest_of_members(jnp.max(code))
    jax.lax.cond(worst != 0, fail, lambda _: None, worst)

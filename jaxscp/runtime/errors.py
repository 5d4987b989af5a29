"""Raising and warning from inside a compiled program."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..numerics.branches import largest_of_members


def raise_when_run(code: Array, messages: list[str]) -> None:
    """Raise `messages[code]` unless `code` is zero, for every member of a batch."""

    def fail(code: Array) -> None:
        # JAX drops a check whose result is unused, as a solution is in a gradient. It never drops an effect.
        jax.debug.callback(lambda _: None, eqx.branched_error_if(code, code != 0, code, messages))

    worst = largest_of_members(jnp.max(code))
    jax.lax.cond(worst != 0, fail, lambda _: None, worst)


def report_when_run(codes: Array, report: Callable[[np.ndarray], None]) -> None:
    """Call `report` once with the codes of a whole batch, unless all of them are zero."""

    def on_host(codes: Array) -> None:
        jax.debug.callback(lambda own: report(np.asarray(own)), codes)

    @jax.custom_batching.custom_vmap
    def checked(codes: Array) -> Array:
        jax.lax.cond(jnp.any(codes != 0), on_host, lambda _: None, codes)
        return codes

    checked.def_vmap(lambda _, batched, codes: (checked(codes), batched[0]))
    checked(codes)

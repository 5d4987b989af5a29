"""How the members of a batch share a loop: in turn on a CPU, and together on an accelerator."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from ..numerics import limits
from .deferred import deferred
from .devices import batch_entries, is_accelerator
from .driver import is_driven
from .groups import mapped_in_groups
from .jaxprs import traced_apart
from .widths import widest_array

T = TypeVar("T")


def taking_turns(function: Callable[[], T], shares_products: bool = True) -> T:
    """`function()`, which must return a pytree of arrays and must not be differentiated.

    `shares_products` is False if the members of a batch gain nothing from sharing a large matrix.
    """
    if is_driven():
        return function()
    jaxpr, constants, returns = traced_apart(function)

    def plain(*inputs: Any) -> list[Any]:
        return jax.core.eval_jaxpr(jaxpr, inputs)

    run = jax.custom_batching.custom_vmap(plain)

    @run.def_vmap
    def _(size: int, batched: list[bool], *inputs: Any) -> tuple[list[Any], list[bool]]:
        widest = widest_array(jaxpr, itertools.compress(jaxpr.constvars, batched))

        def in_groups(most: int, *inputs: Any) -> list[Any]:
            def member(own: list[Any]) -> list[Any]:
                return plain(*(a if mine is None else mine for a, mine in zip(inputs, own, strict=True)))

            own = [a if flag else None for a, flag in zip(inputs, batched, strict=True)]
            if most > 1:
                return mapped_in_groups(member, own, most)
            # Without the barrier, each use of a member's array copies it out of the batch again.
            return jax.lax.map(lambda own: member(jax.lax.optimization_barrier(own)), own)

        together = partial(in_groups, batch_entries() // widest)
        if is_accelerator():
            outputs = together(*inputs)
            return outputs, [True] * len(outputs)
        # On a CPU, members solved in turn stay in cache and do not wait for the slowest. Running them
        # together pays only when they share a matrix too large for the cache, and make none as large.
        shared = max((jnp.size(a) for a, flag in zip(inputs, batched, strict=True) if not flag), default=0)
        shares = shares_products and shared > max(limits.CACHED_ENTRIES, widest)
        types: list[Any] = []

        def cpu() -> list[Any]:
            outputs = taking_turns(partial(in_groups, shares * limits.BATCH_ENTRIES // widest, *inputs))
            types[:] = map(jax.typeof, outputs)
            return outputs

        def elsewhere() -> list[Any]:
            # Batching nested loops takes longer than all other tracing, and a CPU has no use for it.
            can_wait = types and not jaxpr.effects
            return deferred(together, inputs, types) if can_wait else together(*inputs)

        outputs = jax.lax.platform_dependent(cpu=cpu, default=elsewhere)
        return outputs, [True] * len(outputs)

    return jax.tree.unflatten(jax.tree.structure(returns), run(*constants))

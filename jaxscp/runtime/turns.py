"""How the members of a batch share a loop: in turn on a CPU, and together on an accelerator."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from ..numerics import limits
from .deferred import deferred

T = TypeVar("T")


def taking_turns(function: Callable[[], T], shares_products: bool = True) -> T:
    """`function()`, which must return a pytree of arrays and must not be differentiated.

    `shares_products` is False if the members of a batch gain nothing from sharing a large matrix.
    """
    closed, returns = jax.make_jaxpr(function, return_shape=True)()

    def plain(*inputs: Any) -> list[Any]:
        return jax.core.eval_jaxpr(closed.jaxpr, inputs)

    run = jax.custom_batching.custom_vmap(plain)

    @run.def_vmap
    def _(size: int, batched: list[bool], *inputs: Any) -> tuple[list[Any], list[bool]]:
        def together(*inputs: Any) -> list[Any]:
            return jax.vmap(plain, [0 if flag else None for flag in batched])(*inputs)

        def member(own: list[Any]) -> list[Any]:
            # Without the barrier, each use of a member's array copies it out of the batch again.
            own = jax.lax.optimization_barrier(own)
            return plain(*(a if mine is None else mine for a, mine in zip(inputs, own, strict=True)))

        def in_turn() -> list[Any]:
            return jax.lax.map(member, [a if flag else None for a, flag in zip(inputs, batched, strict=True)])

        # On a CPU, members solved in turn stay in cache and do not wait for the slowest. Running
        # them together pays only when they share a matrix too large for the cache.
        shared = max((jnp.size(a) for a, flag in zip(inputs, batched, strict=True) if not flag), default=0)
        on_cpu = partial(together, *inputs) if shares_products and shared > limits.CACHED_ENTRIES else in_turn
        types: list[Any] = []

        def cpu() -> list[Any]:
            outputs = taking_turns(on_cpu)
            types[:] = map(jax.typeof, outputs)
            return outputs

        def elsewhere() -> list[Any]:
            # Batching nested loops takes longer than all other tracing, and a CPU has no use for it.
            can_wait = types and not closed.jaxpr.effects
            return deferred(together, inputs, types) if can_wait else together(*inputs)

        outputs = jax.lax.platform_dependent(cpu=cpu, default=elsewhere)
        return outputs, [True] * len(outputs)

    return jax.tree.unflatten(jax.tree.structure(returns), run(*closed.consts))

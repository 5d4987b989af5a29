"""A pytree's small arrays joined into a few vectors, since each result of a compiled piece costs microseconds."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from ..numerics import limits
from ..numerics.flat import join
from .driver import is_driven, pause

T = TypeVar("T")


class Packing(Generic[T]):
    def __init__(self, like: T):
        leaves, self._structure = jax.tree.flatten(like)
        self._types, self._groups = [*map(jax.typeof, leaves)], dict[Any, list[int]]()
        for index, each in enumerate(self._types):
            shared = each.dtype if jnp.issubdtype(each.dtype, jnp.inexact) else jnp.dtype(jnp.int32)
            self._groups.setdefault((shared, index if each.size > limits.SMALL_ARRAY else -1), []).append(
                index
            )

    def packed(self, tree: T) -> list[Array]:
        leaves = jax.tree.leaves(tree)
        return [
            leaves[alone] if alone >= 0 else join([leaves[index] for index in members], dtype)
            for (dtype, alone), members in self._groups.items()
        ]

    def opened(self, arrays: list[Array]) -> T:
        leaves: list[Any] = [None] * len(self._types)
        for ((_, alone), members), array in zip(self._groups.items(), arrays, strict=True):
            end = 0
            for index in members:
                like = self._types[index]
                # Slices, unlike one split, are each left to the piece that reads them.
                part = array if alone >= 0 else array[end : end + like.size] if like.size else jnp.zeros(0)
                leaves[index], end = part.reshape(like.shape).astype(like.dtype), end + like.size
        return jax.tree.unflatten(self._structure, leaves)


def handed_over(tree: T) -> T:
    """`pause(tree)`, in few arrays."""
    if not is_driven():
        return tree
    packing = Packing(tree)
    return packing.opened(pause(packing.packed(tree)))


def while_loop(goes_on: Callable[[T], Array], body: Callable[[T], T], carry: T) -> T:
    """`lax.while_loop`, for a body that may pause."""
    if not is_driven():
        return jax.lax.while_loop(goes_on, body, carry)
    packing = Packing(carry)

    def closed(carry: T) -> tuple[Array, list[Array]]:
        return goes_on(carry), packing.packed(carry)

    end = jax.lax.while_loop(
        lambda each: each[0], lambda each: closed(body(packing.opened(each[1]))), closed(carry)
    )
    return packing.opened(end[1])

"""Branches that stay branches under `vmap`."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from .packing import switch, unchanged
from .trees import select

T = TypeVar("T")


def only_if(condition: Array, update: Callable[[T], T], value: T) -> T:
    """`update(value)` if `condition` holds, else `value`.

    Under `vmap` a `cond` always runs its branch; this runs it only when some member needs it.
    """

    def updated(value: T) -> T:
        return select(_is_own(condition), update(value), value)

    return switch(any_member(condition).astype(jnp.int32), (unchanged, updated), value)


@jax.custom_batching.custom_vmap
def _is_own(condition: Array) -> Array:
    """True, for a `condition` that some member meets; but under `vmap`, each member's own."""
    return jnp.array(True)


@_is_own.def_vmap
def _own_in_batch(size: int, batched: list[bool], condition: Array) -> tuple[Array, bool]:
    return condition, True


@jax.custom_batching.custom_vmap
def largest_of_members(value: Array) -> Array:
    """The scalar `value`, or under `vmap` its largest over the batch, which is then not batched."""
    return value


@largest_of_members.def_vmap
def _largest_of_batch(size: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    return largest_of_members(jnp.max(value)), False


def any_member(condition: Array) -> Array:
    """`condition`, or under `vmap` whether it holds for any member. A `cond` on it stays a branch."""
    return largest_of_members(condition)


def either(condition: Array, if_true: Callable[[T], T], if_false: Callable[[T], T], value: T) -> T:
    """`cond`, for branches that close over large arrays and a cheap `if_true`.

    Under `vmap`, a `cond` on a member's own condition copies every shared array for each member.
    """
    return select(
        condition, if_true(value), jax.lax.cond(any_member(~condition), if_false, lambda v: v, value)
    )

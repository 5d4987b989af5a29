"""Passing a state between the driver's pieces in few arrays, since each costs microseconds."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import Array

from ..numerics import limits, packing
from ..numerics.packing import Packing
from .driver import is_driven, pause

T = TypeVar("T")


def handed_over(tree: T) -> T:
    """`pause(tree)`, in few arrays."""
    if not is_driven():
        return tree
    joint = Packing(tree, limits.SMALL_ARRAY)
    return joint.opened(pause(joint.packed(tree)))


def while_loop(goes_on: Callable[[T], Array], body: Callable[[T], T], carry: T) -> T:
    """`lax.while_loop`, for a body that may pause."""
    if not is_driven():
        return packing.while_loop(goes_on, body, carry)
    joint = Packing(carry, limits.SMALL_ARRAY)

    def closed(carry: T) -> tuple[Array, list[Array]]:
        return goes_on(carry), joint.packed(carry)

    end = jax.lax.while_loop(
        lambda each: each[0], lambda each: closed(body(joint.opened(each[1]))), closed(carry)
    )
    return joint.opened(end[1])

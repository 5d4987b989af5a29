"""Passing a state between the driver's pieces in few arrays, since each costs microseconds."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
from jax import Array

from ..numerics import limits, packing
from ..numerics.packing import Packing
from .driver import is_driven

T = TypeVar("T")


class Packed(eqx.Module, Generic[T]):
    """A pytree in few arrays. Within one compiled program only its scalars are joined."""

    arrays: list[Array]
    packing: Any = eqx.field(static=True)

    def __init__(self, tree: T):
        self.packing = Packing(tree, limits.SMALL_ARRAY if is_driven() else 1)
        self.arrays = self.packing.packed(tree)

    def opened(self) -> T:
        return self.packing.opened(self.arrays)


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

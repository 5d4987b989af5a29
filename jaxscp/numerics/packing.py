"""Loops and branches whose scalars travel in a few vectors.

XLA compiles a kernel for each scalar that leaves a loop's body or a branch, and only one for such a vector.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .trees import Keyed

T = TypeVar("T")

# XLA finds each entry of a padded sum by a search through all its terms, so the sums are kept short.
_LENGTH = 32


class Packing(Keyed, Generic[T]):
    """Joins the leaves of pytrees like `like` into one vector for each dtype, and takes them apart again.

    Only scalars, and arrays of up to `most` entries, are joined.
    """

    def __init__(self, like: T, most: int = 1):
        leaves, self._structure = jax.tree.flatten(like)
        self._types = [*map(jax.typeof, leaves)]
        self._groups: dict[Any, list[int]] = {}
        for index, each in sorted(enumerate(self._types), key=lambda pair: pair[1].size != 1):
            is_count = each.dtype in (bool, np.int32)
            is_joined = each.size <= most and (is_count or jnp.issubdtype(each.dtype, jnp.floating))
            key = (np.dtype(np.int32) if is_count else each.dtype) if is_joined else index
            self._groups.setdefault(key, []).append(index)
        self._key = self._structure, most, tuple((each.shape, each.dtype) for each in self._types)

    def packed(self, tree: T) -> list[Array]:
        leaves = jax.tree.leaves(tree)
        arrays = []
        for key, members in self._groups.items():
            if isinstance(key, int):
                arrays.append(leaves[key])
                continue
            parts = [jax.lax.reshape(jnp.asarray(leaves[i], key), (self._types[i].size,)) for i in members]
            scalars = [part for part in parts if part.size == 1]
            vectors = [_vector(scalars[i : i + _LENGTH]) for i in range(0, len(scalars), _LENGTH)]
            arrays.append(jnp.concatenate([*vectors, *parts[len(scalars) :]]))
        return arrays

    def opened(self, arrays: Sequence[Array]) -> T:
        leaves: list[Any] = [None] * len(self._types)
        for (key, members), array in zip(self._groups.items(), arrays, strict=True):
            end = 0
            for index in members:
                like = self._types[index]
                if isinstance(key, int):
                    leaves[index] = array
                elif like.size:
                    part = jax.lax.reshape(jax.lax.slice(array, (end,), (end + like.size,)), like.shape)
                    leaves[index] = jax.lax.convert_element_type(part, like.dtype)
                    end += like.size
                else:
                    leaves[index] = jnp.zeros(like.shape, like.dtype)
        return jax.tree.unflatten(self._structure, leaves)


def as_vector(scalars: Sequence[Any], dtype: Any) -> Array:
    """`jnp.array(scalars, dtype)`, in one kernel."""
    return _vector([jnp.asarray(each, dtype).reshape(1) for each in scalars])


def _vector(scalars: list[Array]) -> Array:
    """XLA fuses padded sums with the code that makes their terms, but not a concatenation."""
    zero = np.zeros((), scalars[0].dtype)
    last = len(scalars) - 1
    return reduce(jax.lax.add, (jax.lax.pad(a, zero, [(i, last - i, 0)]) for i, a in enumerate(scalars)))


def while_loop(goes_on: Callable[[T], Array], body: Callable[[T], T], carry: T) -> T:
    packing = Packing(carry)
    end = jax.lax.while_loop(
        lambda each: goes_on(packing.opened(each)),
        lambda each: packing.packed(body(packing.opened(each))),
        packing.packed(carry),
    )
    return packing.opened(end)


def switch(index: Array, branches: Sequence[Callable[[T], T]], operand: T) -> T:
    packing = Packing(operand)

    def on_packed(branch: Callable[[T], T], arrays: list[Array]) -> list[Array]:
        return arrays if branch is unchanged else packing.packed(branch(packing.opened(arrays)))

    return packing.opened(
        jax.lax.switch(index, [partial(on_packed, each) for each in branches], packing.packed(operand))
    )


def unchanged(operand: T) -> T:
    """A branch that does nothing."""
    return operand

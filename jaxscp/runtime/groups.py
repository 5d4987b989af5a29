"""`vmap` with bounded memory."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np


def mapped_in_groups(member: Callable[[Any], Any], arrays: Any, most: int) -> Any:
    """`vmap(member)(arrays)`, at most `most` members at a time.

    Equal groups keep to one copy of `member` in the program, where `lax.map` makes another for the rest.
    """
    count = len(jax.tree.leaves(arrays)[0])
    if count <= most:
        return jax.vmap(member)(arrays)
    groups = -(-count // most)
    size = -(-count // groups)
    grouped = jax.tree.map(lambda a: padded(a, groups * size).reshape(groups, size, *a.shape[1:]), arrays)
    results = jax.lax.map(jax.vmap(member), grouped)
    return jax.tree.map(lambda a: a.reshape(groups * size, *a.shape[2:])[:count], results)


def padded(array: Any, count: int) -> Any:
    """`array` with its last member repeated until it has `count`."""
    if len(array) == count:
        return array
    return array[np.minimum(np.arange(count), len(array) - 1)]

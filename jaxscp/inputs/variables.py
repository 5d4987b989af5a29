"""The user's pytree of variables, and parts of it."""

from collections.abc import Callable
from numbers import Number
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..numerics.flat import join
from .foreign import is_table, table_values

Where = Callable[[Any], Any] | str | int


def is_number_list(node: Any) -> bool:
    """Whether `node` is a list of numbers, or of such lists, and so stands for one array."""
    return (
        isinstance(node, list)
        and bool(node)
        and all(isinstance(item, Number) or is_number_list(item) for item in node)
    )


def as_variables(x: Any) -> Any:
    """`x` with its numbers, lists of numbers and integer arrays as floating-point arrays.

    An Equinox module is left alone: its floating-point arrays are variables and the rest is fixed.
    """

    def convert(node: Any) -> Any:
        node = table_values(node) if is_table(node) else node
        if not (isinstance(node, Number | list) or eqx.is_array(node)):
            return node
        array: Any = node if isinstance(node, jax.Array) else np.asarray(node)
        return array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float)

    return jax.tree.map(convert, x, is_leaf=lambda node: is_number_list(node) or isinstance(node, eqx.Module))


def pick(x: Any, where: Where | None) -> Any:
    if where is None:
        return x
    if callable(where):
        return where(x)
    if isinstance(x, dict) and where not in x:
        raise KeyError(f"`.on` names {where!r}, but the keys of x are {list(x)}.")
    return getattr(x, where) if isinstance(where, str) and not isinstance(x, dict) else x[where]


def as_one_array(tree: Any) -> Array:
    """The only array in `tree` with its shape, or else all of its arrays as one vector."""
    leaves = [jnp.asarray(leaf) for leaf in jax.tree.leaves(as_variables(tree)) if eqx.is_inexact_array(leaf)]
    if len(leaves) == 1:
        return leaves[0]
    return join(leaves, jnp.result_type(float, *leaves))

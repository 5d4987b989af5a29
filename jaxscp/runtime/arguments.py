"""Which of a call's arguments are data, and which are part of its program."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from ..numerics.trees import Keyed

T = TypeVar("T")
_DATA = (jax.Array, np.ndarray, np.number, np.bool_, float, complex, jax.ShapeDtypeStruct)


class _FixedFloat(float):
    """A float that is part of the program, such as a module's dropout rate."""


def keep_floats_fixed(tree: T) -> T:
    return jax.tree.map(lambda leaf: _FixedFloat(leaf) if type(leaf) is float else leaf, tree)


def with_fixed_floats_if_need_be(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`, tried again with the floats of Equinox modules as part of the program.

    Most are data, but a module may branch on one, as dropout does on its rate. `function` must only trace,
    since any error makes it run again.
    """

    def is_module(node: Any) -> bool:
        return isinstance(node, eqx.Module)

    def fixed() -> Any:
        return jax.tree.map(
            lambda a: keep_floats_fixed(a) if is_module(a) else a, arguments, is_leaf=is_module
        )

    try:
        return function(*arguments)
    except Exception:
        if signature(fixed()) == signature(arguments):
            raise
    return function(*fixed())


class _Fixed(Keyed):
    """A leaf that is part of the program. One that has no hash, such as a dataclass, equals only itself."""

    def __init__(self, leaf: Any):
        self.leaf = leaf
        self._key = (type(leaf), id(leaf) if type(leaf).__hash__ is None else leaf)


def separate(tree: Any, fixes_constants: bool = False) -> tuple[list[Any], Any]:
    """The leaves that are data, with None for the others; and a hashable rest, for `combine`."""
    leaves, structure = jax.tree.flatten(tree)
    data = []
    fixed = []
    for leaf in leaves:
        is_data = isinstance(leaf, _DATA) and type(leaf) is not _FixedFloat
        is_data &= not fixes_constants or isinstance(leaf, jax.core.Tracer)
        data.append(leaf if is_data else None)
        fixed.append(None if is_data else _Fixed(leaf))
    return data, (structure, tuple(fixed))


def signature(tree: Any) -> Any:
    """What a program for these arguments depends on."""
    data, rest = separate(tree)
    return rest, tuple(map(np.shape, data))


def combine(data: list[Any], rest: Any) -> Any:
    structure, fixed = rest
    return jax.tree.unflatten(
        structure, [d if f is None else f.leaf for d, f in zip(data, fixed, strict=True)]
    )


def owned(tree: T) -> T:
    """`tree` with its NumPy arrays copied. JAX may read one in place, long after a call has returned."""
    return jax.tree.map(lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, tree)

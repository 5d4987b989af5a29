"""Compiling a function of pytrees so that new numbers never cause a new trace."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

T = TypeVar("T")
_DATA = (jax.Array, np.ndarray, np.number, np.bool_, float, complex)


class _FixedFloat(float):
    """A float that is part of the program, such as a module's dropout rate."""


def keep_floats_fixed(tree: T) -> T:
    return jax.tree.map(lambda leaf: _FixedFloat(leaf) if type(leaf) is float else leaf, tree)


def _separate(tree: Any) -> tuple[list[Any], Any]:
    leaves, structure = jax.tree.flatten(tree)
    data, fixed = [], []
    for leaf in leaves:
        is_data = isinstance(leaf, _DATA) and type(leaf) is not _FixedFloat
        data.append(leaf if is_data else None)
        fixed.append(None if is_data else (type(leaf), leaf))
    return data, (structure, tuple(fixed))


def _combine(data: list[Any], rest: Any) -> Any:
    structure, fixed = rest
    return jax.tree.unflatten(structure, [d if f is None else f[1] for d, f in zip(data, fixed, strict=True)])


class _Result(eqx.Module):
    data: list[Any]
    rest: Any = eqx.field(static=True)


def compiled(function: Callable[..., T]) -> Callable[..., T]:
    """`jit`, with arrays and Python floats as data and every other leaf fixed.

    `equinox.filter_jit` fixes floats too, and waits for the result on every call.
    """

    @functools.partial(jax.jit, static_argnums=1)
    def program(data: list[Any], rest: Any) -> _Result:
        return _Result(*_separate(function(*_combine(data, rest))))

    @functools.wraps(function)
    def call(*arguments: Any) -> T:
        result = program(*_separate(arguments))
        return _combine(result.data, result.rest)

    return call

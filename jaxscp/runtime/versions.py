"""Telling when data that a program was compiled with has changed.

A function's closure and globals, and a plain object's attributes, are read only while tracing. So each call
compares them with what they were, and a change gets a program of its own.
"""

import contextlib
import dataclasses
import functools
import itertools
import types
import weakref
from collections.abc import Hashable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .captures import SCALARS, Captures, holds_scalars, is_library, is_own_function

_NUMBERS = itertools.count()
# A loop over ever new data must not keep a record of them all.
_KEPT = 16
# The library calls these methods of a user's own term or cone.
_METHODS = ("value", "prox", "project", "interior", "smoothed")


class _Versions:
    """The states that one signature's functions have been compiled for, each with its number."""

    def __init__(self) -> None:
        self.hidden_roots: list[Any] | None = None
        # What the functions change themselves, such as a count of their calls, is not their data.
        self.written: set[Hashable] = set()
        self.known: list[tuple[dict[Hashable, Any], int]] = []

    def state(self, roots: list[Any], is_kept: bool) -> dict[Hashable, Any]:
        found = Captures(roots, self.written).found
        return {path: _token(value, is_kept) for path, value in found.items()}


@functools.lru_cache(maxsize=1024)
def _versions(signature: Hashable) -> _Versions:
    return _Versions()


@contextlib.contextmanager
def version_of(arguments: Any, fixed: list[Any], signature: Hashable) -> Iterator[int]:
    """A number for the present state of all that the `fixed` leaves of `arguments` can read."""
    versions = _versions(signature)
    if versions.hidden_roots is None:
        versions.hidden_roots = _hidden_roots(arguments)
    roots = [leaf for leaf in fixed if type(leaf) not in SCALARS] + versions.hidden_roots
    now = versions.state(roots, is_kept=False)
    number = next((number for state, number in versions.known if state == now), None)
    if number is not None:
        yield number
        return
    before = versions.state(roots, is_kept=True)
    number = next(_NUMBERS)
    yield number
    after = versions.state(roots, is_kept=False)
    changed = {path for path in before.keys() | after.keys() if before.get(path) != after.get(path)}
    versions.written |= changed
    state = versions.state(roots, is_kept=True) if changed else before
    versions.known = [(state, number), *versions.known[: _KEPT - 1]]


def _hidden_roots(tree: Any) -> list[Any]:
    """The user's code that is part of a pytree's structure, and so none of its leaves."""
    roots: list[Any] = []

    def note(node: Any) -> bool:
        if isinstance(node, jax.tree_util.Partial):
            roots.append(node.func)
        elif isinstance(node, eqx.Module) and not is_library(type(node).__module__):
            static = [field.name for field in dataclasses.fields(node) if field.metadata.get("static")]
            roots.extend([type(node), *(getattr(node, name, None) for name in static)])
            # No code of the user's names these methods, so `Captures` would miss them.
            roots.extend(filter(is_own_function, (getattr(type(node), name, None) for name in _METHODS)))
        return False

    jax.tree.leaves(tree, is_leaf=note)
    return roots


class _Same:
    """Equal only to the same object, which it does not keep alive if it can help it."""

    def __init__(self, value: Any):
        try:
            self._get: Any = weakref.ref(value)
        except TypeError:
            self._get = lambda: value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self._get() is other._get() is not None


class _Contents:
    """Equal to an array with the same bits. Comparing with a copy is several times as fast as a checksum."""

    def __init__(self, array: np.ndarray, is_kept: bool):
        words = array.ravel("K").view(
            np.uint64 if array.nbytes % 8 == 0 and array.itemsize in (4, 8) else np.uint8
        )
        self._type = array.shape, array.dtype, array.flags.f_contiguous
        self._words = words.copy() if is_kept else words

    def __eq__(self, other: object) -> bool:
        is_alike = isinstance(other, _Contents) and self._type == other._type
        return is_alike and np.array_equal(self._words, other._words)  # type: ignore[attr-defined]


def _token(value: Any, is_kept: bool) -> Any:
    """What stands for the value itself, now or, if it `is_kept`, later. Its parts have their own."""
    if type(value) in SCALARS or isinstance(value, np.generic):
        return repr(value)
    if isinstance(value, types.FunctionType):
        return value.__code__
    if isinstance(value, np.ndarray):
        if value.dtype == object or not value.nbytes:
            return repr(value.tolist())
        return _Contents(np.asarray(value), is_kept), np.ma.getmask(value).tobytes()
    if isinstance(value, dict):
        return list(value)
    if isinstance(value, tuple | list | set | frozenset):
        return list(value) if holds_scalars(value) else len(value)
    if hasattr(type(value), "to_numpy"):
        columns = value.items() if hasattr(type(value), "columns") else [(None, value)]
        return [(name, _token(np.asarray(column), is_kept)) for name, column in columns]
    if type(value).__eq__ is not object.__eq__:
        with contextlib.suppress(TypeError):
            return {value}
    return _Same(value)

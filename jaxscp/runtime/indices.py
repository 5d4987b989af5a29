"""Integer arguments, which are data unless a pattern is read from them. Then they are part of the program."""

import contextlib
import contextvars
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..numerics.trees import is_traced
from .settings import set_to

_TRACING: contextvars.ContextVar[tuple["Indices", dict[int, int]]] = contextvars.ContextVar("indices")
# A loop over ever new patterns must not keep them all.
_KEPT = 16


class Indices:
    """The integer arrays among a call's data, by position. As a static argument it stands for one program."""

    def __init__(self) -> None:
        self.given: dict[int, Any] = {}
        self.pinned: dict[int, np.ndarray] = {}

    def matches(self, given: dict[int, Any]) -> bool:
        return all(np.array_equal(given[position], values) for position, values in self.pinned.items())

    def tracing(self, data: list[Any]) -> contextlib.AbstractContextManager[None]:
        return set_to(_TRACING, (self, {id(data[position]): position for position in self.given}))


@functools.lru_cache(maxsize=128)
def _variants(signature: Any) -> list[Indices]:
    return []


@contextlib.contextmanager
def indices_of(data: list[Any], rest: Any) -> Iterator[Indices | None]:
    """The program that suits the values of these data, for the length of a call."""
    given = {i: a for i, a in enumerate(data) if _is_known_table(a)}
    if not given:
        yield None
        return
    variants = _variants(
        (rest, tuple(given), tuple(getattr(a, "shape", ()) for a in data), threading.get_ident())
    )
    indices = next((each for each in variants if each.matches(given)), None) or Indices()
    variants[:] = [indices, *(each for each in variants if each is not indices)][:_KEPT]
    indices.given = given
    try:
        yield indices
    finally:
        indices.given = {}


def _is_known_table(array: Any) -> bool:
    is_table = getattr(array, "ndim", 0) > 0 and getattr(array.dtype, "kind", "") in ("i", "u")
    return is_table and not is_traced(array) and getattr(array, "is_fully_addressable", True)


def reader(array: Any) -> Callable[[], np.ndarray] | None:
    """A function that gives the array's values, if they can be known. Calling it may pin an argument."""
    if not is_traced(array):
        return lambda: np.asarray(array)
    indices, positions = _TRACING.get((None, {}))
    if indices is None or id(array) not in positions:
        return None
    position = positions[id(array)]
    return lambda: indices.pinned.setdefault(position, np.array(indices.given[position]))


@contextlib.contextmanager
def pinning_on_success() -> Iterator[None]:
    """If an exception ends the block, the program will not depend on the values that were read in it."""
    indices, _ = _TRACING.get((Indices(), {}))
    before = dict(indices.pinned)
    try:
        yield
    except Exception:
        indices.pinned = before
        raise

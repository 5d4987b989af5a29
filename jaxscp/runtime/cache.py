"""The compiled programs that are kept. Each kernel takes a few memory maps, of which a process has 65,530."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from .sources import equations_in

T = TypeVar("T")

# The programs that are kept may have this many equations together. About ten of them make one kernel.
_EQUATIONS = 400_000
# However small a program is, it takes as many maps, and as much memory, as one with this many.
_LEAST = 1000


class _Cache:
    def __init__(self) -> None:
        self._entries: OrderedDict[Hashable, tuple[Hashable, Any, int]] = OrderedDict()
        self._lock = threading.RLock()

    def get(self, key: Hashable, make: Callable[[], tuple[T, int]]) -> T:
        """What `make` gives, with its number of equations. The least recently used makes way for it."""
        with self._lock:
            if (entry := self._entries.get(key)) is not None:
                self._entries.move_to_end(entry[0])
                return entry[1]
        value, equations = make()
        with self._lock:
            self._entries[key] = key, value, max(equations, _LEAST)
            while len(self._entries) > 1 and sum(each[2] for each in self._entries.values()) > _EQUATIONS:
                self._entries.popitem(last=False)
        return value

    def clear(self) -> None:
        with self._lock:
            self._entries.clear()


PROGRAMS = _Cache()


def equation_count(jaxpr: Any) -> int:
    return sum(1 for _ in equations_in(jaxpr))

"""The Python objects that a function can read besides its arguments: what it closes over, and its globals.

Only attributes that some code on the way names are followed. So a method sees `self.weights` if it uses
them, and not the log that its object also keeps.
"""

import functools
import sys
import types
from collections.abc import Hashable, Iterable, Iterator
from pathlib import PurePath
from typing import Any

import jax
import numpy as np

SCALARS = frozenset({type(None), type(...), bool, int, float, complex, str, bytes})
_CONTAINERS = (tuple, list, set, frozenset, dict)
# Code that names one of these may read any attribute.
_REFLECTION = frozenset({"getattr", "vars", "asdict", "astuple", "__dict__"})
# The special methods that run when an object is used, and not when it is made or shown.
_OPERATORS = frozenset(
    {"__call__", "__getitem__", "__getattr__", "__iter__", "__next__", "__len__", "__array__", "__neg__"}
    | {
        f"__{side}{name}__"
        for name in ("add", "sub", "mul", "matmul", "truediv", "pow")
        for side in ("", "r")
    }
)


@functools.cache
def is_library(module: str | None) -> bool:
    """Whether a module of this name is installed code, whose globals are no data of the user's."""
    root = (module or "").partition(".")[0]
    folders = PurePath(getattr(sys.modules.get(root), "__file__", None) or "").parts
    is_installed = "site-packages" in folders or "dist-packages" in folders
    return root != "__main__" and (is_installed or root == "jaxscp" or root in sys.stdlib_module_names)


def is_own_function(value: Any) -> bool:
    return isinstance(value, types.FunctionType) and not is_library(value.__globals__.get("__name__"))


def code_objects(code: types.CodeType) -> Iterator[types.CodeType]:
    """A function's code, and that of the functions and comprehensions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from code_objects(constant)


@functools.lru_cache(maxsize=4096)
def _names(code: types.CodeType) -> tuple[str, ...]:
    return tuple(sorted({name for each in code_objects(code) for name in each.co_names}))


class Captures:
    """`found` holds every object within reach of the `roots`, under the path that leads to it."""

    def __init__(self, roots: Iterable[Any]):
        self.found: dict[Hashable, Any] = {}
        self.names: set[str] = set()
        self._owners: list[tuple[Hashable, Any]] = []
        waiting: list[tuple[Hashable, Any]] = list(enumerate(roots))
        entered: set[int] = set()
        while waiting:
            while waiting:
                path, value = waiting.pop()
                self.found[path] = value
                if type(value) not in SCALARS and id(value) not in entered:
                    entered.add(id(value))
                    waiting += [((path, key), part) for key, part in self._parts(path, value)]
            # Code that was found late may name an attribute of an object that was found early.
            named = (((path, key), part) for path, owner in self._owners for key, part in self._named(owner))
            waiting = [each for each in named if each[0] not in self.found]

    def _parts(self, path: Hashable, value: Any) -> Iterable[tuple[Hashable, Any]]:
        if isinstance(value, types.FunctionType):
            return self._of_function(value)
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            return ()
        if isinstance(value, types.MethodType):
            return enumerate([value.__func__, value.__self__])
        if isinstance(value, functools.partial):
            return enumerate([value.func, value.args, value.keywords])
        if isinstance(value, staticmethod | classmethod):
            return enumerate([value.__func__])
        if isinstance(value, property):
            return enumerate([value.fget])
        if type(value) not in _CONTAINERS:
            self._owners.append((path, value))
        if isinstance(value, dict):
            return list(value.items())
        return enumerate(value) if isinstance(value, _CONTAINERS) and not holds_scalars(value) else ()

    def _of_function(self, function: types.FunctionType) -> Iterator[tuple[Hashable, Any]]:
        # A library's function, as `jax.vmap` returns one, may hold the user's in its closure.
        for index, cell in enumerate(function.__closure__ or ()):
            try:
                yield index, cell.cell_contents
            except ValueError:  # The variable has not been assigned yet.
                continue
        if is_own_function(function):
            names = _names(function.__code__)
            known = function.__globals__
            self.names.update(names)
            yield from ((name, known[name]) for name in names if name in known)
            if function.__defaults__ or function.__kwdefaults__:
                yield "<defaults>", (function.__defaults__, function.__kwdefaults__)

    def _named(self, owner: Any) -> Iterator[tuple[str, Any]]:
        is_class = isinstance(owner, type)
        classes = [
            each for each in (owner if is_class else type(owner)).__mro__ if not is_library(each.__module__)
        ]
        own = {} if is_class else getattr(owner, "__dict__", {})
        attributes = (
            {name: a for each in reversed(classes) for name, a in vars(each).items()} if classes else {}
        )
        attributes = attributes | own if attributes else own
        wanted = (self.names | _OPERATORS) & attributes.keys()
        if not is_class and not isinstance(owner, types.ModuleType):
            if self.names & _REFLECTION:
                wanted |= own.keys()
            elif not classes:
                # A library's code is not read, so any array that its object holds may matter.
                wanted |= {name for name, a in own.items() if isinstance(a, np.ndarray | jax.Array)}
        for name in sorted(wanted):
            is_slot = isinstance(attributes[name], types.MemberDescriptorType) and not is_class
            yield name, getattr(owner, name, None) if is_slot else attributes[name]


def holds_scalars(container: Any) -> bool:
    return SCALARS.issuperset(map(type, container))

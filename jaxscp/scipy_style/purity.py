"""Whether a function can be traced without anyone noticing, read from its code before it meets a tracer.

The answer errs towards no, since a function that is called as it is still gives the right result.
"""

import dis
import functools
import numbers
import sys
import types
from typing import Any

import jax
import numpy as np

from .captures import SCALARS, Captures, code_objects, is_library, is_own_function

# These catch errors, which a tracer may raise, or write to something that outlives the call.
_EFFECTS = (
    "PUSH_EXC_INFO",
    "STORE_ATTR",
    "STORE_SUBSCR",
    "STORE_SLICE",
    "STORE_GLOBAL",
    "DELETE_",
    "IMPORT_",
)
_BUILTINS_WITH_EFFECTS = {
    "print",
    "open",
    "input",
    "next",
    "setattr",
    "eval",
    "exec",
    "globals",
    "breakpoint",
}
# These tell a tracer from an array.
_TYPE_TESTS = {"isinstance", "type", "hasattr", "getattr"}
_CONTAINER_WRITES = {"append", "extend", "insert", "pop", "remove", "clear", "update", "setdefault", "add"}
_ARRAY_WRITES = {"fill", "put", "copyto", "sort", "resize", "putmask", "place"}
_PURE_PACKAGES = {
    "builtins",
    "math",
    "operator",
    "_operator",
    "itertools",
    "functools",
    "_functools",
    "numpy",
}
_DATA = (numbers.Number, np.generic, jax.Array, tuple, frozenset, range, slice, types.SimpleNamespace)
_WRAPPERS = (types.ModuleType, types.MethodType, functools.partial, property, staticmethod, classmethod)


def is_pure(function: Any, args: tuple[Any, ...]) -> bool:
    """A function under `jax.jit` counts as pure, since JAX asks that of it."""
    captures = Captures([function, args])
    return not captures.names & (_BUILTINS_WITH_EFFECTS | _TYPE_TESTS) and all(
        _is_inert(value, captures.names) for value in captures.found.values()
    )


def _is_inert(value: Any, names: set[str]) -> bool:
    """Whether code with these names can do no harm with the object itself. Its parts are judged apart."""
    if type(value) in SCALARS or isinstance(value, _DATA + _WRAPPERS) or hasattr(type(value), "tocoo"):
        return True
    if isinstance(value, list | dict | set):
        return not names & _CONTAINER_WRITES
    if type(value) is np.ndarray:
        return not names & _ARRAY_WRITES
    if is_own_function(value):
        return not _has_effects(value.__code__)
    if isinstance(value, types.BuiltinFunctionType):
        owner = value.__self__
        is_free = owner is None or isinstance(owner, types.ModuleType)
        return is_free and value.__name__ not in _BUILTINS_WITH_EFFECTS and _is_pure_module(value.__module__)
    module = (value if isinstance(value, type | types.FunctionType) else type(value)).__module__
    if not is_library(module):
        # An object of the user's is judged by its attributes. Making one runs code that was not read.
        return not isinstance(value, type) or issubclass(value, tuple) or _is_pytree_class(value)
    is_stateful = isinstance(value, np.ndarray) or hasattr(type(value), "__next__")
    return not is_stateful and _is_pure_module(module)


def _is_pytree_class(kind: type) -> bool:
    return any(base.__module__.startswith("equinox") for base in kind.__mro__)


def _is_pure_module(name: str | None) -> bool:
    """Those that only compute, and those that are written for JAX."""
    name = name or ""
    root = name.partition(".")[0]
    if root in _PURE_PACKAGES:
        return not name.startswith(("numpy.random", "numpy.ma"))
    imported = vars(sys.modules[name]).keys() if name in sys.modules else set()
    return root in ("jax", "jaxlib", "jaxscp", "equinox") or not imported.isdisjoint({"jax", "jnp"})


@functools.lru_cache(maxsize=1024)
def _has_effects(function: types.CodeType) -> bool:
    for code in code_objects(function):
        instructions = list(dis.get_instructions(code))
        parameters = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
        for before, each in zip(instructions, instructions[1:], strict=False):
            is_outer_write = each.opname == "STORE_DEREF" and each.argval in code.co_freevars
            # `r -= 2` changes the caller's array if r is a parameter, and only rebinds r under a trace.
            is_in_place = before.opname == "BINARY_OP" and before.argrepr.endswith("=")
            target = each.argval[0] if isinstance(each.argval, tuple) and each.argval else each.argval
            if each.opname.startswith(_EFFECTS) or is_outer_write or (is_in_place and target in parameters):
                return True
    return False

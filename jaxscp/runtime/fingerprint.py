"""Keys that are equal if two traces compute the same, so that a program is looked up by what it does."""

import dataclasses
import functools
import types
import weakref
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend import core

from ..numerics.trees import is_key

# JAX traces a derivative rule only when it is needed. These parameters hold such rules, or only describe.
_LAZY = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "debug_info"}
# JAX keeps the jaxpr of a jitted function, such as most of `jax.numpy`. Each is read once.
_KNOWN: weakref.WeakKeyDictionary[Any, dict[int, "Key"]] = weakref.WeakKeyDictionary()
# An array's hash is that of about this many of its entries.
_SAMPLE = 64


class Key:
    """A tuple whose hash is computed once."""

    def __init__(self, parts: tuple[Any, ...]):
        self._parts = parts
        self._hash = hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Key) and self._hash == other._hash and self._parts == other._parts
        )


class Contents:
    """Equal to an array with the same bits. It reads a NumPy array in place until it is `kept`."""

    def __init__(self, array: Any, is_kept: bool = False):
        self.array: Any = array if isinstance(array, jax.Array) else np.asarray(array)
        self._is_kept = isinstance(array, jax.Array)
        stride = 1 + array.size // _SAMPLE
        sample = array.sharding if self._is_kept else np.asarray(array).flat[::stride].tobytes()
        self._hash = hash((array.shape, array.dtype, sample))
        if is_kept:
            self.kept()

    def kept(self) -> Any:
        """The array, safe from any later change to the one that was given."""
        if not self._is_kept:
            self.array, self._is_kept = self.array.copy("K"), True
        return self.array

    def _words(self) -> np.ndarray:
        array = np.asarray(jax.random.key_data(self.array) if is_key(self.array) else self.array)
        return array.view(f"u{array.itemsize}") if array.itemsize <= 8 else np.ravel(array).view(np.uint64)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Contents) or self._hash != other._hash:
            return False
        return self.array is other.array or np.array_equal(self._words(), other._words())


class Same:
    """Equal only to the same object."""

    def __init__(self, value: Any):
        self._value = value

    def __hash__(self) -> int:
        return id(self._value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and self._value is other._value


def structure_of(jaxpr: Any, order: int = 2) -> Key:
    """The key of a jaxpr without its constants, and of its custom derivative rules up to this `order`.

    A solve takes second derivatives.
    """
    numbers = {var: index for index, var in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def named(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return numbers[atom]

    parts: list[Any] = [tuple(var.aval for var in numbers)]
    for equation in jaxpr.eqns:
        parameters = tuple(
            (name, _of(each, order, ())) for name, each in equation.params.items() if name not in _LAZY
        )
        # An equation keeps the settings that decide how it is lowered, such as that of random numbers.
        parts.append((equation.primitive, *map(named, equation.invars), parameters, equation.ctx))
        if order and equation.primitive.name in ("custom_jvp_call", "custom_vjp_call"):
            parts.append(_of_rule(jaxpr, equation, order - 1))
        for var in equation.outvars:
            numbers[var] = len(numbers)
    return Key((*parts, tuple(map(named, jaxpr.outvars))))


def _of_rule(jaxpr: Any, equation: Any, order: int) -> Hashable:
    """The key of one equation's derivative."""
    inputs = list(dict.fromkeys(atom for atom in equation.invars if not isinstance(atom, core.Literal)))
    closed_over = equation.invars[: equation.params["num_consts"]]
    moving = [
        var for var in inputs if var not in closed_over and jax.numpy.issubdtype(var.aval.dtype, np.inexact)
    ]
    fixed = [var for var in inputs if var not in moving]
    names = jaxpr.debug_info._replace(arg_names=None, result_paths=None)
    alone = jaxpr.replace(
        constvars=[], invars=fixed + moving, outvars=equation.outvars, eqns=[equation], debug_info=names
    )

    def derivative(fixed: list[Any], moving: list[Any]) -> Any:
        call = functools.partial(jax.core.eval_jaxpr, alone, [], *fixed)
        if equation.primitive.name == "custom_jvp_call":
            return jax.jvp(call, moving, moving)
        outputs, pullback = jax.vjp(call, *moving)
        return pullback(
            [
                a if jax.numpy.issubdtype(a.dtype, np.inexact) else np.zeros(a.shape, jax.dtypes.float0)
                for a in outputs
            ]
        )

    like = [
        [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype, weak_type=v.aval.weak_type) for v in each]
        for each in (fixed, moving)
    ]
    try:
        return _of(jax.make_jaxpr(derivative)(*like), order, ())
    except Exception as error:
        # A rule may refuse on purpose. If the solve needs it, the solve raises this error itself.
        return type(error).__name__


def _of(value: Any, order: int, within: tuple[int, ...]) -> Hashable:
    """The key of an equation's parameter. `within` has the objects that hold it, to stop at a cycle."""
    if value is None or isinstance(value, int | str | np.dtype | type | types.ModuleType):
        return value
    if isinstance(value, float | complex | np.generic):
        return repr(value)
    if id(value) in within:
        return within.index(id(value))
    inner = functools.partial(_of, order=order, within=(*within, id(value)))
    if isinstance(value, tuple | list):
        return type(value), *map(inner, value)
    if isinstance(value, core.ClosedJaxpr | core.Jaxpr):
        opened = getattr(value, "jaxpr", value)
        known = _KNOWN.setdefault(value, {})
        if order not in known:
            known[order] = structure_of(opened, order)
        return known[order], *map(inner, getattr(value, "consts", ()))
    if isinstance(value, jax.core.Tracer):
        return Same(value)
    if isinstance(value, jax.Array) or hasattr(type(value), "__array__") and hasattr(value, "dtype"):
        return Contents(value, is_kept=True)
    if isinstance(value, dict):
        return tuple((name, inner(each)) for name, each in value.items())
    # A callback runs later, so it is told by its code and by the values that it has closed over.
    if isinstance(value, types.FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or () if cell != types.CellType()]
        return value.__code__, id(value.__globals__), *map(inner, (*cells, value.__defaults__))
    if isinstance(value, functools.partial):
        return inner((value.func, value.args, value.keywords))
    if dataclasses.is_dataclass(value):
        return inner((type(value), *(getattr(value, each.name, None) for each in dataclasses.fields(value))))
    return value if isinstance(value, Hashable) else Same(value)

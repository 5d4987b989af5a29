"""Compiling a function of pytrees so that new numbers never cause a new trace."""

import contextlib
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.extend import core

from . import driver
from .indices import Indices, indices_of
from .settings import own_settings
from .versions import version_of
from .watch import refuse_watch

T = TypeVar("T")
_DATA = (jax.Array, np.ndarray, np.number, np.bool_, float, complex)
_NEEDS_FIXED_FLOATS: set[int] = set()

with jax.core.eval_context():
    _EAGER_STATE = core.get_opaque_trace_state()


def is_eager() -> bool:
    """Whether the caller is outside every JAX transformation."""
    return core.get_opaque_trace_state() == _EAGER_STATE


class _FixedFloat(float):
    """A float that is part of the program, such as a module's dropout rate."""


def keep_floats_fixed(tree: T) -> T:
    return jax.tree.map(lambda leaf: _FixedFloat(leaf) if type(leaf) is float else leaf, tree)


def with_fixed_floats_if_need_be(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`, tried again with the floats of Equinox modules as part of the program.

    Most are data, but a module may branch on one, as dropout does on its rate.
    """

    def is_module(node: Any) -> bool:
        return isinstance(node, eqx.Module)

    def fixed() -> Any:
        return jax.tree.map(
            lambda a: keep_floats_fixed(a) if is_module(a) else a, arguments, is_leaf=is_module
        )

    if _NEEDS_FIXED_FLOATS and hash(signature(arguments)) in _NEEDS_FIXED_FLOATS:
        return function(*fixed())
    try:
        return function(*arguments)
    except Exception:
        if signature(fixed()) == signature(arguments):
            raise
    result = function(*fixed())
    _NEEDS_FIXED_FLOATS.add(hash(signature(arguments)))
    return result


class _Fixed:
    """A leaf that is part of the program. One that has no hash, such as a dataclass, equals only itself."""

    __slots__ = ("_key", "leaf")

    def __init__(self, leaf: Any):
        self.leaf, self._key = leaf, (type(leaf), id(leaf) if type(leaf).__hash__ is None else leaf)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Fixed) and self._key == other._key


def _separate(tree: Any) -> tuple[list[Any], Any]:
    leaves, structure = jax.tree.flatten(tree)
    data, fixed = [], []
    for leaf in leaves:
        is_data = isinstance(leaf, _DATA) and type(leaf) is not _FixedFloat
        data.append(leaf if is_data else None)
        fixed.append(None if is_data else _Fixed(leaf))
    return data, (structure, tuple(fixed))


def signature(tree: Any) -> Any:
    """What a program for these arguments depends on."""
    data, rest = _separate(tree)
    return rest, tuple(map(np.shape, data))


def _combine(data: list[Any], rest: Any) -> Any:
    structure, fixed = rest
    return jax.tree.unflatten(
        structure, [d if f is None else f.leaf for d, f in zip(data, fixed, strict=True)]
    )


class _Result(eqx.Module):
    data: list[Any]
    rest: Any = eqx.field(static=True)


def _with_automatic_sharding(function: Callable[[list[Any]], T], data: list[Any]) -> T:
    """`function(data)`. On a mesh with explicit axes, every product would have to name its sharding."""
    meshes = [jax.typeof(array).sharding.mesh for array in data if array is not None]
    mesh = next((mesh for mesh in (jax.sharding.get_abstract_mesh(), *meshes) if mesh.explicit_axes), None)
    if mesh is None:
        return function(data)
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=jax.P())(data)


def owned(tree: T) -> T:
    """`tree` with its NumPy arrays copied. JAX may read one in place, long after a call has returned."""
    return jax.tree.map(lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, tree)


def _is_on_one_device(data: list[Any]) -> bool:
    is_spread = any(isinstance(a, jax.Array) and len(a.sharding.device_set) > 1 for a in data)
    return not is_spread and jax.sharding.get_abstract_mesh().empty


class compiled(Generic[T]):
    """`jit`, with arrays and Python floats as data and every other leaf fixed.

    If data that a fixed leaf can read have changed, the function is traced again. Once a call returns,
    nothing reads the NumPy arrays that it was given. `equinox.filter_jit` fixes floats too, and waits
    for the result on every call. If it `drives`, a call outside every transformation is run by `driver.py`.
    """

    def __init__(self, function: Callable[..., T], drives: bool = False):
        def program(
            data: list[Any], rest: Any, indices: Indices | None, version: int, driven: bool
        ) -> _Result:
            def traced(data: list[Any]) -> _Result:
                with indices.tracing(data) if indices else contextlib.nullcontext(), driver.tracing(driven):
                    return _Result(*_separate(function(*_combine(data, rest))))

            if not driven:
                return _with_automatic_sharding(traced, data)
            # The driver's program is a fixed result, so that `jit` decides when to trace again.
            with driver.off_the_clock():
                closed, like = jax.make_jaxpr(traced, return_shape=True)(data)
                return _Result([], (driver.Program(closed), jax.tree.structure(like)))

        self._program, self._drives = jax.jit(program, static_argnums=(1, 2, 3, 4)), drives

    def _version(self, arguments: Any, rest: Any) -> contextlib.AbstractContextManager[int]:
        return version_of(arguments, [each.leaf for each in rest[1] if each is not None], (self, rest))

    @own_settings()
    def __call__(self, *arguments: Any) -> T:
        data, rest = _separate(arguments)
        driven = self._drives and is_eager() and not jax.config.jax_disable_jit and _is_on_one_device(data)  # type: ignore[attr-defined]
        if self._drives and not driven:
            refuse_watch()
        with indices_of(data, rest) as indices, self._version(arguments, rest) as version:
            # A transformation may keep an argument for later, as a reverse pass does.
            result = self._program(data if is_eager() else owned(data), rest, indices, version, driven)
            if driven:
                program, structure = result.rest
                inputs = [driver.on_device(array) for array in data if array is not None]
                result = jax.tree.unflatten(structure, program(*inputs))
        if is_eager() and any(isinstance(array, np.ndarray) for array in data):
            jax.block_until_ready(result.data)
        return _combine(result.data, result.rest)

    @own_settings()
    def for_threads(self, *like: Any) -> Callable[..., T]:
        """This function for arguments shaped as `like`, with this thread's settings built in.

        JAX's settings are local to a thread, and nearly all act when a program is traced.
        """
        data, rest = _separate(like)
        with indices_of(data, rest) as indices, self._version(like, rest) as version:
            executable = self._program.lower(data, rest, indices, version, False).compile()
        x64 = jax.enable_x64.value

        def call(*arguments: Any) -> T:
            with jax.enable_x64(x64), own_settings():
                result = executable(_separate(arguments)[0])
            return _combine(result.data, result.rest)

        return call

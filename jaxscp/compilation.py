"""Compiling a function of pytrees so that new numbers never cause a new trace."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.extend import core

T = TypeVar("T")
_DATA = (jax.Array, np.ndarray, np.number, np.bool_, float, complex)


# On JAX 0.10 the older CPU emitters compile a solve twice as fast, and it runs no slower.
_COMPILER_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__[:2] == (0, 10) else None
with jax.core.eval_context():
    _EAGER_STATE = core.get_opaque_trace_state()


def is_eager() -> bool:
    """Whether the caller is outside every JAX transformation."""
    return core.get_opaque_trace_state() == _EAGER_STATE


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


def _with_automatic_sharding(function: Callable[[list[Any]], T], data: list[Any]) -> T:
    """`function(data)`. On a mesh with explicit axes, every product would have to name its sharding."""
    meshes = [jax.typeof(array).sharding.mesh for array in data if array is not None]
    mesh = next((mesh for mesh in (jax.sharding.get_abstract_mesh(), *meshes) if mesh.explicit_axes), None)
    if mesh is None:
        return function(data)
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=jax.P())(data)


def compiled(function: Callable[..., T]) -> Callable[..., T]:
    """`jit`, with arrays and Python floats as data and every other leaf fixed.

    `equinox.filter_jit` fixes floats too, and waits for the result on every call.
    """

    def program(data: list[Any], rest: Any) -> _Result:
        return _with_automatic_sharding(
            lambda data: _Result(*_separate(function(*_combine(data, rest)))), data
        )

    nested = jax.jit(program, static_argnums=1)
    outermost = jax.jit(program, static_argnums=1, compiler_options=_COMPILER_OPTIONS)

    @functools.wraps(function)
    def call(*arguments: Any) -> T:
        result = (outermost if is_eager() else nested)(*_separate(arguments))
        return _combine(result.data, result.rest)

    return call

"""Compiling a function of pytrees so that new numbers never cause a new trace."""

import contextlib
from collections.abc import Callable
from functools import wraps
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import numpy as np

from ..numerics.trees import is_traced, stop_gradient
from . import driver
from .arguments import combine, owned, separate
from .devices import default_device
from .indices import Indices, indices_of
from .settings import is_eager, own_settings
from .versions import version_of
from .waiting import announce, one_call, waiting_for
from .watch import current_watch, refuse_watch

T = TypeVar("T")


def runs_at_once(tree: Any) -> bool:
    """Whether the values of `tree` are known: the caller is in no transformation but derivatives."""
    return is_eager() or not is_traced((jax.lax.stop_gradient(0.0), stop_gradient(tree)))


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


def _finished(result: _Result, data: list[Any]) -> Any:
    """JAX may read a NumPy array in place, so a call with one waits to end."""
    if any(isinstance(array, np.ndarray) for array in data) and runs_at_once(result.data):
        jax.block_until_ready(stop_gradient(result.data))
    return combine(result.data, result.rest)


def _only_device(data: list[Any]) -> Any:
    """The device that holds the data, None if any will do, or False if they are spread over several."""
    devices = {each for a in data if isinstance(a, jax.Array) and a.committed for each in a.devices()}
    return len(devices) <= 1 and jax.sharding.get_abstract_mesh().empty and next(iter(devices), None)


def _is_local(arrays: list[Any]) -> bool:
    device = _only_device(arrays)
    return device is None or device == default_device()


def _jitted(function: Callable[..., Any], name: str) -> Any:
    """`function` under `jit`. For a driven call it returns a `Program` in place of results.

    So `jit`'s own cache decides when a driven function must be traced again.
    """

    def program(data: list[Any], rest: Any, indices: Indices | None, version: int, driven: bool) -> _Result:
        def traced(data: list[Any]) -> _Result:
            with indices.tracing(data) if indices else contextlib.nullcontext(), driver.tracing(driven):
                return _Result(*separate(function(*combine(data, rest))))

        if not driven:
            announce("compiling")
            return _with_automatic_sharding(traced, data)
        with waiting_for(f"tracing {name}"):
            closed, like = jax.make_jaxpr(traced, return_shape=True)(data)
            # What a function closes over may be under a derivative, and must then be an input.
            moving, fixed = eqx.partition(list(closed.consts), is_traced)

            def opened(moving: list[Any], data: list[Any]) -> list[Any]:
                return jax.core.eval_jaxpr(closed.jaxpr, eqx.combine(moving, fixed), *jax.tree.leaves(data))

            whole = jax.make_jaxpr(opened)(moving, data) if is_traced(moving) else closed
            return _Result(jax.tree.leaves(moving), (driver.Program(whole, name), like, _is_local(fixed)))

    return jax.jit(program, static_argnums=(1, 2, 3, 4))


def stage(name: str, fixes_constants: bool = False) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """For a part of a solve that is traced once for all callers whose arguments look alike.

    In a driven program it is also compiled apart, and once. It must read nothing but its arguments.
    If it `fixes_constants`, the arrays among those that are not traced are then part of its program.
    """

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        jitted = _jitted(function, name)

        @wraps(function)
        def call(*arguments: Any) -> T:
            data, rest = separate(arguments, fixes_constants and driver.is_driven())
            result = jitted(data, rest, None, 0, driver.is_driven())
            if driver.is_driven():
                program, like, _ = result.rest
                if not driver.is_rare():
                    # It then compiles while the rest is traced, and not when its loop is first entered.
                    program.prepare()
                outputs = driver.in_python(program, jax.tree.leaves(data), jax.tree.leaves(like))
                result = jax.tree.unflatten(jax.tree.structure(like), outputs)
            return combine(result.data, result.rest)

        return call

    return decorate


class compiled(Generic[T]):
    """`jit`, with arrays and Python floats as data and every other leaf fixed.

    If data that a fixed leaf can read have changed, the function is traced again. Once a call returns,
    nothing reads the NumPy arrays that it was given. `equinox.filter_jit` fixes floats too, and waits
    for the result on every call.
    """

    def __init__(self, function: Callable[..., T]):
        self._program = _jitted(function, "the solve")

    def _version(self, arguments: Any, rest: Any) -> contextlib.AbstractContextManager[int]:
        return version_of(arguments, [each.leaf for each in rest[1] if each is not None], (self, rest))

    @own_settings()
    def __call__(self, *arguments: Any) -> T:
        data, rest = separate(arguments)
        with one_call(), indices_of(data, rest) as indices, self._version(arguments, rest) as version:
            # A transformation may keep an argument for later, as a reverse pass does.
            result = self._program(data if is_eager() else owned(data), rest, indices, version, False)
        return _finished(result, data)

    def driving(self, *arguments: Any) -> T:
        """The same result, from `driver.py` where the data allow that, and otherwise from one program."""
        with current_watch().kept():
            result = self.driven(*arguments)
        if result is None:
            refuse_watch()
        return self(*arguments) if result is None else result

    @own_settings()
    def driven(self, *arguments: Any) -> T | None:
        """The result by `driver.py`, or None if the data are not at hand on one device."""
        data, rest = separate(arguments)
        if jax.config.jax_disable_jit or not runs_at_once(data):  # type: ignore[attr-defined]
            return None
        values = data if is_eager() else stop_gradient(data)
        if (device := _only_device(values)) is False:
            return None
        with one_call(), jax.default_device(device) if device else contextlib.nullcontext():
            with indices_of(values, rest) as indices, self._version(arguments, rest) as version:
                traced = self._program(values, rest, indices, version, True)
            program, like, is_local = traced.rest
            if not (is_local and runs_at_once(traced.data) and _is_local(stop_gradient(traced.data))):
                return None
            inputs = jax.tree.leaves(data if is_eager() else owned(data))
            outputs = program(*traced.data, *driver.on_device(inputs))
        return _finished(jax.tree.unflatten(jax.tree.structure(like), outputs), data)

    @own_settings()
    def for_threads(self, *like: Any) -> Callable[..., T]:
        """This function for arguments shaped as `like`, with this thread's settings built in.

        JAX's settings are local to a thread, and nearly all act when a program is traced.
        """
        data, rest = separate(like)
        with one_call(), indices_of(data, rest) as indices, self._version(like, rest) as version:
            executable = self._program.lower(data, rest, indices, version, False).compile()
        x64 = jax.enable_x64.value

        def call(*arguments: Any) -> T:
            with jax.enable_x64(x64), own_settings():
                result = executable(separate(arguments)[0])
            return combine(result.data, result.rest)

        return call

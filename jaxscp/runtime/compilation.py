"""Compiling a function of pytrees so that new numbers never cause a new trace."""

import contextlib
from collections.abc import Callable, Hashable, Iterator
from functools import wraps
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import numpy as np

from ..numerics.trees import is_traced, stop_gradient
from . import driver
from .arguments import combine, owned, separate
from .cache import PROGRAMS, equation_count
from .devices import default_device, explicit_mesh
from .indices import Indices, indices_of
from .settings import is_eager, own_settings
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
    mesh = explicit_mesh(data)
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


def is_local(arrays: list[Any]) -> bool:
    device = _only_device(arrays)
    return device is None or device == default_device()


@contextlib.contextmanager
def at_hand(data: list[Any]) -> Iterator[list[Any] | None]:
    """The values of `data`, with their device as the default. It is None unless they are known and on one."""
    if jax.config.jax_disable_jit or not runs_at_once(data):  # type: ignore[attr-defined]
        yield None
        return
    values = data if is_eager() else stop_gradient(data)
    device = _only_device(values)
    with one_call(), jax.default_device(device) if device else contextlib.nullcontext():
        yield None if device is False else values


def types_of(data: list[Any]) -> Hashable:
    return tuple(None if each is None else jax.typeof(each) for each in data)


def _jitted(
    function: Callable[..., Any], name: str, data: list[Any], rest: Any, indices: Indices | None, driven: bool
) -> Any:
    """`function` of such `data` under `jit`. For a driven call it returns a `Program` in place of results."""
    driven_equations = [0]

    def traced(data: list[Any]) -> _Result:
        with indices.tracing(data) if indices else contextlib.nullcontext(), driver.tracing(driven):
            return _Result(*separate(function(*combine(data, rest))))

    def program(data: list[Any]) -> _Result:
        if not driven:
            announce("compiling")
            return _with_automatic_sharding(traced, data)
        with waiting_for(f"tracing {name}"):
            closed, like = jax.make_jaxpr(traced, return_shape=True)(data)
            # What a function closes over may be under a derivative, and must then be an input.
            moving, fixed = eqx.partition(list(closed.consts), is_traced)

            def opened(moving: list[Any], data: list[Any]) -> list[Any]:
                return jax.core.eval_jaxpr(closed.jaxpr, eqx.combine(moving, fixed), *jax.tree.leaves(data))

            whole = driver.Program(
                jax.make_jaxpr(opened)(moving, data) if is_traced(moving) else closed, name
            )
            driven_equations[0] = whole.equations
            return _Result(jax.tree.leaves(moving), (whole, like, is_local(fixed)))

    def made() -> tuple[Any, int]:
        jitted = jax.jit(program)
        count = equation_count(jitted.trace(data).jaxpr.jaxpr) + driven_equations[0]
        # A stage counts with each program that holds it.
        return jitted, count * (name == _WHOLE)

    return PROGRAMS.get((function, rest, types_of(data), indices, driven), made)


_WHOLE = "the solve"


def stage(name: str, fixes_constants: bool = False) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """For a part of a solve that is traced once for all callers whose arguments look alike.

    In a driven program it is also compiled apart, and once. It must read nothing but its arguments.
    If it `fixes_constants`, the arrays among those that are not traced are then part of its program.
    """

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        @wraps(function)
        def call(*arguments: Any) -> T:
            data, rest = separate(arguments, fixes_constants and driver.is_driven())
            result = _jitted(function, name, data, rest, None, driver.is_driven())(data)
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

    A user's function among the arguments must be a `Snapshot`, or have a `Version` beside it. Once a call
    returns, nothing reads the NumPy arrays that it was given. `equinox.filter_jit` fixes floats too, and
    waits for the result on every call.
    """

    def __init__(self, function: Callable[..., T]):
        self._function = function

    @own_settings()
    def __call__(self, *arguments: Any) -> T:
        data, rest = separate(arguments)
        with one_call(), indices_of(data, rest) as indices:
            # A transformation may keep an argument for later, as a reverse pass does.
            inputs = data if is_eager() else owned(data)
            result = _jitted(self._function, _WHOLE, inputs, rest, indices, False)(inputs)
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
        with at_hand(data) as values:
            if values is None:
                return None
            with indices_of(values, rest) as indices:
                traced = _jitted(self._function, _WHOLE, values, rest, indices, True)(values)
            program, like, has_local_constants = traced.rest
            if not (
                has_local_constants and runs_at_once(traced.data) and is_local(stop_gradient(traced.data))
            ):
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
        with one_call(), indices_of(data, rest) as indices:
            executable = _jitted(self._function, _WHOLE, data, rest, indices, False).lower(data).compile()
        x64 = jax.enable_x64.value

        def call(*arguments: Any) -> T:
            with jax.enable_x64(x64), own_settings():
                result = executable(separate(arguments)[0])
            return combine(result.data, result.rest)

        return call

"""A call that is traced only if it is lowered, for a platform's branch that is dear to trace."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend import core
from jax.interpreters import batching, mlir

from .settings import own_settings


def deferred(function: Callable[..., list[Any]], inputs: Sequence[Any], types: Sequence[Any]) -> list[Any]:
    """`function(*inputs)`, with results of `types`. It must have no effect and close over no tracer."""
    # Settings may hold only for the time of the trace.
    as_set = jax.enable_x64(jax.enable_x64.value)(own_settings()(function))
    return _call.bind(*inputs, function=as_set, types=tuple(types))


def _batched(inputs: Sequence[Any], axes: Sequence[Any], *, function: Any, types: Any) -> tuple[Any, Any]:
    return jax.vmap(function, tuple(axes))(*inputs), [0] * len(types)


def _run(*inputs: Any, function: Any, types: Any) -> list[Any]:
    return function(*inputs)


_call = core.Primitive("deferred")
_call.multiple_results = True
_call.def_impl(_run)
_call.def_abstract_eval(lambda *inputs, function, types: types)
batching.primitive_batchers[_call] = _batched
mlir.register_lowering(_call, mlir.lower_fun(_run))

"""The JAX settings that the library's own code runs under, and the transformations that it is called in."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any

import jax
from jax.extend import core

with jax.core.eval_context():
    _EAGER_STATE = core.get_opaque_trace_state()


def is_eager() -> bool:
    """Whether the caller is outside every JAX transformation."""
    return core.get_opaque_trace_state() == _EAGER_STATE


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """Those settings, for this thread and this block only. It serves as a decorator too."""
    with (
        # NVIDIA GPUs round float32 products to TF32 by default, and no solve converges on those.
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        # NaN marks a rejected trial, and the unused entries of a history.
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        yield


@contextlib.contextmanager
def set_to(variable: contextvars.ContextVar[Any], value: Any) -> Iterator[None]:
    """The variable has this value within the block. It serves as a decorator too."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)

"""The JAX settings that the library's own code runs under, and the transformations that it is called in."""

import contextlib
from collections.abc import Iterator

import jax
from jax.extend import core

with jax.core.eval_context():
    _EAGER_STATE = core.get_opaque_trace_state()


def is_eager() -> bool:
    """Whether the caller is outside every JAX transformation."""
    return core.get_opaque_trace_state() == _EAGER_STATE


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """They hold for this thread and this call only. It serves as a decorator too."""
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

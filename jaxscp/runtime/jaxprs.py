"""Keeping a jaxpr for longer than the trace that made it."""

from typing import Any

from jax.extend import core


def without_values(closed: Any) -> Any:
    """The jaxpr of `closed`, which must then be given its constants wherever it is evaluated.

    In JAX 0.12 `closed.jaxpr` still holds them, and would keep tracers and the user's arrays alive.
    """
    return core.ClosedJaxpr(closed.jaxpr, [None] * len(closed.consts)).jaxpr

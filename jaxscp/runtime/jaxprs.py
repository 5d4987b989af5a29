"""Keeping a jaxpr for longer than the trace that made it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.extend import core


class OpenJaxpr(NamedTuple):
    jaxpr: Any  # it holds no values, and must be given `constants` wherever it is evaluated
    constants: list[Any]  # what the function closed over
    returns: Any  # the shapes of its results


def traced_apart(function: Callable[..., Any], *like: Any) -> OpenJaxpr:
    """`function`, traced for arguments like these, apart from all that it closes over."""
    closed, returns = jax.make_jaxpr(function, return_shape=True)(*like)
    # In JAX 0.12 `closed.jaxpr` still holds the constants, and would keep tracers and users' arrays alive.
    jaxpr = core.ClosedJaxpr(closed.jaxpr, [None] * len(closed.consts)).jaxpr
    return OpenJaxpr(jaxpr, list(closed.consts), returns)

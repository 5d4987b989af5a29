"""Tracing a function once, so that whatever it closes over becomes data."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..runtime.jaxprs import traced_apart


class Hoisted(eqx.Module):
    """A traced function. What it closed over, tracers included, is now data."""

    constants: list[Any]
    jaxpr: Any = eqx.field(static=True)
    returns: Any = eqx.field(static=True)

    def __init__(self, function: Callable[..., Any], *like: Any):
        self.jaxpr, self.constants, self.returns = traced_apart(function, *like)

    def __call__(self, *arguments: Array) -> Any:
        outputs = jax.core.eval_jaxpr(self.jaxpr, self.constants, *arguments)
        return jax.tree.unflatten(jax.tree.structure(self.returns), list(map(jnp.asarray, outputs)))

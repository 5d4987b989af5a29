"""Tracing a function once, so that whatever it closes over becomes data."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array


class Hoisted(eqx.Module):
    """A traced function. What it closed over, tracers included, is now data."""

    constants: list[Any]
    jaxpr: Any = eqx.field(static=True)
    returns: Any = eqx.field(static=True)

    def __init__(self, function: Callable[..., Any], *like: Any):
        closed, self.returns = jax.make_jaxpr(function, return_shape=True)(*like)
        self.constants, self.jaxpr = list(closed.consts), closed.jaxpr

    def __call__(self, *arguments: Array) -> Any:
        outputs = jax.core.eval_jaxpr(self.jaxpr, self.constants, *arguments)
        return jax.tree.unflatten(jax.tree.structure(self.returns), list(map(jnp.asarray, outputs)))


def widest_array(jaxpr: Any) -> int:
    """The size of the largest array that `jaxpr` computes from its inputs."""
    varying, widest = set(map(id, jaxpr.invars)), 1
    for equation in jaxpr.eqns:
        if varying.intersection(map(id, equation.invars)):
            varying.update(map(id, equation.outvars))
            # A sparse product or a gather works on an array as long as its indices; a dense one does not.
            touched = equation.outvars + (
                [] if equation.primitive.name in ("dot_general", "jit") else equation.invars
            )
            sizes = [math.prod(getattr(atom.aval, "shape", ())) for atom in touched]
            nested = [widest_array(p.jaxpr) for p in equation.params.values() if hasattr(p, "consts")]
            widest = max(widest, *sizes, *nested, 1)
    return widest

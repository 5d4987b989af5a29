"""Many solves in one call."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .compilation import compiled
from .problem import Problem
from .solution import Solution, WarmStart
from .solver import Options, as_start, solve_traced

T = TypeVar("T")
_CHUNK = 64


def solve_batch(
    problem: Problem, x0: Any, args: Any = None, in_axes: tuple[Any, Any] = (0, 0), **keywords: Any
) -> Solution:
    """Solve one problem for many starts or many `args`. Each member has its own status."""
    options = Options.checked(**({"throw": False} | keywords))
    return _solve_batch(problem, *as_start(x0), args, tuple(in_axes), options)


@compiled
def _solve_batch(problem: Problem, x0: Any, warm: WarmStart | None, args: Any, in_axes: Any, options: Options) -> Solution:
    axes = _leaf_axes((x0, warm, args), (in_axes[0], in_axes[0] if isinstance(in_axes[0], int) else None, in_axes[1]))
    return chunked_map(lambda x0, warm, args: solve_traced(problem, x0, warm, args, options), (x0, warm, args), axes)


def _leaf_axes(tree: Any, prefix: Any) -> list[int | None]:
    axes = jax.tree.leaves(jax.tree.broadcast(prefix, tree, is_leaf=lambda a: a is None), is_leaf=lambda a: a is None)
    return axes


def chunked_map(function: Callable[..., T], arguments: tuple[Any, ...], axes: list[int | None]) -> T:
    leaves, structure = jax.tree.flatten(arguments)
    mapped = [None if axis is None else jnp.moveaxis(leaf, axis, 0) for leaf, axis in zip(leaves, axes, strict=True)]
    fixed = []

    def member(own: list[Any]) -> Any:
        merged = [leaf if mine is None else mine for leaf, mine in zip(leaves, own, strict=True)]
        arrays, rest = eqx.partition(function(*jax.tree.unflatten(structure, merged)), eqx.is_array)
        fixed.append(rest)
        return arrays

    return eqx.combine(jax.vmap(member)(mapped), fixed[0])


def broadcast_map(function: Callable[..., T], arguments: tuple[Any, ...], ranks: Any) -> T:
    """`function` over whatever leading axes the leaves have beyond their `ranks`, broadcast together."""
    leaves, structure = jax.tree.flatten(arguments)
    batches = [getattr(leaf, "shape", ())[: getattr(leaf, "ndim", 0) - rank] for leaf, rank in zip(leaves, jax.tree.leaves(ranks), strict=True)]
    try:
        shape = np.broadcast_shapes(*batches)
    except ValueError:
        raise ValueError(f"The batch axes disagree: they have shapes {sorted(set(filter(None, batches)))}.") from None
    if not shape:
        return function(*arguments)

    def flattened(leaf: Any, batch: tuple[int, ...]) -> Any:
        own = leaf.shape[len(batch) :]
        return jnp.broadcast_to(leaf, shape + own).reshape(math.prod(shape), *own)

    flat = [flattened(leaf, batch) if batch else leaf for leaf, batch in zip(leaves, batches, strict=True)]
    result = chunked_map(function, jax.tree.unflatten(structure, flat), [0 if batch else None for batch in batches])
    return jax.tree.map(lambda a: a.reshape(shape + a.shape[1:]) if eqx.is_array(a) else a, result)

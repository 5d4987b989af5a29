"""Array operations that add as little as they can to a program.

A kernel takes XLA about 15 ms to compile, and on a small problem calling it costs more than its arithmetic.
So scalars travel in one vector, and many reductions are made as one. `jax.numpy` would also add an equation
for each Python scalar, and would keep a branch that is ruled out while tracing.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.interpreters import partial_eval

T = TypeVar("T")


def _alike(*values: Any, shape: Any = ()) -> list[Any]:
    """The values with one dtype, and with this shape unless it is empty."""
    dtype = jnp.result_type(*values)

    def conformed(value: Any) -> Any:
        if not isinstance(value, Array):
            return np.broadcast_to(np.asarray(value, dtype), shape or np.shape(value))
        value = value.astype(dtype)
        return jnp.broadcast_to(value, shape) if shape else value

    return [*map(conformed, values)]


def where(condition: Any, a: Any, b: Any) -> Any:
    if isinstance(condition, bool | np.bool_) or a is b:
        return a if a is b or condition else b
    if not (hasattr(a, "dtype") or hasattr(b, "dtype")):
        return jnp.where(condition, a, b)
    shape = np.broadcast_shapes(*map(np.shape, (condition, a, b)))
    condition = _alike(condition, shape=shape)[0] if np.ndim(condition) else condition
    return lax.select(condition, *_alike(a, b, shape=shape))


def first_of(cases: Sequence[tuple[Any, Any]], otherwise: Any) -> Any:
    """The value of the first case whose condition holds."""
    for condition, value in reversed(cases):
        otherwise = where(condition, value, otherwise)
    return otherwise


def _folded(operation: Callable[[Any, Any], Array], values: Sequence[Any]) -> Array:
    shapes = {np.shape(each) for each in values} - {()}
    return reduce(operation, _alike(*values, shape=np.broadcast_shapes(*shapes) if len(shapes) > 1 else ()))


def maximum(*values: Any) -> Array:
    return _folded(lax.max, values)


def minimum(*values: Any) -> Array:
    return _folded(lax.min, values)


def clip(value: Any, low: Any, high: Any) -> Array:
    return minimum(maximum(value, low), high)


def positive_or(value: Array, fallback: Any) -> Array:
    return where(value > 0.0, value, fallback)


def all_of(*conditions: Any) -> Any:
    known = [each for each in conditions if isinstance(each, np.bool_)]
    others = [each for each in conditions if not isinstance(each, np.bool_)]
    return reduce(jnp.logical_and, others) if others and all(known) else np.bool_(all(known))


def any_of(*conditions: Any) -> Any:
    known = [each for each in conditions if isinstance(each, np.bool_)]
    others = [each for each in conditions if not isinstance(each, np.bool_)]
    return reduce(jnp.logical_or, others) if others and not any(known) else np.bool_(any(known))


def packed(scalars: Sequence[Any], dtype: Any) -> Array:
    """One vector, from one kernel. XLA fuses padding with the code that makes it, but not a concatenation."""
    last = max((index for index, each in enumerate(scalars) if isinstance(each, Array)), default=-1)
    vector: Any = np.array(scalars[last + 1 :], dtype)
    for each in reversed(scalars[: last + 1]):
        value = each.astype(dtype) if isinstance(each, Array) else np.asarray(each, dtype)
        vector = lax.pad(vector, value, [(1, 0, 0)])
    return vector


def opened(kind: Callable[..., T], vector: Any) -> T:
    return kind(*jnp.unstack(vector))


def settled(scalars: T, dtype: Any) -> T:
    """A named tuple of scalars, computed once. XLA would compute each again in every kernel that reads it."""
    values: Any = scalars
    live = {name: each for name, each in values._asdict().items() if isinstance(each, Array)}
    vector = jnp.unstack(lax.optimization_barrier(packed([*live.values()], dtype)))
    pairs = zip(live.items(), vector, strict=True)
    return values._replace(**{name: new.astype(old.dtype) for (name, old), new in pairs})


def quotients(*pairs: tuple[Any, Array]) -> tuple[Array, ...]:
    """Of pairs of scalars. XLA gives a division a kernel of its own if several others read it."""
    numerators, denominators = zip(*pairs, strict=True)
    dtype = denominators[0].dtype
    return jnp.unstack(packed(numerators, dtype) / packed(denominators, dtype))


def reduced(sums: Sequence[Array] = (), maxima: Sequence[Array] = ()) -> tuple[Any, Any]:
    """In one kernel, the sums of some vectors, and the largest entries of others, which are at least zero."""
    count = len(sums)
    operands = tuple(_alike(*sums, *maxima))

    def combined(first: Any, second: Any) -> Any:
        return *map(lax.add, first[:count], second[:count]), *map(lax.max, first[count:], second[count:])

    results = lax.reduce(operands, (np.zeros((), operands[0].dtype),) * len(operands), combined, (0,))
    return results[:count], results[count:]


def pruned(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`, without the equations that its result does not need."""
    closed, like = jax.make_jaxpr(function, return_shape=True)(*arguments)
    jaxpr, _ = partial_eval.dce_jaxpr(closed.jaxpr, [True] * len(closed.out_avals), instantiate=True)
    results = jax.core.eval_jaxpr(jaxpr, closed.consts, *jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(like), results)

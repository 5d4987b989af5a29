"""Operations on whole pytrees."""

from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

T = TypeVar("T")


def select(condition: Array, if_true: T, if_false: T) -> T:
    """`where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def replace(module: T, **changes: Any) -> T:
    """A copy of an Equinox module with some fields changed, without running its constructor."""
    copy = object.__new__(type(module))
    copy.__dict__.update(vars(module), **changes)
    return copy


def stop_gradient(tree: T) -> T:
    """Integers stay the same objects, by which a pattern knows the arguments that they are."""
    return jax.tree.map(
        lambda a: jax.lax.stop_gradient(a) if is_traced(a) and eqx.is_inexact_array(a) else a, tree
    )


def flat_unless(condition: Array, tree: T) -> T:
    """`tree`, with a zero derivative where `condition` fails."""
    return jax.tree.map(
        lambda a: jnp.where(condition, a, jax.lax.stop_gradient(a)) if is_traced(a) else a, tree
    )


def cast(tree: T, dtype: Any) -> T:
    """`tree` with its floating-point arrays at the precision of the real `dtype`."""

    def cast_leaf(leaf: Any) -> Any:
        if not eqx.is_inexact_array(leaf):
            return leaf
        return jnp.asarray(leaf, jnp.result_type(dtype, 1j) if jnp.iscomplexobj(leaf) else dtype)

    return jax.tree.map(cast_leaf, tree)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


class Keyed:
    """An object that equals any other of its class with the same `_key`, and so can be a static argument."""

    _key: Any

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Keyed) and type(other) is type(self) and self._key == other._key


def is_key(array: Any) -> bool:
    """Whether it is a random key, which NumPy cannot hold."""
    return jax.dtypes.issubdtype(array.dtype, jax.dtypes.extended)

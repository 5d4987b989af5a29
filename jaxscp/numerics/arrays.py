"""Norms with finite derivatives at zero, and other array and pytree helpers."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

T = TypeVar("T")


def epsilon(x: Any) -> float:
    """The machine precision of `x`'s dtype."""
    return float(jnp.finfo(x.dtype).eps)


def tiny(x: Any) -> float:
    """A positive number whose square does not underflow in `x`'s dtype."""
    return 8 * float(jnp.finfo(x.dtype).tiny) ** 0.5


def squared(x: Array) -> Array:
    """|x|² entry by entry."""
    return x.real**2 + x.imag**2 if jnp.iscomplexobj(x) else x * x


def safe_sqrt(x: Array) -> Array:
    """The square root, with derivative zero at zero."""
    zero = x == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, x)))


def magnitude(x: Array) -> Array:
    """|x| entry by entry, with derivative zero at zero."""
    return safe_sqrt(squared(x)) if jnp.iscomplexobj(x) else x * jnp.sign(x)


def direction(x: Array) -> Array:
    """x / |x| entry by entry, and zero at zero."""
    return x / positive_or(magnitude(x), 1) if jnp.iscomplexobj(x) else jnp.sign(x)


def norm(x: Array) -> Array:
    """The Euclidean norm of all entries, with derivative zero at zero."""
    return safe_sqrt(jnp.sum(squared(x)))


def largest(x: Array) -> Array:
    """The largest magnitude of an entry, and zero for an empty array."""
    return jnp.max(jnp.abs(x), initial=0)


def inner(a: Array, b: Array) -> Array:
    """⟨a, b⟩ as a reduction, which XLA fuses with its neighbours where it would not fuse a dot."""
    return jnp.sum(a * b)


def positive_or(x: Array, fallback: Any) -> Array:
    """`x` where it is positive, and `fallback` where it is zero, negative or NaN."""
    return jnp.where(x > 0, x, fallback)


def all_finite(*arrays: Array) -> Array:
    return jnp.isfinite(sum(jnp.sum(0 * a) for a in arrays))


def join(arrays: list[Array], dtype: Any) -> Array:
    """The concatenation of flattened arrays; the list may be empty."""
    return jnp.concatenate([jnp.zeros(0, dtype), *(jnp.ravel(a).astype(dtype) for a in arrays)])


def to_real(z: Array) -> Array:
    """A flat real vector: the real parts of `z`, then its imaginary parts if it has any."""
    z = jnp.ravel(z)
    return jnp.concatenate([z.real, z.imag]) if jnp.iscomplexobj(z) else z


def from_real(flat: Array, like: Any) -> Array:
    """The inverse of `to_real`, for an array with the shape and kind of `like`."""
    if jnp.issubdtype(like.dtype, jnp.complexfloating):
        flat = jax.lax.complex(*jnp.split(flat, 2))
    return flat.reshape(like.shape)


def real_size(like: Any) -> int:
    """The length of `to_real(like)`."""
    return int(np.prod(like.shape)) * (2 if jnp.issubdtype(like.dtype, jnp.complexfloating) else 1)


def scrambled(bits: Any) -> Any:
    """A hash of each 32-bit unsigned integer, in NumPy or in JAX."""
    bits = bits * np.uint32(0x9E3779B9)
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 15)) * np.uint32(multiplier)
    return bits


def probes(count: int, size: int, dtype: Any) -> Array:
    """`count` fixed pseudo-random vectors whose entries have mean 0 and variance 1.

    An integer hash compiles far faster than `jax.random` and embeds no constant.
    """
    bits = scrambled(jnp.arange(1, count * size + 1, dtype=jnp.uint32))
    uniform = ((bits >> 8).astype(dtype) + 0.5) / 2**23 - 1
    return (3**0.5 * uniform).reshape(count, size)


def probe_like(x: Array) -> Array:
    return probes(1, x.size, x.dtype).reshape(x.shape)


def select(condition: Array, if_true: T, if_false: T) -> T:
    """`where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def only_if(condition: Array, update: Callable[[T], T], value: T) -> T:
    """`update(value)` if `condition` holds, else `value`.

    Under `vmap` a `cond` always runs its branch; this runs it only when some member needs it.
    """
    return jax.lax.while_loop(
        lambda carry: carry[0], lambda carry: (jnp.array(False), update(carry[1])), (condition, value)
    )[1]


@jax.custom_batching.custom_vmap
def largest_of_members(value: Array) -> Array:
    """The scalar `value`, or under `vmap` its largest over the batch, which is then not batched."""
    return value


@largest_of_members.def_vmap
def _largest_of_batch(size: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    return largest_of_members(jnp.max(value)), False


def any_member(condition: Array) -> Array:
    """`condition`, or under `vmap` whether it holds for any member. A `cond` on it stays a branch."""
    return largest_of_members(condition)


def either(condition: Array, if_true: Callable[[T], T], if_false: Callable[[T], T], value: T) -> T:
    """`cond`, for branches that close over large arrays and a cheap `if_true`.

    Under `vmap`, a `cond` on a member's own condition copies every shared array for each member.
    """
    return select(
        condition, if_true(value), jax.lax.cond(any_member(~condition), if_false, lambda v: v, value)
    )


def replace(module: T, **changes: Any) -> T:
    """A copy of an Equinox module with some fields changed, without running its constructor."""
    copy = object.__new__(type(module))
    copy.__dict__.update(vars(module), **changes)
    return copy


def stop_gradient(tree: T) -> T:
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if is_traced(a) else a, tree)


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

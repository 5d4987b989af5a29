"""Sizes and norms of arrays, with finite derivatives at zero."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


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


def inner(a: ArrayLike, b: Array) -> Array:
    """⟨a, b⟩ as a reduction, which XLA fuses with its neighbours where it would not fuse a dot."""
    return jnp.sum(jnp.multiply(a, b))


def positive_or(x: Array, fallback: Any) -> Array:
    """`x` where it is positive, and `fallback` where it is zero, negative or NaN."""
    return jnp.where(x > 0, x, fallback)


def all_finite(*arrays: Array) -> Array:
    """By one sum, since 0 × ∞ is NaN. That compiles to fewer kernels than a test of each array."""
    return jnp.isfinite(sum(jnp.sum(0 * a) for a in arrays))


def power_of_two(x: Array) -> Array:
    """The nearest one to a positive `x`. Scaling by it changes no digit."""
    return jnp.ldexp(jnp.ones_like(x), jnp.frexp(x * 0.5**0.5)[1])


def mean_size(x: Array) -> Array:
    """A mean magnitude that a few huge entries do not decide."""
    return (jnp.sum(jnp.sqrt(jnp.sqrt(jnp.abs(x)))) / max(x.size, 1)) ** 4


def typical(x: Array) -> Array:
    """`mean_size`, but at least one."""
    return jnp.maximum(mean_size(x), 1)

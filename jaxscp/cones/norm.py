"""The cones ‖u‖ₚ ≤ t, for points z = (u, t)."""

import math
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..inputs.parameters import Requirements
from ..numerics import tolerances
from ..numerics.arrays import epsilon, largest, norm, positive_or
from ..numerics.roots import differentiable_root
from ..numerics.trees import stop_gradient
from .base import Cone


class NormCone(Cone):
    """The last entry is at least the p-norm of the others, for 1 ≤ p ≤ ∞."""

    p: float = eqx.field(static=True, converter=float)

    def requirements(self) -> Requirements:
        yield self.p >= 1, "p must be at least 1"

    def check_shape(self, shape: tuple[int, ...]) -> None:
        if shape[0] < 2:
            raise ValueError(f"A norm cone needs at least two entries, but got shape {shape}.")

    def project(self, z: Array) -> Array:
        if self.p == 2:
            return _onto_second_order_cone(z)
        if self.p > 2:
            return _project(z, self.p)
        # Moreau's decomposition: the dual cone's exponent is above 2, where Newton's method is safe.
        return z + _project(-z, _conjugate(self.p))

    def interior(self, z: Array) -> Array:
        return jnp.zeros_like(z).at[-1].set(1)

    def smoothed(self, z: Array, mu: Array) -> Array:
        """The p-norm of the entries √(uᵢ² + mu²), less t.

        Each entry is convex and within mu of |uᵢ|, and the norm increases in each. So this is convex
        and within mu m^(1/p) of ‖u‖ₚ − t. No entry is below mu, so its curvature is O(1/mu).
        """
        u, t = z[:-1], z[-1]
        if self.p == math.inf:
            return mu * jax.nn.logsumexp(jnp.concatenate([u, -u]) / mu) - t
        return _p_norm(jnp.hypot(u, mu), self.p) - t


class SecondOrderCone(NormCone):
    """The last entry is at least the Euclidean norm of the others."""

    def __init__(self) -> None:
        self.p = 2.0


def _conjugate(p: float) -> float:
    return math.inf if p == 1 else 1.0 if p == math.inf else p / (p - 1)


def _p_norm(sizes: Array, p: float) -> Array:
    top = stop_gradient(positive_or(largest(sizes), 1))
    return largest(sizes) if p == math.inf else top * jnp.sum((sizes / top) ** p) ** (1 / p)


def _onto_second_order_cone(z: Array) -> Array:
    """A solve holds dozens of copies of this, so it is kept to one reduction, which compiles fast."""
    length = norm(z[:-1])
    t = z[-1]
    height = jnp.where(length <= -t, 0, (length + t) / 2)
    outside = jnp.where(np.arange(z.size) < z.size - 1, z / positive_or(length, 1), 1) * height
    return jnp.where(length <= t, z, outside)


# A solve projects in dozens of places, and so this is traced once for all.
@partial(jax.jit, static_argnums=1)
def _project(z: Array, p: float) -> Array:
    u, t = z[:-1], z[-1]
    sizes = stop_gradient(jnp.abs(u))
    inside = _p_norm(sizes, p) <= t
    opposite = _p_norm(sizes, _conjugate(p)) <= -t
    # Where the boundary's formula is not used it gets a harmless input, to keep NaN out of derivatives.
    unused = inside | opposite
    u, t = jnp.where(unused, 1, u), jnp.where(unused, 0, t)
    boundary = _onto_max_cone(u, t) if p == math.inf else _onto_power_cone(u, t, p)
    return jnp.where(inside, z, jnp.where(opposite, 0, boundary))


def _onto_max_cone(u: Array, t: Array) -> Array:
    ordered = -jnp.sort(-jnp.abs(u))
    height = jnp.max((t + jnp.cumsum(ordered)) / jnp.arange(2, u.size + 2, dtype=u.dtype))
    return jnp.append(jnp.clip(u, -height, height), height)


def _onto_power_cone(u: Array, t: Array, p: float) -> Array:
    """The projection is s (w, 1) with ‖w‖ₚ = 1, where s|wᵢ| + λ|wᵢ|^(p−1) = |uᵢ| and s = t + λ."""
    unit = stop_gradient(largest(u))
    signs = jnp.where(u < 0, -1, 1)
    t = t / unit
    sizes = signs * u / unit

    def height_and_shares(lesser: Array) -> tuple[Array, Array]:
        lesser += epsilon(u)
        height = lesser + jnp.where(t > 0, t, 0)
        multiplier = lesser + jnp.where(t > 0, 0, -t)

        def newton(_: Any, w: Array) -> Array:
            power = jnp.where(w > 0, positive_or(w, 1) ** (p - 2), 0)
            return w - ((height + multiplier * power) * w - sizes) / (height + (p - 1) * multiplier * power)

        # Each term alone bounds w from above, and from there Newton's method descends to the root.
        bound = jnp.minimum(sizes / height, (sizes / multiplier) ** (1 / (p - 1)))
        w = stop_gradient(jax.lax.fori_loop(0, 12, newton, stop_gradient(bound)))
        # Two more steps from the root carry its first and second derivatives.
        return height, newton(0, newton(0, w))

    lesser = differentiable_root(
        lambda r: _p_norm(jnp.abs(height_and_shares(r)[1]), p) - 1,
        jnp.ones_like(t),
        tolerances.value_rounding(u),
    )
    height, shares = height_and_shares(lesser)
    return unit * height * jnp.append(signs * shares, 1)
